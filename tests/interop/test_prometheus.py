"""promtool checks the metrics, and runs the alerts over 40 minutes of made-up series."""

import re
import subprocess

import yaml

from tests.deploy.chart import CHART, Release, example
from tests.support.processes import free_port, program
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.sessions import CREATE, SESSIONS

RULES = yaml.safe_load((CHART / "alerts.yaml").read_text())
ALERTS = {
    rule["alert"].removeprefix("SignalingProxy"): rule for rule in RULES["groups"][0]["rules"]
}


def steady(value):
    return f"{value}+0x40"


def rising(per_minute):
    return f"0+{per_minute}x40"


def step(value):
    return f"0+0x10 {value}+0x29"


def spell(minutes, value, usual=0):
    return f"{usual}+0x10 {value}+0x{minutes - 1} {usual}+0x{29 - minutes}"


def faults(kind):
    return f'upstream_faults_total{{upstream="video", kind="{kind}"}}'


def refusals(cause):
    return f'refusals_total{{upstream="video", cause="{cause}"}}'


SKIPPED = 'fallbacks_total{upstream="video", cause="skipped"}'
FAILING = 'upstream_state{upstream="video", state="failing"}'
ESTIMATED = 'sessions_estimated_total{upstream="video"}'
ENDED = 'sessions_ended_total{upstream="video"}'
FAST = 'own_seconds_bucket{le="0.25"}'
OLDEST = 'webhook_outbox_oldest_seconds{receiver="billing"}'
WAITING = 'webhook_outbox_messages{receiver="billing"}'
DROPPED = 'webhooks_dropped_total{receiver="billing"}'
RELOADED = "config_reload_ok{}"
HEALTHY = {
    "up{}": steady(1),
    'upstream_seconds_count{upstream="video"}': rising(100),
    ENDED: rising(100),
    "open_streams{}": steady(100),
    "stream_capacity{}": steady(1000),
    FAST: rising(100),
    'own_seconds_bucket{le="1"}': rising(100),
    'own_seconds_bucket{le="+Inf"}': rising(100),
    RELOADED: steady(1),
}
# What differs from a healthy replica, and the only alert that may fire.
CASES = {
    "all is well": ({}, None),
    "no replica answers": ({"up{}": spell(5, 0, usual=1)}, "Down"),
    "a restart": ({"up{}": spell(1, 0, usual=1)}, None),
    "one of two replicas is down": ({'up{instance="b"}': steady(0)}, None),
    "the key is refused once": ({faults("key_refused"): step(1)}, "AccountRefused"),
    "the account is empty": ({faults("account_empty"): step(1)}, "AccountRefused"),
    "a restart after an old refusal": ({faults("key_refused"): "3+0x10 0+0x29"}, None),
    "an account is skipped": ({SKIPPED: rising(5), FAILING: spell(10, 1)}, "AccountSkipped"),
    "an account is skipped for a minute": ({SKIPPED: step(5), FAILING: spell(1, 1)}, None),
    "a spare account has failed, and is not needed": ({FAILING: steady(1)}, None),
    "a full account overflows": (
        {
            SKIPPED.replace("skipped", "no_capacity"): rising(5),
            FAILING.replace("failing", "full"): steady(1),
        },
        None,
    ),
    "no connection": ({faults("unreachable"): rising(10)}, "UpstreamUnreachable"),
    "a minute with no connection": ({faults("unreachable"): step(100)}, None),
    "a few connections fail": ({faults("unreachable"): rising(2)}, None),
    **{
        f"every call ends in {kind}": ({faults(kind): rising(100)}, "UpstreamFailing")
        for kind in ("server_error", "timeout", "bad_reply", "dropped")
    },
    "a few calls fail": ({faults("server_error"): rising(2)}, None),
    "an orphan": ({'sessions_orphaned_total{upstream="video"}': step(1)}, "SessionOrphaned"),
    "many estimates": ({ESTIMATED: rising(3)}, "SessionsEstimated"),
    "a few estimates among many": ({ESTIMATED: step(5)}, None),
    "one estimate of one": ({ESTIMATED: step(1), ENDED: step(1)}, None),
    "a receiver is down": ({OLDEST: rising(60)}, "WebhooksLate"),
    "a webhook is retried": ({OLDEST: spell(10, 600)}, None),
    "the outbox fills": ({WAITING: step(60_000)}, "OutboxFilling"),
    "two replicas report one outbox": (
        {WAITING: steady(30_000), WAITING.replace("}", ', instance="b"}'): steady(30_000)},
        None,
    ),
    "a webhook is dropped": ({DROPPED: step(1)}, "WebhooksDropped"),
    "a replica reports an old drop": ({DROPPED: steady(7)}, None),
    "a bad file": ({RELOADED: spell(10, 0, usual=1)}, "ReloadFailed"),
    "a bad file that is fixed at once": ({RELOADED: spell(2, 0, usual=1)}, None),
    "a bad file on a replica that is then replaced": (
        {'config_reload_ok{instance="b"}': "1+0x10 0 0 stale"},
        None,
    ),
    "Redis is down": ({"storage_degraded{}": spell(5, 1)}, "RedisDown"),
    "Redis loses data": ({"storage_losses_total{}": step(1)}, "StorageLostData"),
    "a restart after an old loss": ({"storage_losses_total{}": "2+0x10 0+0x29"}, None),
    "Redis fails over": ({"storage_degraded{}": spell(1, 1)}, None),
    **{
        cause: ({refusals(cause): step(1)}, "FailingRequests")
        for cause in ("internal_error", "overloaded", "jwks_unavailable")
    },
    "callers are refused": (
        {refusals(cause): rising(1000) for cause in ("rate_limited", "budget_exhausted")},
        None,
    ),
    "streams near the bound": ({"open_streams{}": spell(10, 900)}, "StreamsNearBound"),
    "a peak of streams": ({"open_streams{}": spell(2, 900)}, None),
    "one request in ten is slow": ({FAST: rising(90)}, "Slow"),
    "one request in 200 is slow": ({FAST: rising(99.5)}, None),
}


