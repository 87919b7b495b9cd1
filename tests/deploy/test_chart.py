import json
import re
import tomllib

import helm_python
import kubernetes_validate
import pytest
import yaml

from proxy.providers import PROVIDERS
from proxy.server.reloading import NEED_A_RESTART
from tests.deploy.chart import CHART, Release, containers, example
from tests.support.processes import ROOT

ADMIN = {"admin_port": 9091, "admin_keys": ["sha256:" + "0" * 64]}
OPERATORS = [{"namespaceSelector": {"matchLabels": {"team": "operations"}}}]
SQLITE = {"storage": "sqlite:////data/books.db"}
EVERYTHING = example(
    "production",
    config=ADMIN,
    networkPolicy={"adminFrom": OPERATORS},
    ingress={"enabled": True, "className": "nginx", "tlsSecretName": "tls"},
    probe={"enabled": True},
    image={"digest": "sha256:" + "0" * 64},
    imagePullSecrets=[{"name": "registry"}],
    serviceAccountName="rtc",
    nodeSelector={"pool": "edge"},
    tolerations=[{"key": "edge", "operator": "Exists"}],
    podLabels={"team": "media", "app.kubernetes.io/component": "other"},
    podAnnotations={"note": "a: b"},
    extraEnv=[{"name": "REDIS_URL", "value": "redis://redis"}],
    extraVolumes=[{"name": "ca", "configMap": {"name": "ca"}}],
    extraVolumeMounts=[{"name": "ca", "mountPath": "/ca"}],
    serviceMonitor={"labels": {"release": "prometheus"}},
    prometheusRule={"labels": {"release": "prometheus"}},
)
CUSTOM_KINDS = {"HTTPRoute", "ServiceMonitor", "PrometheusRule"}  # The validator lacks these.


@pytest.fixture(scope="module")
def everything():
    return Release(EVERYTHING)


@pytest.fixture(scope="module")
def sandbox():
    return Release(example("sandbox"))


@pytest.mark.parametrize("values", [example("sandbox"), example("production"), EVERYTHING])
def test_lint_has_no_warning(values):
    report = helm_python.lint(CHART, values, strict=True)
    assert report["errors"] == []
    assert [message for message in report["messages"] if message["severity"] > 1] == []


def test_objects_fit_the_kubernetes_schemas(everything, sandbox):
    on_a_file = Release(example("sandbox", config=SQLITE, persistence={"storageClassName": "ssd"}))
    for release, version in ((everything, "1.37"), (sandbox, "1.29"), (on_a_file, "1.29")):
        for found in release.objects:
            if found["kind"] not in CUSTOM_KINDS:
                kubernetes_validate.validate(found, version, strict=True)
    assert {found["kind"] for found in everything.objects} > CUSTOM_KINDS


def test_rendering_is_repeatable(everything, sandbox):
    assert Release(EVERYTHING).files == everything.files
    assert Release(example("sandbox")).files == sandbox.files
    for template in (CHART / "templates").rglob("*.*"):
        assert not re.search(r"\b(rand[A-Z]\w+|uuidv4|now)\b", template.read_text())


