"""A provider's text that names it still reads well without the name."""

import pytest

from proxy.dialect.white_label import WhiteLabel

LABEL = WhiteLabel(r"mirror[ _-]?stage|decart|\bsess_\w{6}", ["api.host.ai"], frozenset())


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("Decart's moderation refused this prompt", "The service's moderation refused this prompt"),
        ("Refused by Decart\u2019s filter.", "Refused by the service\u2019s filter."),
        ("Decart is busy. Decart will retry.", "The service is busy. The service will retry."),
        ("Blocked by Decart AI.", "Blocked by the service."),
        ("Your Decart quota is used up", "Your service quota is used up"),
        ("Invalid Decart API key", "Invalid service API key"),
        ("Contact Decart support", "Contact service support"),
        ("The Decart service is down", "The service is down"),
        ("Decart: too many requests", "Service: too many requests"),
        ("DECART", "Service"),
        ("Thanks for using Mirror Stage!", "Thanks for using the service!"),
        ("See https://decart.ai/a, or ask help@decart.ai.", "See [hidden], or ask [hidden]."),
        ("No sess_abcdef at decart.ai or api.host.ai", "No [hidden] at [hidden] or [hidden]"),
    ],
)
def test_the_name_becomes_the_service(text, shown):
    assert LABEL.text(text, []) == shown
