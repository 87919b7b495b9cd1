import json
import re
import stat
import sys
from functools import partial

import pytest

from proxy.cli import main
from proxy.config.schema import Config
from proxy.identity.keys import hash_key
from proxy.providers import SECTIONS, load_config
from tests.config.documents import HASH, VALID, WEBHOOK, changed
from tests.support.processes import ROOT

GATEWAYS = {ROOT / "config/envoy.yaml", ROOT / "config/traefik.yaml"}
EXAMPLES = sorted(set(ROOT.glob("config/*.yaml")) - GATEWAYS)


def with_environment(path, monkeypatch):
    for number, name in enumerate(re.findall(r"\$\{([A-Z_]+)\}", path.read_text())):
        value = f"sha256:{number:064x}" if "HASH" in name else "x" * 32
        monkeypatch.setenv(name, value)
    return load_config(path)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_every_example_loads(path, monkeypatch):
    assert with_environment(path, monkeypatch).tenants


def test_the_full_example_shows_every_key_and_the_true_defaults(monkeypatch):
    path = ROOT / "config/full.yaml"
    full, minimal = (with_environment(p, monkeypatch) for p in (path, ROOT / "config/minimal.yaml"))
    for key in Config.model_fields.keys() - {"upstreams", "tenants"}:
        assert f"{key}:" in path.read_text()
        assert getattr(full, key) == getattr(minimal, key), key


def test_every_key_is_documented():
    def keys(section):
        for name, field in section.model_fields.items():
            yield name
            for inner in (field.annotation, *getattr(field.annotation, "__args__", ())):
                if hasattr(inner, "model_fields"):
                    yield from keys(inner)

    manual = "".join(path.read_text() for path in ROOT.glob("docs/**/*.md"))
    every = {key for section in (Config, *SECTIONS.values()) for key in keys(section)}
    assert not [key for key in every if not re.search(rf"[`.]{key}`", manual)]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_editors_file(check, encoding, newline):
    assert check(VALID.replace("\n", newline).encode(encoding))[0] == 0


@pytest.mark.parametrize(
    "content", [b"s3: #cret\n", b"s3: #cret\r\n", "s3: #cret\r\n".encode("utf-16")]
)
def test_a_secret_file_is_text_and_never_yaml(tmp_path, content):
    (tmp_path / "secret").write_bytes(content)
    (tmp_path / "proxy.yaml").write_text(changed("secrets", ["${file:secret}$${kept}" + "x" * 20]))
    (secret,) = load_config(tmp_path / "proxy.yaml").secrets
    assert secret.get_secret_value() == "s3: #cret${kept}" + "x" * 20


def test_names_and_keys_that_look_like_other_types_stay_text(tmp_path):
    (tmp_path / "proxy.yaml").write_text(VALID.replace("acme", "no").replace("key-MARKED", "0012"))
    config = load_config(tmp_path / "proxy.yaml")
    assert list(config.tenants) == ["no"] and config.upstreams["video"].key() == "0012"


def test_printing_a_configuration_is_safe(tmp_path):
    extra = "storage: redis://:MARKED@host\negress: {proxy: 'http://u:MARKED@host'}\n"
    (tmp_path / "proxy.yaml").write_text(VALID + extra)
    assert "MARKED" not in repr(load_config(tmp_path / "proxy.yaml"))


