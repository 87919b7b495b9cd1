import pytest

from tests.providers.mocked import Mocked


@pytest.fixture
def mocked():
    with Mocked() as app:
        yield app
        assert "MARKED" not in app.output
        assert not app.logs(status=500)
