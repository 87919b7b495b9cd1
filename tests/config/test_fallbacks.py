"""What `check` says of `fallbacks`."""

import pytest

from tests.config.documents import changed


def decart(*fallbacks, **settings):
    return {"provider": "decart", "api_key": "key-MARKED", "fallbacks": list(fallbacks), **settings}


def test_fallbacks_have_no_urls_unless_they_have_a_mount(check):
    upstreams = {
        "video": decart("b", "d"),
        "b": decart("c"),
        "c": decart(),
        "d": decart(mount="/d"),
    }
    status, output = check(changed("upstreams", upstreams))
    assert status == 0
    assert "video: decart at /, falling back to b, c, d" in output
    assert "c: decart with no URLs" in output and "d: decart at /d" in output


PROTOFACE = {"provider": "protoface", "api_key": "key-MARKED"}
MODELS = {"studio": "lucy-2.5", "paint": "lucy-restyle-2"}


@pytest.mark.parametrize(
    ("video", "spare", "said"),
    [
        (decart("video"), decart(mount="/b"), "video.fallbacks: is a loop"),
        (decart("spare"), decart("video"), "spare.fallbacks: is a loop"),
        (decart("sprae"), decart(mount="/b"), "video.fallbacks: no upstream is named sprae"),
        (decart("spare"), PROTOFACE, "video.fallbacks: spare has a different provider"),
        (PROTOFACE | {"fallbacks": ["spare"]}, PROTOFACE, "this provider cannot fall back"),
        (decart("spare", models=MODELS), decart(models={"studio": "x"}), "lacks the model paint"),
        (decart("spare"), decart(models=MODELS), "list models in both"),
        (decart("spare"), decart(mount="/"), ".mount: is the same as"),
        (decart() | {"fallbacks": {"spare": 1}}, decart(mount="/b"), "video.fallbacks"),
    ],
)
def test_mistakes(check, video, spare, said):
    status, output = check(changed("upstreams", {"video": video, "spare": spare}))
    assert status == 2 and said in output and "MARKED" not in output