def test_versions_and_schema_follow_their_sources():
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert chart["version"] == chart["appVersion"] == project["version"]
    client = json.loads((ROOT / "proxy/web/package.json").read_text())
    assert client["version"] == project["version"]
    keys = json.loads((CHART / "values.schema.json").read_text())["properties"].keys()
    assert keys - {"global"} == yaml.safe_load((CHART / "values.yaml").read_text()).keys()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"existingSecret": ""}, "Set secrets.ACME_KEY_HASH, or name a Secret"),
        ({"secrets": {"PROXY_SECRET": "x"}}, "not both"),
        ({"config": {"tenants": {}}}, "Set config.upstreams and config.tenants"),
        ({"config": {"secrets": ["MARKED"]}}, "config.secrets[0] would put a secret"),
        ({"config": {"upstreams": {"video": {"api_key": "MARKED"}}}}, "video.api_key would put"),
        ({"config": {"tenants": {"acme": {"jwt": {"secret": "MARKED"}}}}}, "jwt.secret would put"),
        ({"config": {"storage": "redis://:MARKED@redis"}}, "config.storage would put"),
        ({"config": {"storage": "memory://"}}, "10 replicas allow 10 times"),
        (
            {"config": {"storage": "memory://"}, "autoscaling": {}, "replicaCount": 2},
            "2 replicas allow 2 times",
        ),
        ({"autoscaling": {"minReplicas": 11}}, "above autoscaling.maxReplicas"),
        ({"config": {"public_url": "${URL}"}}, "config.public_url"),
        ({"httpRoute": {"parentRefs": []}}, "httpRoute.parentRefs"),
        ({"networkPolicy": {"from": []}}, "networkPolicy.from"),
        ({"networkPolicy": {"metricsFrom": []}}, "networkPolicy.metricsFrom"),
        ({"serviceMonitor": {"enabled": False}}, "prometheusRule needs serviceMonitor"),
        ({"sandbox": {"enabled": True}}, "The sandbox takes one replica"),
        ({"sandbox": {"enabled": True}, "autoscaling": {}}, "must be the simulator"),
        (
            {"probe": {"enabled": True}, "config": {"upstreams": {"video": {"provider": "whip"}}}},
            "Decart dialect",
        ),
        ({"config": {"webhooks": [{"secret": "MARKED"}]}}, "config.webhooks[0].secret would put"),
        ({"config": {"webhooks": [{"headers": {"x-key": "MARKED"}}]}}, "headers.x-key would put"),
        ({"config": SQLITE, "allowPerReplicaLimits": True}, "SQLite takes one replica"),
        *(
            ({"config": {"storage": f"sqlite:///{path}"}, "autoscaling": {}}, "a folder of its own")
            for path in ("books.db", "data/books.db", "/books.db", "/etc/signaling-proxy/books.db")
        ),
        ({"config": {"admin_port": 9091}}, "needs config.admin_keys"),
        ({"config": ADMIN | {"admin_port": 9090}}, "the same as config.metrics_port"),
        ({"config": ADMIN | {"admin_port": 8080}}, "admin_port"),
        ({"networkPolicy": {"adminFrom": OPERATORS}}, "adminFrom needs config.admin_port"),
        ({"replicas": 2}, "'replicas' not allowed"),
        ({"config": {"metrics_port": 8080}}, "metrics_port"),
    ],
)
def test_mistakes_fail_clearly(changes, message):
    with pytest.raises(helm_python.HelmError) as failure:
        Release(example("production", **changes))
    assert message in str(failure.value)
    assert "MARKED" not in str(failure.value)


def test_tenants_may_all_come_by_api():
    assert not Release(example("production", config=ADMIN | {"tenants": {}})).config["tenants"]


def test_replicas_that_count_alone_are_warned_about(everything):
    values = example("production", config={"storage": "memory://"}, allowPerReplicaLimits=True)
    assert "WARNING: limits are counted in memory" in Release(values).notes
    assert "in memory" not in everything.notes


def test_an_existing_secret_gives_only_the_keys_that_are_needed():
    release = Release(example("production", config={"tenants": {"acme": {"models": ["$${NO}"]}}}))
    assert release.all("Secret") == []
    assert {one["name"]: one["valueFrom"] for one in containers(release.template)[0]["env"]} == {
        name: {"secretKeyRef": {"name": "signaling-proxy-keys", "key": name}}
        for name in ("ACME_KEY_HASH", "DECART_API_KEY", "PROXY_SECRET", "REDIS_URL")
    }


@pytest.mark.parametrize(
    "changes",
    [
        {"config": {"bounds": {"streams": 5}}},
        {"config": {"storage": "redis://redis"}},
        {"config": {"metrics_port": 9099}},
        {"secrets": {"PROXY_SECRET": "another"}},
    ],
)
def test_a_change_that_needs_a_restart_rolls_the_pods(sandbox, changes):
    assert Release(example("sandbox", **changes)).template != sandbox.template


