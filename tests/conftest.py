import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.processes import Server, Simulator
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.redis_servers import Redis
from tests.support.scripted import Scripted, Session

# A developer's egress proxy must never see test traffic.
for name in list(os.environ):
    if name.lower() in {"http_proxy", "https_proxy", "all_proxy"}:
        del os.environ[name]

# The tests start hundreds of processes, and each would compile its imports afresh.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
Server.may_fork = True

# Seeded, so that a failure repeats, and with no deadline, as the machine may be busy.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=300,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def redis():
    with Redis() as server:
        yield server


@pytest.fixture(scope="module")
def decart():
    with Simulator("decart") as simulator:
        yield simulator


@pytest.fixture(scope="module")
def scripted():
    with Scripted() as server:
        yield server


@pytest.fixture
def provider(scripted):
    scripted.reset()
    return scripted


@pytest.fixture(scope="module")
def config(scripted):
    """A module overrides this to give `proxy` its own settings."""
    return configuration({"video": upstream("decart", scripted)})


@pytest.fixture(scope="module")
def proxy(config):
    with Proxy(config) as server:
        yield server
        # Whatever a module has tried, none of it may have been logged or have broken the proxy.
        assert "MARKED" not in server.output
        assert not server.logs(status=500)
        assert server.stop() == 0


@pytest.fixture
def session(proxy, provider):
    created = Session(proxy.http, auth("acme"))
    provider.reset()
    return created
