"""Where a `Location` leads, when the server that wrote it may be behind a TLS terminator."""

import pytest

from proxy.dialect.locations import resolve

BASE = "https://media.example"
ALLOWED = [BASE, "https://*.edge.example", "http://listed.example", "http://media.example"]


@pytest.mark.parametrize(
    ("location", "expected"),
    [
        ("/s/1#part", f"{BASE}/s/1"),
        ("whip/1?t=2", f"{BASE}/acme/cam/whip/1?t=2"),
        *(
            (f"{inner}/s/1?t=2", f"{BASE}/s/1?t=2")
            for inner in (
                "http://media.example",
                "http://media.example:80",
                "HTTP://MEDIA.example:8889",
                "https://media.example:8443",
                "http://localhost:8889",
                "http://[::1]:8889",
                "http://0.0.0.0:1985",
                "http://origin.other.example",
                "https://10.1.2.3",
                "https://janus:7080",
                "https://whip.default.svc.cluster.local",
            )
        ),
        ("http://media.example:443/s/1", f"{BASE}:443/s/1"),
        ("http://a.edge.example/s/1", "https://a.edge.example/s/1"),
        ("http://listed.example/s/1", "http://listed.example/s/1"),
        ("https://elsewhere.example/s/1", None),
        ("http://media.example@elsewhere.example/s/1", None),
        ("http://[broken/s/1", None),
        ("http://[1.2]/s/1", None),
        ("ftp://media.example/s/1", None),
        ("", None),
    ],
)
def test_over_tls(location, expected):
    assert resolve(location, f"{BASE}/acme/cam/whip", BASE, ALLOWED) == expected


def test_without_tls_there_is_no_terminator():
    base = "http://media:8889"
    assert resolve("http://10.0.0.5/s/1", f"{base}/cam/whip", base, [base]) is None


@pytest.mark.parametrize(
    ("location", "path"),
    [
        ("/cam/whip/1", "/rtc/cam/whip/1"),
        ("http://10.0.0.5/cam/whip/1", "/rtc/cam/whip/1"),
        ("/rtc/cam/whip/1", "/rtc/cam/whip/1"),
        ("/resource/1", "/resource/1"),
    ],
)
def test_a_prefix_that_the_terminator_strips_is_put_back(location, path):
    assert resolve(location, f"{BASE}/rtc/cam/whip?a=b", f"{BASE}/rtc", ALLOWED) == BASE + path
