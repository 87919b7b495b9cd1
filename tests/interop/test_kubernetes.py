"""Helm 4 and Helm 3 install the chart on a real API server, under the `restricted` pod level."""

import json
import secrets
import shlex
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.deploy.chart import CHART
from tests.interop.clusters import control_plane
from tests.interop.commands import run
from tests.support.processes import ROOT
from tests.support.waiting import wait_until

NAME = "rtc-signaling-proxy"
SANDBOX = ["--values", CHART / "values-sandbox.yaml"]
SQLITE = ["--set", "config.storage=sqlite:////data/books.db"]
# The production example, less what needs custom resources.
PRODUCTION = [
    *("--values", CHART / "values-production.yaml", "--set"),
    "httpRoute.enabled=false,serviceMonitor.enabled=false,prometheusRule.enabled=false",
]
FIXED = ["--set", "autoscaling.enabled=false,replicaCount=3"]


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with pytest.MonkeyPatch.context() as patch, control_plane(folder) as http:
        patch.setenv("KUBECONFIG", str(folder / "kubeconfig"))
        patch.setenv("KUBECACHEDIR", str(folder / "cache"))
        yield http


class Namespace:
    def __init__(self, api, helm):
        self.api, self.program, self.name = api, helm, f"test-{secrets.token_hex(4)}"
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        body = {"metadata": {"name": self.name, "labels": labels}}
        api.post("/api/v1/namespaces", json=body).raise_for_status()
        wait_until(lambda: self.all("serviceaccounts"))

    def helm(self, *arguments, **options):
        return run(self.program, "--namespace", self.name, *arguments, **options)

    def helm_while_pods_run(self, *arguments):
        """Reports what a kubelet would: the proxy's pods are ready, and test pods have passed."""
        ready = {"type": "Ready", "status": "True", "lastTransitionTime": "2020-01-01T00:00:00Z"}
        states = {
            "proxy": {"phase": "Running", "conditions": [ready]},
            "test": {"phase": "Succeeded"},
        }

        def report():
            for pod in (one["metadata"] for one in self.all("pods")):
                status = states[pod["labels"]["app.kubernetes.io/component"]]
                self.patch("pods", f"{pod['name']}/status", {"status": status})
            return command.done()

        with ThreadPoolExecutor(1) as pool:
            command = pool.submit(self.helm, *arguments)
            wait_until(report, 300)
        command.result()

    def url(self, kind):
        group = "apis/apps/v1" if kind == "deployments" else "api/v1"
        return f"/{group}/namespaces/{self.name}/{kind}"

    def all(self, kind):
        return self.api.get(self.url(kind)).raise_for_status().json()["items"]

    def patch(self, kind, path, body):
        headers = {"content-type": "application/merge-patch+json"}
        return self.api.patch(f"{self.url(kind)}/{path}", content=json.dumps(body), headers=headers)

    def scale(self, replicas):
        """As an autoscaler does."""
        body = {"spec": {"replicas": replicas}}
        self.patch("deployments", f"{NAME}/scale", body).raise_for_status()

    @property
    def spec(self):
        (deployment,) = self.all("deployments")
        return deployment["spec"]

    def grace_of_pods(self):
        return {pod["spec"]["terminationGracePeriodSeconds"] for pod in self.all("pods")}


@pytest.fixture(params=["helm", "helm3"])
def space(api, request):
    return Namespace(api, request.param)


def test_a_release_of_0_2_0_is_upgraded_rolled_back_and_uninstalled(space, tmp_path):
    run("git", "-C", ROOT, "archive", "--output", tmp_path / "old.tar", "e6b2b3e", "helm")
    run("tar", "-C", tmp_path, "-xf", tmp_path / "old.tar")
    space.helm("install", "rtc", tmp_path / "helm", *PRODUCTION, *FIXED)
    wait_until(lambda: len(space.all("pods")) == 3)
    before = space.spec

    space.helm("upgrade", "rtc", CHART, "--reuse-values")
    # No pod becomes ready, so the old three stay beside the first new one.
    wait_until(lambda: space.grace_of_pods() == {75, 3675})
    assert len(space.all("pods")) == 4

    space.helm("rollback", "rtc", 1)
    assert space.spec == before

    space.helm("uninstall", "rtc")
    wait_until(lambda: not any(map(space.all, ["deployments", "pods", "services", "configmaps"])))


