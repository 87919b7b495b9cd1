import yaml

from tests.interop.commands import run
from tests.support.processes import ROOT


def test_the_workflow_passes_actionlint_and_runs_the_ci_script():
    path = ROOT / ".github/workflows/test.yml"
    run("actionlint", path)
    assert {"run": ".ci/run"} in yaml.safe_load(path.read_text())["jobs"]["test"]["steps"]
