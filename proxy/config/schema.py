"""Every configuration key, with its default. Providers extend `UpstreamConfig` with their own."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    PrivateAttr,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from proxy.config import origins, values
from proxy.config.conflicts import between_sections
from proxy.config.fallbacks import in_order
from proxy.config.origins import Origin
from proxy.config.pricing import Pricing
from proxy.config.public_keys import algorithms_for, load_public_key
from proxy.config.sections import KeyMistake, Section
from proxy.config.sources import Sources
from proxy.config.storage import RedisAddress, parse_storage
from proxy.config.values import Count, ModelName, Name, Rate, RateValue, Seconds, Text

MIB = 1024 * 1024


class Egress(Section):
    ca_file: values.CaFile | None = None
    proxy: SecretStr | None = None

    @field_validator("proxy")
    @classmethod
    def _http_proxy(cls, url: SecretStr) -> SecretStr:
        without_user = re.sub(r"://[!-~]*@", "://", url.get_secret_value())
        if not values.origin_of(without_user):
            raise ValueError("expected a URL such as http://proxy.internal:3128")
        return url


class Limits(Section):
    create: RateValue | None = None
    control: RateValue | None = None
    concurrent_sessions: Count | None = None


class Budget(Section):
    seconds: Count
    per: Literal["day", "month"]


class AccountLimits(Limits):
    budget: Budget | None = None
    prepaid: bool = False


class TenantLimits(AccountLimits):
    create: RateValue = Rate(600, 60)
    control: RateValue = Rate(60_000, 60)
    max_session_seconds: int | None = Field(default=None, ge=10, le=7 * 86400)
    end_after_disconnect_seconds: int | None = Field(default=None, ge=10, le=7 * 86400)
    per_user: AccountLimits = AccountLimits()

    @property
    def has_balances(self) -> bool:
        return self.prepaid or self.per_user.prepaid


_OF_THE_ACCOUNT = (
    *("base_url", "api_key", "timeout_seconds", "lease_seconds"),
    *("follow", "http2", "limits", "egress"),
)


class UpstreamConfig(Section):
    can_fall_back: ClassVar[bool] = False

    provider: str
    mount: values.Mount = ""
    base_url: values.BaseUrl
    timeout_seconds: Seconds = 10
    create_timeout_seconds: Seconds = 30
    lease_seconds: Seconds = 3600
    dedicated: bool = False
    follow: bool = True
    http2: bool = True
    limits: Limits = Limits()
    fallbacks: list[Name] = Field(default=[], max_length=8)
    pricing: Pricing | None = None
    egress: Egress | None = None

    def key(self) -> str | None:
        """The operator's key at the provider."""
        return None

    def paid_by(self, account: Self) -> Self:
        """This section as its clients know it, on the account of another."""
        return self.model_copy(update={key: getattr(account, key) for key in _OF_THE_ACCOUNT})

    @field_validator("fallbacks")
    @classmethod
    def _can_fall_back(cls, names: list[str]) -> list[str]:
        if names and not cls.can_fall_back:
            raise ValueError("this provider cannot fall back to a second account; decart can")
        return names

    def has_model(self, name: str) -> bool:
        """Whether a session here can be recorded with this model."""
        return False

    def has_tier(self, name: str) -> bool:
        return False

    @model_validator(mode="after")
    def _prices_can_apply(self) -> Self:
        """A misspelt name would sell its sessions at the default price."""
        for model in self.pricing.models if self.pricing else ():
            if not self.has_model(model):
                raise KeyMistake(f"pricing.models.{model}", "this upstream has no such model")
        for tier in self.pricing.tiers if self.pricing else ():
            if not self.has_tier(tier):
                raise KeyMistake(f"pricing.tiers.{tier}", "this upstream has no such tier")
        return self


class KeyedUpstreamConfig(UpstreamConfig):
    api_key: values.ApiKey

    def key(self) -> str:
        return self.api_key.get_secret_value()


