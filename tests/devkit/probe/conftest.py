import pytest

from tests.support.processes import Simulator


@pytest.fixture(scope="module")
def running_simulator():
    with Simulator("decart") as simulator:
        yield simulator
        assert "Traceback" not in simulator.output


@pytest.fixture
def simulator(running_simulator):
    """Fails any test after which a session is still open."""
    yield running_simulator
    running_simulator.forget()
    running_simulator.control("DELETE", "/settings")
    left_open = [s["id"] for s in running_simulator.control("GET", "/sessions") if not s["ended"]]
    for session_id in left_open:
        running_simulator.control("POST", f"/sessions/{session_id}/end")
    assert not left_open
