import httpx
import pytest


@pytest.fixture
async def http():
    limits = httpx.Limits(max_connections=None, max_keepalive_connections=4)
    async with httpx.AsyncClient(verify=False, timeout=30, limits=limits) as client:
        yield client