class JwtConfig(Section):
    issuer: Text
    audience: Annotated[list[Text], BeforeValidator(values.one_or_more)] = Field(min_length=1)
    audience_claim: Text = "aud"
    jwks_url: str | None = None
    public_key: str | None = None
    secret: values.LongSecret | None = None

    @classmethod
    def conflicts(cls, written: dict[str, Any]) -> Iterator[ValueError]:
        if len(written.keys() & {"jwks_url", "public_key", "secret"}) != 1:
            yield ValueError("needs exactly one of jwks_url, public_key and secret")

    @field_validator("jwks_url")
    @classmethod
    def _over_tls(cls, url: str) -> str:
        origin = values.origin_of(url)
        if not origin or not (origin.startswith("https:") or values.is_loopback(url)):
            raise ValueError("expected an https URL")
        return url

    @field_validator("public_key")
    @classmethod
    def _strong_enough(cls, pem: str) -> str:
        if not algorithms_for(load_public_key(pem)):
            raise ValueError("expected an RSA (2048+), EC or EdDSA public key in PEM")
        return pem

    @field_validator("secret")
    @classmethod
    def _not_of_a_pair(cls, secret: SecretStr) -> SecretStr:
        if re.match(r"\s*(-----BEGIN|ssh-)", secret.get_secret_value()):
            raise ValueError(
                "is a public or private key, not a shared secret; set public_key instead"
            )
        return secret


class StreamGrants(Section):
    publish: list[values.StreamPattern] = Field(default=[])
    play: list[values.StreamPattern] = Field(default=[])


class TenantConfig(Section):
    api_keys: list[values.KeyHash] = Field(default=[])
    jwt: JwtConfig | None = None
    origins: list[Origin] = Field(default=[])
    upstreams: list[Name] | None = None
    models: list[ModelName] | None = None
    avatars: list[ModelName] | None = None
    streams: StreamGrants = StreamGrants()
    tiers: list[Literal["fast"]] = Field(default=[])
    disabled: bool = False
    limits: TenantLimits = TenantLimits()

    @classmethod
    def conflicts(cls, written: dict[str, Any]) -> Iterator[ValueError]:
        # With neither key, its callers come through the login of an app that mounts the proxy.
        if written.get("api_keys") == [] and "jwt" not in written:
            yield KeyMistake("api_keys", "a tenant needs api_keys or jwt; `keygen` makes a key")

    def names(self, origin: str) -> bool:
        """Whether the origin is among its own, which `*` does not make it."""
        return origins.allow([one for one in self.origins if one != "*"], origin)

    def may_use(self, upstream: str) -> bool:
        return self.upstreams is None or upstream in self.upstreams


class Bounds(Section):
    """What one process holds at most."""

    streams: Count = 20_000
    requests: Count = 2_000
    buffered_bytes: int = Field(default=256 * MIB, ge=32 * MIB)
    event_bytes: Count = 64 * 1024
    frame_bytes: Count = 4 * MIB
    body_seconds: Seconds = 60
    stall_seconds: Seconds = 10
    stream_idle_seconds: Seconds = 300


