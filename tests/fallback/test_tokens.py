"""A usual create does not wait for its cap's token."""

import itertools
import json
import time

import pytest

from proxy.dialect.token_cache import Terms, Token, TokenCache
from tests.fallback.accounts import JOIN, LONG, ROOM, dial, over_http, over_socket
from tests.support.proxies import configuration, upstream
from tests.support.waiting import wait_until

LIMITS = {
    "acme": {"max_session_seconds": 600},
    "short": {"max_session_seconds": 20},
    "rich": {"budget": {"seconds": 100_000, "per": "month"}},
    "poor": {"budget": {"seconds": 500, "per": "month"}},
}
_unused = itertools.count()


@pytest.fixture(scope="module")
def config(accounts):
    upstreams = {f"u{n}": upstream("decart", accounts[0], mount=f"/u{n}") for n in range(16)}
    return configuration(upstreams, {name: {"limits": own} for name, own in LIMITS.items()})


@pytest.fixture(params=[over_http, over_socket])
def create(request, proxy, first):
    """On an upstream that has no token yet."""
    name = f"u{next(_unused)}"
    yield lambda tenant="acme", model="studio": request.param(proxy, tenant, f"/{name}", model)
    assert not proxy.logs("upstream_state", upstream=name)
    for made in first.made:
        if token := first.minted.get(made.key):
            assert token.expires > made.at + token.cap + 25


def test_sessions_with_one_model_and_one_cap_share_a_token(create, first):
    assert all(create(tenant) for tenant in ["acme", "short", "rich"] * 3) and create(model="other")
    assert [first.minted[made.key].cap for made in first.made] == [600, 20, 3540] * 3 + [600]
    assert len(first.minted) == 4


def test_a_token_that_the_provider_has_forgotten(create, first):
    assert create()
    first.minted.clear()
    assert create() and create()
    assert len(first.made) == 3


def test_a_provider_whose_tokens_start_one_session_each(create, first):
    first.single_use = True
    assert create() and create()
    assert first.tried == 3
    for _ in range(4):
        wait_until(lambda: len(first.minted) > len(first.made))
        time.sleep(0.05)  # For the proxy to read the answer.
        ready = set(first.minted)
        assert create() and first.made[-1].key in ready
    assert (first.tried, len(first.made)) == (7, 6)
    assert len(first.minted) <= 8


def test_a_token_that_lives_shorter_than_was_asked_is_not_kept(create, first):
    first.token_seconds = 800
    assert create() and create()
    assert len(first.minted) == 2


def test_a_budgets_remainder_is_the_cap(proxy, first):
    assert all(over_http(proxy, "poor", "/u15") for _ in range(3))  # Each is billed 2.5 s.
    assert [first.minted[made.key].cap for made in first.made] == [500, 498, 495]
    assert len(first.minted) == 3


def test_a_callers_mistake_does_not_end_the_reuse_of_tokens(proxy, first):
    assert over_socket(proxy, "acme", "/u14")
    with dial(proxy, "acme", "/u14") as socket:
        for message, answer in ((LONG, "error"), (JOIN, ROOM["type"])):
            socket.send(json.dumps(message))
            assert json.loads(socket.recv(10))["type"] == answer
    assert all(over_socket(proxy, "short", "/u14") for _ in range(3))
    assert len({made.key for made in first.made[-3:]}) == 1
    assert not proxy.logs("token_reuse_refused", upstream="u14")


def test_a_token_is_replaced_ahead_of_its_end_and_never_used_after_it():
    cache, terms = TokenCache(), Terms("m", 3540)
    cache.put(token := Token("a", terms, minted=0, usable_until=30, uses=1))
    assert cache.take(terms, 5) is token and not cache.order_ahead(terms, 5)
    assert cache.take(terms, 20) is token and cache.order_ahead(terms, 20)
    assert not cache.order_ahead(terms, 21)
    assert cache.take(terms, 30) is None
    cache.put(newer := Token("b", terms, minted=20, usable_until=50))
    assert cache.take(terms, 31) is newer


def test_the_cache_is_bounded_and_keeps_what_is_used():
    cache, usual = TokenCache(), Terms("m", 600)
    cache.put(Token("usual", usual, 0, 100))
    for cap in range(1000, 3000):
        cache.put(Token("once", Terms("m", cap), 0, 100, uses=1))
        assert cache.take(usual, 1)
    assert sum(bool(cache.take(Terms("m", cap), 1)) for cap in range(1000, 3000)) == 255
