"""What `check` says of a file: all of its mistakes, and what is valid but odd."""

import re
from pathlib import Path

import pytest

from proxy import load_config
from tests.config.documents import HASH, VALID, WEBHOOK, changed
from tests.support.certificates import self_signed

SPOILT = f"""\
secrets: ["${{UNSET_ONE}}"]
heartbeat_second: 1
colour: red
metrics_port: 9090
admin_port: 9090
upstreams:
  video: {{provider: decart, api_key: "${{UNSET_TWO}}", timeout_seconds: soon, timout: 1}}
  audio: {{provider: decart, api_key: "${{file:missing}}", mount: /}}
tenants:
  acme:
    api_keys: ["{HASH}"]
    upstreams: [vidoe]
    limits: {{create: often, per_user: {{budget: {{seconds: 60, per: week}}}}}}
  twin:
    api_keys: ["{HASH}", sk_MARKED]
    jwt: {{audience: a, jwks_url: "http://id.example", secret: MARKED}}
failed_auth: 1/second
failed_auth: 2/second
"""


def test_every_mistake_is_reported_in_one_run_and_once(check):
    status, output = check(SPOILT)
    keys = re.findall(r"(?:proxy\.yaml: |^  )([^:]+):", output, re.MULTILINE)
    assert status == 2 and "MARKED" not in output
    assert sorted(keys) == [
        "admin_port",
        "admin_port",
        "colour",
        "heartbeat_second",
        "line 18",
        "secrets.0",
        "tenants.acme.limits.create",
        "tenants.acme.limits.per_user.budget.per",
        "tenants.acme.upstreams",
        "tenants.twin.api_keys",
        "tenants.twin.api_keys.1",
        "tenants.twin.jwt",
        "tenants.twin.jwt.issuer",
        "tenants.twin.jwt.jwks_url",
        "tenants.twin.jwt.secret",
        "upstreams.audio.api_key",
        "upstreams.audio.mount",
        "upstreams.video.api_key",
        "upstreams.video.timeout_seconds",
        "upstreams.video.timout",
    ]


@pytest.mark.parametrize(
    ("written", "variable", "says"),
    [
        ("${KEY}", '"MARKED"', "the quotes inside KEY"),
        ("${KEY}", "'MARKED'\r", "the quotes inside KEY"),
        ("${KEY}", "$MARKED", "name of another variable"),
        ("'MARKED'", "", "the quotes around it"),
        ("$MARKED", "", "write ${NAME}"),
        ("$(MARKED)", "", "write ${NAME}"),
        ("%MARKED%", "", "write ${NAME}"),
        ("{{MARKED}}", "", "write ${NAME}"),
        ("${MARKED", "", "write ${NAME}"),
        ("key:$MARKED_KEY", "", "write ${NAME}"),
    ],
)
def test_a_value_that_is_taken_literally_by_mistake(check, monkeypatch, written, variable, says):
    monkeypatch.setenv("KEY", variable)
    status, output = check(changed("upstreams.video.api_key", written))
    assert status == 0 and "MARKED" not in output
    assert "warning: upstreams.video.api_key: " in output and says in output


@pytest.mark.parametrize("written", ["${KEY}", "$${KEY}", "pa$SWORD", "it's"])
def test_an_ordinary_value_gets_no_warning(check, monkeypatch, written):
    monkeypatch.setenv("KEY", 'a"$KEY"')
    status, output = check(changed("upstreams.video.api_key", written))
    assert status == 0 and "warning" not in output


def test_an_error_tells_of_the_oddity_behind_it(check, monkeypatch):
    monkeypatch.setenv("HASH", f'"{HASH}"')
    _, output = check(
        changed("tenants.acme.api_keys", ["${HASH}"], changed("secrets", ["$SECRET"]))
    )
    assert "the quotes inside HASH" in output and "write ${NAME}" in output


@pytest.mark.parametrize(
    ("key", "value", "says", "on_a_file_too"),
    [
        ("tenants.acme.limits.budget", {"seconds": 60, "per": "day"}, "resets all budgets", False),
        ("tenants.acme.limits.per_user.budget", {"seconds": 9, "per": "day"}, "budgets", False),
        ("webhooks", [WEBHOOK], "loses unsent webhooks", False),
        ("webhooks", [WEBHOOK | {"url": "http://billing/"}], "webhooks.0.url: plain http", True),
        ("upstreams.video.follow", False, "upstreams.video.follow: is off", True),
        ("tenants.embedded", {}, "tenants.embedded: has no api_keys or jwt", True),
    ],
)
def test_caveats(check, key, value, says, on_a_file_too):
    status, output = check(text := changed(key, value))
    assert status == 0 and says in output and "MARKED" not in output
    assert (says in check(changed("storage", "sqlite:///books.db", text))[1]) == on_a_file_too


def test_the_last_tenant_can_leave_but_a_file_cut_short_is_refused(check):
    start = VALID.partition("tenants:")[0]
    assert "Tenants: 0" in check(start + "tenants:\n#  acme:\n")[1]
    assert "Tenants: 0" in check(start + "tenants: {}")[1]
    assert "tenants: is required" in check(start)[1]


def test_a_database_lies_beside_its_configuration(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path.parent)
    path = Path(tmp_path.name, "proxy.yaml")
    path.write_text(changed("storage", "sqlite:///data/books.db"))
    assert load_config(str(path)).storage == tmp_path / "data/books.db"
    path.write_text(changed("storage", "sqlite:////var/books.db"))
    assert load_config(path).storage == Path("/var/books.db")


def test_a_configuration_knows_its_files(tmp_path):
    path, secret = tmp_path / "proxy.yaml", tmp_path / "secret"
    authority, _ = self_signed(tmp_path)
    secret.write_text("s" * 32)
    text = changed("upstreams.video.egress.ca_file", str(authority))
    path.write_text(changed("secrets", ["${file:secret}"], text))
    sources = load_config(path).sources
    assert set(sources.digests) == {path, secret, authority}
    assert sources.now() == sources.digests
    secret.write_text("t" * 32)
    assert sources.now() != sources.digests