def test_any_other_change_is_left_to_the_running_pods(sandbox):
    changed = Release(example("sandbox", config={"tenants": {"new": {"api_keys": ["sha256:0"]}}}))
    assert changed.config != sandbox.config
    assert changed.template == sandbox.template
    assert "subPath" not in str(changed.template)
    listed = re.search(
        r"pick \.Values\.config (.*?)\|", (CHART / "templates/_helpers.tpl").read_text()
    )
    assert set(listed[1].replace('"', "").split()) == set(NEED_A_RESTART)


def test_the_admin_port_is_never_published(everything):
    published = Release(EVERYTHING | {"service": {"type": "LoadBalancer"}})
    admin = published.one("Service", "-admin")["spec"]
    assert (admin["type"], admin["ports"][0]["targetPort"]) == ("ClusterIP", "admin")
    for kind in ("Service", "Ingress", "HTTPRoute"):
        assert not re.search("admin|9091", str(published.one(kind)))

    def allowed(release):
        rules = release.one("NetworkPolicy")["spec"]["ingress"]
        assert all(rule["ports"] and rule["from"] for rule in rules)
        return [rule["from"] for rule in rules if {"port": "admin"} in rule["ports"]]

    assert allowed(everything) == [OPERATORS]
    assert allowed(Release(example("production", config=ADMIN))) == []
    assert "can reach the admin port" in Release(example("sandbox", config=ADMIN)).notes
    assert "can reach the admin port" not in everything.notes


def test_sqlite_gets_a_volume_that_one_process_holds(sandbox):
    release = Release(example("sandbox", config=SQLITE))
    claim, pod = release.one("PersistentVolumeClaim")["metadata"], release.template["spec"]
    assert claim["annotations"] == {"helm.sh/resource-policy": "keep"}
    assert pod["volumes"][1]["persistentVolumeClaim"] == {"claimName": claim["name"]}
    assert pod["securityContext"]["fsGroup"] == pod["securityContext"]["runAsGroup"]
    assert release.one("Deployment")["spec"]["strategy"] == {"type": "Recreate"}
    assert release.one("Pod", "-probe")["spec"]["volumes"][1] == {"name": "books", "emptyDir": {}}

    own = Release(example("sandbox", config=SQLITE, persistence={"existingClaim": "mine"}))
    assert own.template["spec"]["volumes"][1]["persistentVolumeClaim"] == {"claimName": "mine"}
    assert own.all("PersistentVolumeClaim") == sandbox.all("PersistentVolumeClaim") == []


@pytest.mark.parametrize(
    ("config", "seconds"),
    [
        ({}, 3600),
        ({"storage": "redis://redis"}, 3600),
        ({"shutdown_socket_seconds": 600}, 600),
        ({"shutdown_socket_seconds": 0}, 0),
        (SQLITE, 0),
        (SQLITE | {"shutdown_socket_seconds": 20}, 20),
    ],
)
def test_sockets_get_their_time_unless_new_users_would_wait(config, seconds):
    release = Release(example("sandbox", config=config) if config else example("sandbox"))
    assert release.config["shutdown_socket_seconds"] == seconds
    assert release.template["spec"]["terminationGracePeriodSeconds"] == 75 + seconds
    assert ("will refuse new" in release.notes) == (seconds == 20)


def test_variables_for_traces_reach_the_proxy():
    variable = {"name": "OTEL_EXPORTER_OTLP_ENDPOINT", "value": "http://collector:4318"}
    release = Release(example("production", extraEnv=[variable]))
    assert variable in containers(release.template)[0]["env"]


