"""The project as a user installs it: into a fresh environment, far from this checkout."""

import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
import yaml

from tests.support.offers import OFFER
from tests.support.processes import ROOT, Server, Simulator, free_port, program
from tests.support.proxies import auth, configuration, upstream
from tests.support.redis_servers import Redis
from tests.web.demos import Demo

UV = Path(sys.executable).with_name("uv")
WEB = ROOT / "proxy/web"
pytestmark = pytest.mark.timeout(300)  # With a cold cache, the dependencies are downloaded.


def run(*command, status=0):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=280)
    assert result.returncode == status, result.stderr
    return result


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the sources as they are now, committed or not."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(ROOT / "proxy", folder / "proxy")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = [program("git"), "-C", folder, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "--no-gpg-sign", "--no-verify", "-m", "Sources")
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    """Built from the source distribution, so that this is complete too."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, repository)
    [path] = folder.glob("*.whl")
    return path.as_uri()


def install(requirement, lock):
    """The installed command."""
    venv, pins = Path.cwd() / "venv", ROOT / "requirements" / lock
    run(UV, "venv", "--python", sys.executable, venv)
    pinned = ["--constraints", pins, "--build-constraints", ROOT / "requirements/dev.txt"]
    run(UV, "pip", "install", "--python", venv, *pinned, requirement)
    return venv / "bin/signaling-proxy"


def test_the_demo_works_from_git_with_the_media_extra(repository):
    command = install(f"signaling-proxy[media] @ git+{repository.as_uri()}", "media.txt")
    with Demo(command=[command]) as demo, httpx.Client(base_url=demo.url) as http:
        assert "OK: video went out and came back." in demo.output
        assert '<video id="remote"' in http.get("/").text
        for path in (WEB / "demo").iterdir():
            if path.name != "index.html":
                assert http.get(f"/demo/{path.name}").content == path.read_bytes()
        assert demo.stop() == 0


def test_without_the_extra_serve_works_and_the_rest_says_what_to_install(wheel, repository):
    command = install(f"signaling-proxy @ {wheel}", "serve.txt")
    [installed] = Path("venv").glob("lib/*/site-packages")
    sources = run(program("git"), "-C", repository, "ls-files", "proxy").stdout.splitlines()
    assert "proxy/web/client.d.ts" in sources
    assert [name for name in sources if not (installed / name).exists()] == []
    url = f"http://127.0.0.1:{(port := free_port())}"
    for words in (["demo", "--port", port], ["simulate", "decart", "--port", port], ["probe", url]):
        [line] = run(command, *words, status=2).stderr.splitlines()
        assert "needs the `media` extra" in line and "pip install" in line

    with Simulator("decart") as simulator, Redis() as redis:
        config = configuration(
            {"video": upstream("decart", simulator)},
            {"acme": {"limits": {"concurrent_sessions": 1}}},
            storage=redis.url,
            storage_failure="refuse",  # So that nothing but Redis can be keeping the count.
            storage_timeout_seconds=5,
        )
        Path("proxy.yaml").write_text(yaml.safe_dump(config))
        with Server([command, "serve", "--config", "proxy.yaml", "--port", port], port):
            assert httpx.get(f"{url}/client.js").content == (WEB / "client.js").read_bytes()
            body = {"model": "lucy-2.5", "sdp": {"type": "offer", "sdp": OFFER}}
            with httpx.Client(base_url=url, headers=auth("acme"), timeout=20) as http:
                replies = [http.post("/v1/realtime/sessions", json=body) for _ in range(2)]
            assert [reply.status_code for reply in replies] == [201, 429]
            assert redis.cli("dbsize") != "0"
