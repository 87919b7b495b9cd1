import pytest
from redis import Redis as Client

from tests.support.redis_servers import Redis
from tests.support.stores import ACL, opened


@pytest.fixture(scope="session")
def guarded_server():
    with Redis(config=f"user proxy on >secret {ACL}\n") as server:
        yield server


@pytest.fixture
def keys(guarded_server):
    """A client with every right, on an empty database."""
    with Client(port=guarded_server.port, host="127.0.0.1", db=2, decode_responses=True) as client:
        client.flushdb()
        yield client
        lasting = [key for key in client.scan_iter(count=1000) if client.pttl(key) == -1]
        assert {key.split(":")[2] for key in lasting} <= {"balance", "grant", "charge"}


@pytest.fixture
def redis_url(guarded_server, keys):
    """Its login has only the documented rights."""
    return f"redis://proxy:secret@127.0.0.1:{guarded_server.port}/2"


@pytest.fixture(params=["memory", "file", "redis"])
def url(request, tmp_path):
    if request.param == "redis":
        return request.getfixturevalue("redis_url")
    return "memory://" if request.param == "memory" else f"sqlite:///{tmp_path}/books.db"


@pytest.fixture
async def store(url):
    async with opened(url) as store:
        yield store
        assert not store.is_degraded()