def test_an_upgrade_does_not_wait_for_old_pods_to_exit(space):
    waiting = ["rtc", CHART, *SANDBOX, "--wait", "--timeout", "60s"]
    space.helm_while_pods_run("install", *waiting)
    (old,) = [pod["metadata"]["name"] for pod in space.all("pods")]
    # This keeps it Terminating, as a live SDK session would.
    space.patch("pods", old, {"metadata": {"finalizers": ["example.com/test"]}}).raise_for_status()
    space.helm_while_pods_run("upgrade", *waiting, "--set", "image.tag=next")

    def terminating():
        pods = [pod["metadata"] for pod in space.all("pods")]
        return [pod["name"] for pod in pods if "deletionTimestamp" in pod]

    assert wait_until(terminating) == [old]


def test_turning_autoscaling_on_removes_no_pod(space):
    space.helm("install", "rtc", CHART, *PRODUCTION, *FIXED)
    for running in (3, 3, 7, 7):
        if running != space.spec["replicas"]:
            space.scale(running)
        space.helm("upgrade", "rtc", CHART, *PRODUCTION)
        assert space.spec["replicas"] == running
    space.helm("rollback", "rtc")
    assert space.spec["replicas"] == 7

    force = []
    if space.program == "helm":  # As docs/kubernetes.md says.
        with pytest.raises(AssertionError, match=r"conflict .*\.spec\.replicas"):
            space.helm("rollback", "rtc", 1)
        force = ["--force-conflicts"]
    space.helm("rollback", "rtc", 1, *force)
    assert space.spec["replicas"] == 3


def test_the_documented_step_keeps_the_pods_of_a_rendered_manifest(api, monkeypatch):
    space = Namespace(api, "helm")
    apply = ["kubectl", "--namespace", space.name, "apply"]
    template = ["template", "rtc", CHART, "--skip-tests", *PRODUCTION]
    run(*apply, "-f", "-", stdin=space.helm(*template, *FIXED))
    monkeypatch.setenv("KUBE_EDITOR", "sed -i /replicas:/d")
    run(*apply, "edit-last-applied", f"deployment/{NAME}")
    run(*apply, "-f", "-", stdin=space.helm(*template))
    assert space.spec["replicas"] == 3


def test_a_release_that_began_with_autoscaling_never_sets_the_count(space):
    space.helm("install", "rtc", CHART, *PRODUCTION)
    space.scale(5)
    space.helm("upgrade", "rtc", CHART, *PRODUCTION)
    space.scale(8)
    space.helm("upgrade", "rtc", CHART, *PRODUCTION)
    space.helm("rollback", "rtc")
    assert space.spec["replicas"] == 8


def test_a_release_returns_to_sqlite_and_finds_its_claim(space):
    space.helm("install", "rtc", CHART, *SANDBOX)
    space.helm("upgrade", "rtc", CHART, *SANDBOX, *SQLITE)
    on_sqlite, (claim,) = space.spec, space.all("persistentvolumeclaims")
    space.helm("rollback", "rtc", 1)
    assert space.spec["strategy"]["type"] == "RollingUpdate"

    if space.program == "helm":
        space.helm("rollback", "rtc", 2)
    else:
        with pytest.raises(AssertionError, match="no PersistentVolumeClaim with the name"):
            space.helm("rollback", "rtc", 2)
        # The step in docs/kubernetes.md.
        values = space.helm("get", "values", "rtc", "--revision", 2, "--output", "yaml")
        space.helm("upgrade", "rtc", CHART, "--values", "-", stdin=values)
    assert space.spec == on_sqlite
    assert "sqlite" in space.all("configmaps")[0]["data"]["proxy.yaml"]

    space.helm("uninstall", "rtc")
    (kept,) = space.all("persistentvolumeclaims")
    assert kept["metadata"]["uid"] == claim["metadata"]["uid"]
    assert "deletionTimestamp" not in kept["metadata"]


def test_the_notes_command_removes_the_test_pods_and_no_other(space):
    notes = space.helm("install", "rtc", CHART, *SANDBOX)
    space.helm_while_pods_run("test", "rtc")
    wait_until(lambda: len(space.all("pods")) == 3)
    (command,) = [line for line in notes.splitlines() if "delete pods" in line]
    run(*shlex.split(command))
    (pod,) = space.all("pods")
    assert pod["metadata"]["labels"]["app.kubernetes.io/component"] == "proxy"
