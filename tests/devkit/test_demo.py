"""The `demo` command. Its page is tested in tests/web/."""

import json
import signal

import httpx
import pytest
import yaml

from tests.support.processes import Simulator, accepts, run_command
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.web.demos import Demo

SESSIONS = "/v1/realtime/sessions"


@pytest.fixture(scope="module")
def demo():
    with Demo() as demo:
        yield demo
        demo.process.send_signal(signal.SIGINT)
        assert demo.process.wait(15) == 0
        assert "Traceback" not in demo.output


@pytest.fixture(scope="module")
def provider():
    with Simulator("decart") as simulator:
        yield simulator


def ask_for_token(demo, **headers):
    return httpx.post(f"{demo.url}/demo/token", headers=headers)


def test_it_prints_a_probe_and_a_url_and_key_that_work(demo):
    assert "OK: video went out and came back." in demo.output
    assert f"signaling-proxy probe {demo.url} --api-key {demo.key}\n" in demo.output
    result = run_command("probe", demo.url, "--api-key", demo.key, "--seconds", 0.5, "--json")
    assert result.returncode == 0, result.stdout
    assert json.loads(result.stdout)["video"]["frames"] > 0


def test_it_prints_a_console_and_a_key_that_opens_it(demo):
    console = demo.printed("Console")
    assert console.startswith("http://127.0.0.1:")
    assert 'type="password"' in httpx.get(console).text

    def usage(url, key):
        return httpx.get(f"{url}/v1/admin/usage?tenant=demo", headers={"x-api-key": key})

    figures = usage(console, demo.printed("Admin key")).json()
    assert figures["rows"][0]["sessions"] >= 1  # The probe's.
    assert 0 < figures["budget"]["used"] < figures["budget"]["seconds"]
    assert usage(console, demo.key).status_code == 401
    assert usage(demo.url, demo.printed("Admin key")).status_code == 404


def test_the_page_shows_neither_the_provider_nor_the_key(demo):
    page = httpx.get(demo.url)
    assert "<option>studio</option>" in page.text
    assert [word for word in ("decart", "lucy", demo.key) if word in page.text.lower()] == []
    assert page.headers["content-security-policy"] == "frame-ancestors 'none'"


@pytest.mark.parametrize("name", ["127.0.0.1", "localhost"])
def test_the_page_gets_a_token_for_its_own_origin_only(demo, name):
    host = f"{name}:{demo.port}"
    token = ask_for_token(demo, host=host, origin=f"http://{host}").json()["token"]

    def create(host):
        headers = {"x-api-key": token, "host": host, "origin": f"http://{host}"}
        return httpx.post(demo.url + SESSIONS, json={}, headers=headers).status_code

    assert (create(host), create(f"rebound.test:{demo.port}")) == (400, 403)


@pytest.mark.parametrize(
    "headers",
    [
        {},
        {"origin": "null"},
        {"origin": "https://other.test"},
        {"origin": "http://127.0.0.1:1"},
        {"origin": "http://rebound.test:8080", "host": "rebound.test:8080"},
        {"origin": "http://localhost.rebound.test", "host": "localhost.rebound.test"},
    ],
)
def test_no_other_site_gets_a_token(demo, headers):
    reply = ask_for_token(demo, **headers)
    assert reply.status_code == 403
    assert "access-control-allow-origin" not in reply.headers


def test_a_taken_port_is_one_message(demo):
    result = run_command("demo", "--port", demo.port)
    assert (result.returncode, result.stdout) == (2, "")
    [line] = result.stderr.splitlines()
    assert line.startswith(f"error: cannot listen on 127.0.0.1 port {demo.port}: ")


def test_sigterm_during_the_probe_stops_everything():
    with Demo(invited=False) as demo:
        assert demo.stop() == 0
        assert demo.output.strip().endswith("and back...")
        assert not accepts(demo.port)


def test_with_a_configuration_it_borrows_the_upstream_and_spends_nothing(provider, tmp_path):
    video = upstream("decart", provider, mount="/video")
    config = configuration({"video": video}, public_url="https://rtc.test/ai")
    (path := tmp_path / "proxy.yaml").write_text(yaml.safe_dump(config))
    with Demo("--config", path) as demo:
        assert "simulat" not in (demo.output + httpx.get(demo.url).text).lower()
        assert ask_for_token(demo, origin=demo.url).status_code == 200
        assert provider.requests() == []

        url, body = demo.url + SESSIONS, {"model": "lucy-2.5"}
        assert httpx.post(url, json=body, headers=auth("acme")).status_code == 401
        httpx.post(url, json=body, headers={"x-api-key": demo.key})
        assert provider.requests()[0]["headers"]["x-api-key"] == provider.api_key
        assert demo.stop() == 0
        assert "MARKED" not in demo.output


def test_a_configuration_with_no_decart_upstream_is_refused(provider, tmp_path):
    config = configuration({"avatars": upstream("protoface", provider)})
    (path := tmp_path / "proxy.yaml").write_text(yaml.safe_dump(config))
    result = run_command("demo", "--config", path)
    assert result.returncode == 2
    assert result.stderr == "error: upstreams: the demo needs one with `provider: decart`\n"


def test_serve_has_no_page_and_no_free_tokens(provider):
    with Proxy(configuration({"video": upstream("decart", provider)})) as proxy:
        for path in ("/", "/demo/page.js"):
            assert proxy.http.get(path).status_code == 404
        assert ask_for_token(proxy, origin=proxy.url).status_code == 404