class LogConfig(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    prompts: bool = False
    images: bool = False


WebhookEvent = Literal["session.started", "session.ended", "session.corrected", "budget.threshold"]


_OWN_WEBHOOK_HEADERS = (
    "webhook-(id|timestamp|signature)|content-(type|length|encoding)"
    "|host|connection|proxy-connection|keep-alive|te|transfer-encoding|upgrade|expect"
)


class WebhookConfig(Section):
    url: values.WebhookUrl  # A receiver's URL often holds its credential.
    secret: values.WebhookSecret
    events: list[WebhookEvent] = Field(list(get_args(WebhookEvent)), min_length=1)
    headers: dict[str, SecretStr] = Field({}, max_length=16)

    @field_validator("headers")
    @classmethod
    def _sendable(cls, headers: dict[str, SecretStr], info: ValidationInfo) -> dict[str, SecretStr]:
        url, checked = info.data.get("url"), {}
        for written, secret in headers.items():
            name, value = written.lower(), secret.get_secret_value().strip()
            if not re.fullmatch(r"[a-z0-9!#$%&'*+.^_`|~-]+", name):
                raise ValueError("expected header names such as x-api-key")
            if re.fullmatch(_OWN_WEBHOOK_HEADERS, name):
                raise KeyMistake(written, "the proxy sets this header itself")
            if name in checked:
                raise KeyMistake(written, "it is given twice")
            if name == "authorization" and url and "@" in urlsplit(url.get_secret_value()).netloc:
                raise KeyMistake(
                    written, "the user and password in the url already set this header"
                )
            if not re.fullmatch(r"[ -~]+", value):
                raise KeyMistake(written, "expected one line of ASCII text")
            checked[name] = SecretStr(value)
        return checked


def _upstream(data: Any, info: ValidationInfo) -> UpstreamConfig:
    """Validates an upstream with the section that its provider declares."""
    sections: dict[str, type[UpstreamConfig]] = info.context or {}
    provider = data.get("provider") if isinstance(data, dict) else None
    if not isinstance(provider, str) or provider not in sections:
        raise KeyMistake("provider", f"expected one of {', '.join(sections)}")
    return sections[provider].model_validate(data)


class Config(Section):
    version: int = Field(1, ge=1, le=1)
    public_url: values.BaseUrl | None = None
    secrets: list[values.LongSecret] = Field(min_length=1, max_length=8)
    storage: Annotated[RedisAddress | Path | None, PlainValidator(parse_storage)] = None
    storage_failure: Literal["local", "refuse"] = "local"
    storage_timeout_seconds: Seconds = 0.2
    storage_prefix: Name = "signaling-proxy"
    usage_retention_days: int = Field(400, ge=32, le=3660)
    webhooks: list[WebhookConfig] = Field([], max_length=16)
    admin_port: int | None = Field(None, ge=1, le=65535)
    admin_keys: list[values.KeyHash] = Field(default=[])
    trusted_proxies: list[values.Network] = Field(default=[])
    failed_auth: RateValue = Rate(300, 60)
    heartbeat_seconds: float = Field(15, ge=0.01, le=3600)
    metrics_port: int | None = Field(None, ge=1, le=65535)
    keep_alive_seconds: int = Field(650, ge=1, le=86400)
    shutdown_delay_seconds: int = Field(1, ge=0, le=3600)
    shutdown_grace_seconds: int | None = Field(None, ge=1, le=3600)
    shutdown_socket_seconds: int = Field(0, ge=0, le=3600)
    egress: Egress = Egress()
    bounds: Bounds = Bounds()
    log: LogConfig = LogConfig()
    upstreams: dict[Name, Annotated[UpstreamConfig, PlainValidator(_upstream)]] = Field(
        min_length=1
    )
    tenants: dict[Name, TenantConfig]
    _sources: Sources = PrivateAttr(default_factory=Sources)

    @property
    def grace_seconds(self) -> int:
        longest = max(upstream.create_timeout_seconds for upstream in self.upstreams.values())
        return self.shutdown_grace_seconds or math.ceil(longest) + 5

    def fallbacks_of(self, name: str) -> list[str]:
        return in_order(name, {key: one.fallbacks for key, one in self.upstreams.items()})

    def has_urls(self, name: str) -> bool:
        is_fallback = any(name in one.fallbacks for one in self.upstreams.values())
        return not is_fallback or "mount" in self.upstreams[name].model_fields_set

    @property
    def public_prefix(self) -> str:
        return urlsplit(self.public_url or "").path

    @property
    def sources(self) -> Sources:
        return self._sources

    @classmethod
    def conflicts(cls, written: dict[str, Any]) -> Iterator[ValueError]:
        return between_sections(written)

    def read_from(self, path: Path, sources: Sources) -> Self:
        """A copy that knows its files, and finds its database from any working directory."""
        beside = {}
        if isinstance(self.storage, Path):
            beside["storage"] = path.absolute().parent / self.storage
        config = self.model_copy(update=beside)
        config._sources = sources
        return config
