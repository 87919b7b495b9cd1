"""URLs, headers and the white label, on input that nobody chose."""

import httpx
import pytest
import yarl
from hypothesis import given
from hypothesis import strategies as st

from proxy.config.values import origin_of
from proxy.dialect.upstream import is_among
from proxy.dialect.white_label import WhiteLabel, map_ice_host
from proxy.errors import ProxyError
from proxy.relay.headers import from_provider, ice_server_links, to_provider

ALLOWED = ["https://api.example.com", "https://*.media.example"]
URL_PIECES = [
    "api.example.com",
    "a.media.example",
    "media.example",
    "evil.test",
    *"@/\\#?:. \t%*",
    ":443",
    ":8443",
    "%2e",
    "。",
]


def joined(pieces, most=8):
    return st.lists(st.sampled_from(pieces), max_size=most).map("".join)


@given(st.sampled_from(["https://", "HTTPS://", "http://", "https:/", "//"]), joined(URL_PIECES, 5))
def test_an_allowed_url_reaches_an_allowed_host_by_both_parsers_that_send_it(scheme, rest):
    url = scheme + rest
    if is_among(url, ALLOWED):
        sent = yarl.URL(str(httpx.URL(url)), encoded=True)
        assert (sent.scheme, sent.port) == ("https", 443)
        assert sent.raw_host == "api.example.com" or sent.raw_host.endswith(".media.example")


@pytest.mark.parametrize(
    ("url", "allowed"),
    [
        ("https://API.example.com:443/a?b", True),
        ("https://x.y.media.example/a", True),
        ("https://media.example/", False),
        ("https://evilmedia.example/", False),
        ("http://api.example.com/", False),
        ("https://api.example.com@evil.test/", False),
        ("https://evil.test\\@api.example.com/", False),
        ("https://a.media.example:8443/", False),
    ],
)
def test_allowed_hosts(url, allowed):
    assert is_among(url, ALLOWED) is allowed


@given(st.text())
def test_any_text_is_an_origin_or_none(text):
    origin = origin_of(f"https://{text}")
    assert origin is None or origin_of(origin) == origin


@given(st.dictionaries(st.sampled_from(["if-match", "cookie", "x-api-key"]), st.text()))
def test_nothing_but_plain_listed_headers_goes_upstream(headers):
    try:
        crossing = to_provider(headers, ["if-match"])
    except ProxyError as error:
        assert error.status == 400
    else:
        assert crossing.keys() == headers.keys() & {"if-match"}
        assert all(
            value.isascii() and value.replace("\t", "").isprintable() for value in crossing.values()
        )


@given(st.lists(st.tuples(st.sampled_from(["etag", "server", "location"]), st.text())))
def test_nothing_but_plain_listed_headers_comes_back(headers):
    for name, value in from_provider(headers):
        assert name == "etag" and value.isascii() and not set(value) & set("\r\n\0")


@given(
    st.lists(joined([*",;<> =a", '\\"', "\\\\", "rel=", "<turn:x>"]), min_size=1, max_size=4),
    st.booleans(),
)
def test_ice_links_keep_their_order_and_credentials(credentials, in_one_header):
    links = [
        (f"turn:t{n}.example", f'; rel="ice-server"; credential="{c}"')
        for n, c in enumerate(credentials)
    ]
    values = [
        '<https://ext.example>; rel="urn:ietf:params:whip:ext:x"',
        *(f"<{uri}>{rest}" for uri, rest in links),
    ]
    headers = [("link", value) for value in ([", ".join(values)] if in_one_header else values)]
    assert ice_server_links(headers) == links


def test_only_an_ice_servers_host_is_mapped():
    hosts = {"turn.brand.ai": "turn.example.com"}
    assert (
        map_ice_host("turns:TURN.brand.ai:443?transport=tcp", hosts)
        == "turns:turn.example.com:443?transport=tcp"
    )
    assert map_ice_host("stun:turn.brand.ai.other", hosts) == "stun:turn.brand.ai.other"


LABEL = WhiteLabel("brand", ["api.host.ai"], frozenset({"sdp"}))
SWAPS = [("secret-key", "[hidden]"), ("raw-id-1", "PUBLIC")]
texts = joined(
    ["Brand", "brand", "api.host.ai", "secret-key", "raw-id-1", "https://", "ok", *" ./'\"(_"]
)
documents = st.recursive(
    texts, lambda inner: st.lists(inner) | st.dictionaries(texts, inner), max_leaves=6
)


@given(documents)
def test_no_private_text_survives_anywhere_in_a_document(document):
    public = repr(LABEL.json(document, SWAPS)).lower()
    assert not [
        text for text in ("brand", "api.host.ai", "secret-key", "raw-id-1") if text in public
    ]


def test_other_text_and_verbatim_keys_are_untouched():
    document = {"sdp": "s=Brand raw-id-1", "n": [1.5, None], "detail": "Nothing, really (v1.2)."}
    assert LABEL.json(document, [*SWAPS, ("1", "X")]) == document
