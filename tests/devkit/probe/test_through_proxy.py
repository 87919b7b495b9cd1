"""What the probe does only in front of a proxy."""

import pytest

from proxy.cli import main
from proxy.devkit.probe import Options, run_probe
from tests.support.proxies import configuration, key_of, upstream

KEY = key_of("acme")


@pytest.fixture(scope="module")
def config(running_simulator):
    models = {"studio-1.5": "lucy-2.6", "other": "lucy-2.5"}
    return configuration(
        {
            "video": upstream("decart", running_simulator, models=models),
            "mounted": upstream("decart", running_simulator, mount="/ai"),
        }
    )


async def test_with_no_model_named_it_takes_the_first_on_offer(proxy, simulator):
    report = await run_probe(proxy.url, KEY, Options(seconds=0.1, timeout=30))
    assert report.ok, report.failures
    assert simulator.control("GET", "/sessions")[-1]["model"] in ("lucy-2.6", "lucy-2.5")


async def test_a_model_that_is_named_is_never_swapped(proxy, simulator):
    [failure] = (await run_probe(proxy.url, KEY, Options("lucy-2.5"))).failures
    assert "studio-1.5" in failure.cause
    assert simulator.requests() == []


@pytest.mark.parametrize("mount", ["", "/ai"])
def test_first_contact_refuses_to_study_the_proxy(proxy, simulator, mount, capsys):
    assert main(["probe", proxy.url + mount, "--api-key", KEY, "--first-contact"]) == 2
    assert "the provider's own URL" in capsys.readouterr().err
    assert simulator.requests() == []