def promtool(*arguments, **options):
    command = [program("promtool"), *arguments]
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def scenario(name, target):
    changes, alert = CASES[name]

    def scraped(series):
        metric, _, labels = series.removesuffix("}").partition("{")
        metric = metric if metric == "up" else f"signaling_proxy_{metric}"
        instance = "" if "instance" in labels else 'instance="a"'
        return f"{metric}{{{', '.join(filter(None, [target, instance, labels]))}}}"

    fired = 'group by (alertname) (max_over_time(ALERTS{alertstate="firing"}[40m]))'
    expected = [{"labels": f'{{alertname="SignalingProxy{alert}"}}', "value": 1}] if alert else []
    return {
        "name": name,
        "interval": "1m",
        "input_series": [
            {"series": scraped(series), "values": values}
            for series, values in (HEALTHY | changes).items()
        ],
        "promql_expr_test": [{"expr": fired, "eval_time": "40m", "exp_samples": expected}],
    }


def run_scenarios(folder, rules, scenarios):
    (folder / "rules.yaml").write_text(yaml.safe_dump(rules))
    tests = {"rule_files": ["rules.yaml"], "evaluation_interval": "1m", "tests": scenarios}
    (folder / "tests.yaml").write_text(yaml.safe_dump(tests))
    promtool("check", "rules", "--lint-fatal", folder / "rules.yaml")
    promtool("test", "rules", folder / "tests.yaml")


def test_each_alert_fires_when_it_should_and_no_other_does(tmp_path):
    run_scenarios(tmp_path, RULES, [scenario(name, 'job="signaling-proxy"') for name in CASES])


def test_the_reload_alert_lasts_as_long_as_the_bad_file(tmp_path):
    series = 'signaling_proxy_config_reload_ok{job="signaling-proxy", instance="a"}'
    firing = 'count(ALERTS{alertname="SignalingProxyReloadFailed", alertstate="firing"})'
    checks = [
        {"expr": firing, "eval_time": "119m", "exp_samples": [{"labels": "{}", "value": 1}]},
        {"expr": firing, "eval_time": "121m", "exp_samples": []},
    ]
    inputs = [{"series": series, "values": "1 0+0x119 1+0x5"}]
    test = {"interval": "1m", "input_series": inputs, "promql_expr_test": checks}
    run_scenarios(tmp_path, RULES, [test])


def test_the_charts_rules_do_the_same(tmp_path):
    rules = Release(example("production")).one("PrometheusRule")["spec"]
    target = 'namespace="media", job="rtc-signaling-proxy-metrics"'
    one_for_each_alert = {alert: name for name, (_, alert) in CASES.items()}.values()
    run_scenarios(tmp_path, rules, [scenario(name, target) for name in one_for_each_alert])


def test_every_alert_has_a_case_and_only_three_are_critical():
    assert {alert for _, alert in CASES.values()} - {None} == set(ALERTS)
    critical = {name for name, rule in ALERTS.items() if rule["labels"]["severity"] == "critical"}
    assert critical == {"Down", "AccountRefused", "UpstreamUnreachable"}


def test_the_metrics_pass_the_linter_and_hold_what_the_alerts_read(decart):
    receiver = {"url": f"http://127.0.0.1:{free_port()}", "secret": "whsec_" + "A" * 32}
    with Proxy(configuration({"video": upstream("decart", decart)}, webhooks=[receiver])) as proxy:
        created = proxy.http.post(SESSIONS, json=CREATE, headers=auth("acme")).raise_for_status()
        proxy.log_of(proxy.http.delete(created.headers["location"], headers=auth("acme")))
        text = proxy.http.get(f"http://127.0.0.1:{proxy.metrics_port}/metrics").text
    promtool("check", "metrics", input=text)
    exposed = set(re.findall(r"^\w+", text, re.MULTILINE))
    assert set(re.findall(r"signaling_proxy_\w+", str(RULES))) - exposed == set()