@pytest.mark.parametrize(
    ("key", "value", "says"),
    [
        ("secrets", ["MARKED".ljust(31, "x")], "32 characters"),
        ("secrets", "MARKED" * 6, "expected a list"),
        ("secrets", ["${UNSET_FOR_THIS_TEST}"], "UNSET_FOR_THIS_TEST is not set"),
        ("secrets", ["${file:missing}"], "No such file"),
        ("heartbeat_second", 1, "did you mean heartbeat_seconds"),
        ("heartbeat_seconds", "nan", "finite"),
        ("version", 2, "less than or equal to 1"),
        ("public_url", "https://user:MARKED@example.com", "no user name"),
        ("storage", "postgres://u:MARKED@db", "expected memory://"),
        ("storage", "redis+sentinel://host", "SERVICE"),
        ("trusted_proxies", ["gateway"], "10.0.0.0/8"),
        ("egress.ca_file", "/no/such/file", "PEM"),
        ("egress.proxy", "socks://u:MARKED@host", "expected a URL"),
        ("upstreams", {}, "at least one"),
        ("upstreams.video.provider", "decrat", "decart, protoface"),
        ("upstreams.video.api_key", None, "is required"),
        ("upstreams.video.api_key", "two MARKED", "no spaces"),
        ("upstreams.video.mount", "/a/../b", "expected a path"),
        ("upstreams.video.publish_path", "/x", "unknown key"),
        ("tenants.acme.api_keys", ["sk_MARKED"], "keygen"),
        ("tenants.acme.api_keys", [], "api_keys or jwt"),
        ("tenants.twin.api_keys", [HASH], "same as tenants.acme.api_keys"),
        ("tenants.acme.origins", ["https://example.com/app"], "no path"),
        ("tenants.acme.origins", ["null"], "any site"),
        ("tenants.acme.origins", ["file://"], "any site"),
        ("tenants.acme.origins", ["https://*.com"], "a domain of your own"),
        ("tenants.acme.origins", ["https://*"], "subdomains only"),
        ("tenants.acme.origins", ["https://pr-*.app.example"], "subdomains only"),
        ("tenants.acme.origins", ["app.example"], "https://app.example.com"),
        ("admin_keys", [HASH.replace("a" * 64, "A" * 64)], "same as tenants.acme.api_keys"),
        ("admin_port", 8081, "needs admin_keys"),
        ("webhooks", [WEBHOOK | {"url": "ftp://MARKED.example"}], "0.url: expected an http"),
        ("webhooks", [WEBHOOK | {"secret": "MARKED" * 8}], "0.secret: expected whsec_"),
        ("webhooks", [WEBHOOK | {"secret": "whsec_MARKED"}], "24 bytes"),
        ("webhooks", [WEBHOOK | {"secret": "whsec_" + "MARKED-" * 8}], "base64"),
        ("webhooks", [WEBHOOK | {"events": ["session.over"]}], "session.ended"),
        ("tenants.acme.upstreams", ["audio"], "no upstream is named audio"),
        ("tenants.acme.limits.create", "30/fortnight", "30/minute"),
        ("tenants.acme.limits.create", "0/minute", "at least one"),
        ("tenants.acme.limits.create", "1/second;5/minute", "one rate"),
        ("tenants.acme.limits.max_session_seconds", 9, "10"),
        ("tenants.acme.jwt", {"issuer": "i", "audience": "a"}, "exactly one"),
        ("tenants.acme.jwt", {"issuer": "i", "audience": "a", "public_key": "MARKED"}, "PEM"),
        ("tenants.acme.jwt", {"issuer": "i", "audience": [], "secret": "s" * 32}, "at least one"),
        (
            "tenants.acme.jwt",
            {"issuer": "i", "audience": "a", "jwks_url": "http://id.example"},
            "https",
        ),
    ],
)
def test_a_mistake_is_one_line_that_names_its_key(check, key, value, says):
    status, output = check(changed(key, value))
    assert status == 2 and output.count("\n") == 1
    assert key in output and says in output and "MARKED" not in output


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("", "`init`"),
        (VALID + "secrets: [x]", "line 9: the key secrets appears twice"),
        (VALID.replace("    api_key", "\tapi_key"), "spaces, not tabs"),
        (VALID.replace("[MARKED", "[${A}, MARKED"), "in quotes"),
        (VALID.replace("provider: ", "provider:\xa0"), "no-break space"),
        (f"version:\xa01\n\n# Next\n{VALID}", "line 1: not valid YAML; it has a no-break"),
        (f"```yaml\n{VALID}```", "Markdown"),
        (VALID + "log: {level:MARKED}", "log.level: expected a colon and a space"),
        (
            VALID + "storage: rediss://host?ssl_ca_certs=/no/such/file",
            "storage: expected a readable",
        ),
        (VALID.encode("latin-1"), "line 5 is not UTF-8"),
        (VALID + "x: !!python/object:os.system MARKED", "line 9"),
        (VALID + "x: !!int MARKED", "not valid YAML"),
        (VALID + "x: &loop [*loop]", "nested too deeply"),
    ],
)
def test_a_file_that_is_no_configuration(check, content, says, request):
    request.addfinalizer(partial(sys.setrecursionlimit, sys.getrecursionlimit()))
    sys.setrecursionlimit(1000)  # A library of the payment tests raises it a hundredfold.
    status, output = check(content)
    assert status == 2 and says in output and "MARKED" not in output


def test_check_warns_of_a_limit_that_cannot_be_kept(check):
    status, output = check(changed("tenants.acme.limits.max_session_seconds", 7200))
    assert status == 0 and "warning: tenants.acme, on upstream video: max_session_seconds" in output


def test_check_warns_of_a_grace_time_shorter_than_a_create(check):
    assert "warning" not in check(VALID)[1]
    assert "shutdown_grace_seconds above 30" in check(changed("shutdown_grace_seconds", 30))[1]


def test_init_writes_a_private_working_file_once(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init"]) == 0
    key, path = re.search(r"sk_\w+", capsys.readouterr().out)[0], tmp_path / "proxy.yaml"
    written = path.read_text()
    assert load_config(path).tenants["first"].api_keys == [hash_key(key)]
    assert key not in written and stat.S_IMODE(path.stat().st_mode) == 0o600
    assert main(["init"]) == 2 and path.read_text() == written
    assert main(["init", "--config", "second.yaml"]) == 0
    assert load_config(tmp_path / "second.yaml").secrets != load_config(path).secrets


def test_keygen(capsys):
    assert main(["keygen"]) == 0
    key, digest = capsys.readouterr().out.split()[1::2]
    assert hash_key(key) == digest
    assert main(["keygen", "--json"]) == 0
    made = json.loads(capsys.readouterr().out)
    assert made == {"key": made["key"], "hash": hash_key(made["key"]), "id": made["hash"][7:23]}
