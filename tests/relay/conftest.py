from contextlib import AsyncExitStack

import pytest

from proxy.config.schema import Egress
from proxy.relay.upstream import UpstreamClient
from tests.support.edges import Edge, Wire


@pytest.fixture(scope="module")
def edge(scripted, tmp_path_factory):
    with Edge(scripted, tmp_path_factory.mktemp("edge")) as server:
        yield server


@pytest.fixture
async def wire(edge):
    async with Wire(edge.port) as path:
        yield path


@pytest.fixture
async def make_client(edge):
    """Makes clients that trust the edge."""
    async with AsyncExitStack() as stack:

        def make(egress=None, **options):
            made = UpstreamClient(Egress(**edge.egress | (egress or {})), **options)
            stack.push_async_callback(made.close)
            return made

        yield make


@pytest.fixture
def client(make_client):
    return make_client()
