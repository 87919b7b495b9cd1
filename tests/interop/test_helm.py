"""The `helm` command renders the chart as the library in the other tests does."""

import subprocess

import pytest
import yaml

from tests.deploy.chart import CHART, Release, example
from tests.support.processes import program


def helm(*arguments):
    command = [program("helm"), *map(str, arguments), "--namespace", "media"]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def by_name(objects):
    return {(one["kind"], one["metadata"]["name"]): one for one in objects if one}


@pytest.mark.parametrize("name", ["sandbox", "production"])
def test_an_example_is_linted_and_rendered(name):
    values = ["--values", CHART / f"values-{name}.yaml", "--kube-version", "1.29"]
    linted = helm("lint", "--strict", CHART, *values)
    assert linted.returncode == 0, linted.stdout + linted.stderr
    rendered = helm("template", "rtc", CHART, *values)
    assert rendered.returncode == 0, rendered.stderr
    assert by_name(yaml.safe_load_all(rendered.stdout)) == by_name(Release(example(name)).objects)


def test_an_unknown_value_is_refused_by_name():
    values = ["--values", CHART / "values-sandbox.yaml", "--set", "replicas=2"]
    refused = helm("template", "rtc", CHART, *values)
    assert refused.returncode and "replicas" in refused.stderr