def test_every_pod_is_locked_down(everything, sandbox):
    for release in (everything, sandbox):
        for pod in (release.template, *release.all("Pod")):
            assert pod["spec"]["enableServiceLinks"] is False
            assert pod["spec"]["automountServiceAccountToken"] is False
            assert pod["spec"]["securityContext"]["runAsNonRoot"] is True
            assert pod["spec"]["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
            for container in containers(pod):
                assert container["resources"]["limits"]["memory"]
                assert container["securityContext"] == {
                    "allowPrivilegeEscalation": False,
                    "readOnlyRootFilesystem": True,
                    "capabilities": {"drop": ["ALL"]},
                }


def test_selectors_find_the_proxy_and_no_test_pod(everything):
    spec = everything.one("Deployment")["spec"]
    for selector in (
        spec["selector"]["matchLabels"],
        everything.one("PodDisruptionBudget")["spec"]["selector"]["matchLabels"],
        everything.one("NetworkPolicy")["spec"]["podSelector"]["matchLabels"],
        *(service["spec"]["selector"] for service in everything.all("Service")),
    ):
        pods = [everything.template, *everything.all("Pod")]
        selected = [pod for pod in pods if selector.items() <= pod["metadata"]["labels"].items()]
        assert selected == [everything.template]
    assert "replicas" not in spec  # They are the autoscaler's.


@pytest.mark.parametrize(
    ("provider", "settings"),
    [*((name, {}) for name in PROVIDERS), ("decart", {"create_timeout_seconds": 99.5})],
)
def test_a_rolling_update_outlasts_the_slowest_create(provider, settings):
    upstreams = {"video": {"provider": provider, **settings}}
    release = Release(example("production", config={"upstreams": upstreams}))
    default = PROVIDERS[provider].section.model_fields["create_timeout_seconds"].default
    config, pod = release.config, release.template["spec"]
    sleep, pre_stop = pod["containers"][0]["lifecycle"]["preStop"]["exec"]["command"]
    assert (sleep, pre_stop) == ("sleep", "5")
    assert config["shutdown_grace_seconds"] > settings.get("create_timeout_seconds", default)
    drain = config["shutdown_delay_seconds"] + config["shutdown_grace_seconds"]
    assert pod["terminationGracePeriodSeconds"] > int(pre_stop) + drain
    assert release.one("Deployment")["spec"]["strategy"]["rollingUpdate"]["maxUnavailable"] == 0


def test_the_configuration_keeps_its_values():
    config = {"shutdown_grace_seconds": 7, "bounds": {"buffered_bytes": 2**30}}
    release = Release(example("production", config=config))
    assert release.config.items() >= config.items()
    assert "1073741824" in release.one("ConfigMap")["data"]["proxy.yaml"]


def test_routes_carry_streams_and_large_bodies(everything):
    route = everything.one("HTTPRoute")["spec"]
    assert route["hostnames"] == ["rtc.example.com"]
    assert route["rules"] == [
        {
            "matches": [{"path": {"type": "PathPrefix", "value": "/ai"}}],
            "backendRefs": [{"name": "rtc-signaling-proxy", "port": 80}],
            "timeouts": {"request": "0s"},
        }
    ]
    ingress = everything.one("Ingress")
    (rule,) = ingress["spec"]["rules"]
    assert (rule["host"], rule["http"]["paths"][0]["path"]) == ("rtc.example.com", "/ai")
    nginx = {key.split("/")[1]: text for key, text in ingress["metadata"]["annotations"].items()}
    assert (nginx["proxy-buffering"], nginx["enable-access-log"]) == ("off", "false")
    assert int(nginx["proxy-body-size"].removesuffix("m")) >= 16


def test_metrics_are_scraped_and_never_published(everything):
    assert [port["name"] for port in everything.one("Service")["spec"]["ports"]] == ["http"]
    wanted = everything.one("ServiceMonitor")["spec"]["selector"]["matchLabels"].items()
    (job,) = [
        service["metadata"]["name"]
        for service in everything.all("Service")
        if wanted <= service["metadata"]["labels"].items()
    ]
    for rule in everything.one("PrometheusRule")["spec"]["groups"][0]["rules"]:
        selectors = re.findall(r"\{(.*?)\}", rule["expr"])
        assert selectors
        assert all(one.startswith(f'namespace="media", job="{job}"') for one in selectors)


def test_the_paid_probe_is_opt_in(everything):
    assert [pod["metadata"]["name"] for pod in Release(example("production")).all("Pod")] == [
        "rtc-signaling-proxy-ready"
    ]
    (probe,) = containers(everything.one("Pod", "-probe"))
    assert probe["args"][:2] == ["probe", "https://rtc.example.com/ai"]
    assert "the provider bills" in everything.notes


def test_the_longest_release_name_gives_legal_names():
    for found in Release(EVERYTHING, name="a." + "b" * 51).objects:
        assert re.fullmatch(r"[a-z]([a-z0-9-]{0,61}[a-z0-9])?", found["metadata"]["name"])
