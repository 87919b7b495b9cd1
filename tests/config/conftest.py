import pytest

from proxy.cli import main


@pytest.fixture
def check(tmp_path, capsys):
    """Runs `check` on this text, and gives its status and its output."""

    def run(content):
        path = tmp_path / "proxy.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        status = main(["check", "--config", str(path)])
        output = capsys.readouterr()
        return status, output.out + output.err

    return run
