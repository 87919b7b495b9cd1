"""`pricing` and `prepaid`, as `check` reads them."""

import pytest
import yaml

from proxy.errors import UsageError
from proxy.providers import load_config
from proxy.providers.caveats import caveats
from tests.support.proxies import configuration

DECART = {"provider": "decart", "api_key": "-", "models": {"studio": "lucy-2.5", "lite": "lucy"}}
WHIP = {"provider": "whip", "base_url": "https://media.example"}


@pytest.fixture
def load(tmp_path):
    def load(upstream, tenants=None, **settings):
        path = tmp_path / "proxy.yaml"
        path.write_text(yaml.safe_dump(configuration({"video": upstream}, tenants, **settings)))
        return load_config(path)

    return load


def test_a_rate_is_whole_thousandths(load):
    written = {"models": {"studio": 0.07}, "default": "1.001", "tiers": {"fast": 1.5}}
    pricing = load(DECART | {"pricing": written}).upstreams["video"].pricing
    assert [pricing.rate("studio", tier) for tier in (None, "fast")] == [70, 105]
    assert [pricing.rate("lite", tier) for tier in (None, "fast")] == [1001, 1502]
    pricing = load(DECART | {"pricing": {"models": {"studio": 3}}}).upstreams["video"].pricing
    assert [pricing.rate("studio", "fast"), pricing.rate("lite", None)] == [6000, 1000]


@pytest.mark.parametrize(
    ("upstream", "pricing", "words"),
    [
        (DECART, {"models": {"lucy-2.5": 3}}, "pricing.models.lucy-2.5: .*no such model"),
        (DECART, {"tiers": {"fats": 2}}, "pricing.tiers.fats: .*no such tier"),
        (WHIP, {"models": {"cam": 2}}, "pricing.models.cam: .*no such model"),
        (WHIP, {"tiers": {"fast": 2}}, "pricing.tiers.fast: .*no such tier"),
        (DECART, {"defualt": 2}, "did you mean default"),
        (DECART, {"round_up_seconds": 0}, "pricing.round_up_seconds"),
        (DECART, {"default": 6000, "tiers": {"fast": 2}}, "tiers.fast: .*over 10000"),
        *(
            (DECART, {"default": price}, "pricing.default: expected a number")
            for price in (-1, 0.0001, 10001, float("nan"), float("inf"), "cheap", True, [1])
        ),
    ],
)
def test_a_price_that_cannot_apply_is_an_error(load, upstream, pricing, words):
    with pytest.raises(UsageError, match=words):
        load(upstream | {"pricing": pricing})


@pytest.mark.parametrize(
    ("upstream", "storage", "words"),
    [
        (DECART | {"follow": False}, "sqlite:///a.db", "enforced: with follow off"),
        (WHIP | {"trickle": False}, "sqlite:///a.db", "enforced: with trickle off"),
        ({"provider": "mirrorstage"}, "sqlite:///a.db", "does not end paid sessions"),
        (DECART, "memory://", "loses all prepaid credit"),
    ],
)
def test_check_warns_where_credit_cannot_be_enforced(load, upstream, storage, words):
    for is_prepaid in (True, False):
        tenants = {"acme": {"limits": {"per_user": {"prepaid": is_prepaid}}}}
        warnings = caveats(load(upstream, tenants, storage=storage))
        assert any(words in warning for warning in warnings) == is_prepaid
