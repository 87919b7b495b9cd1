import pytest

from proxy.config.origins import allow
from proxy.config.schema import TenantConfig

EXTENSION = "3F2504E0-4F89-11D3-9A0C-0305E82C3301"


@pytest.mark.parametrize(
    ("listed", "origin", "allowed"),
    [
        ("capacitor://localhost", "capacitor://localhost", True),
        ("capacitor://localhost", "ionic://localhost", False),
        ("Tauri://localhost/", "tauri://localhost", True),
        ("http://tauri.localhost", "http://tauri.localhost", True),
        ("app://.", "app://.", True),
        ("app://-", "app://-", True),
        ("chrome-extension://abcdefgh", "chrome-extension://abcdefgh", True),
        ("chrome-extension://abcdefgh", "chrome-extension://abcdefghi", False),
        (f"safari-web-extension://{EXTENSION}", f"safari-web-extension://{EXTENSION}", True),
        ("moz-extension://*", f"moz-extension://{EXTENSION.lower()}", True),
        ("moz-extension://*", "https://app.example", False),
        ("https://*.app.example", "https://pr-7.app.example", True),
        ("https://*.App.example:443/", "https://a.b.app.example", True),
        ("http://*.localhost:3000", "http://acme.localhost:3000", True),
        ("https://*.app.example", "https://*.eu.app.example", True),
        ("https://*.eu.app.example", "https://*.app.example", False),
        ("https://*.app.example", "*", False),
        ("https://*.app.example", "https://app.example", False),
        ("https://*.app.example", "https://.app.example", False),
        ("https://*.app.example", "https://other-app.example", False),
        ("https://*.app.example", "http://a.app.example", False),
        ("https://*.app.example", "https://a.app.example:8443", False),
        ("https://*.app.example", "https://a.app.example.evil.example", False),
        ("https://*.app.example", "https://evil.example/.app.example", False),
        ("https://*.app.example", "null", False),
        ("*", "null", True),
    ],
)
def test_what_a_listed_origin_allows(listed, origin, allowed):
    assert allow(TenantConfig(origins=[listed]).origins, origin) == allowed
