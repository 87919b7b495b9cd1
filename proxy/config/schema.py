"""Every configuration key, with its default. Providers extend `UpstreamConfig` with their own."""

import difflib
import math
import re
from typing import Annotated, Any, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from proxy.config import origins, values
from proxy.config.origins import Origin
from proxy.config.public_keys import algorithms_for, load_public_key
from proxy.config.storage import RedisAddress, parse_storage
from proxy.config.values import Count, ModelName, Name, Rate, RateValue, Seconds, Text

MIB = 1024 * 1024


class KeyMistake(ValueError):
    """A mistake that only a whole section can see, with the key below it to blame."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, hide_input_in_errors=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for key in data:
            if key not in cls.model_fields:
                # With its space missing, `api_key:secret` is all key.
                name, *rest = re.split(r"[:=\s]", str(key), maxsplit=1)
                close = difflib.get_close_matches(name, cls.model_fields, 1)
                hint = f"; did you mean {close[0]}?" if close else ""
                message = "expected a colon and a space after it" if rest else f"unknown key{hint}"
                raise KeyMistake(name, message)
        # A key whose lines are all commented out is null, and means the default.
        return {key: value for key, value in data.items() if value is not None}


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


class TenantLimits(AccountLimits):
    create: RateValue = Rate(600, 60)
    control: RateValue = Rate(60_000, 60)
    max_session_seconds: int | None = Field(default=None, ge=10, le=7 * 86400)
    per_user: AccountLimits = AccountLimits()


class UpstreamConfig(Section):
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
    egress: Egress | None = None

    def key(self) -> str | None:
        """The operator's key at the provider."""
        return None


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

    @model_validator(mode="after")
    def _one_usable_key(self) -> Self:
        if [self.jwks_url, self.public_key, self.secret].count(None) != 2:
            raise ValueError("needs exactly one of jwks_url, public_key and secret")
        if (url := self.jwks_url) is not None:
            origin = values.origin_of(url)
            if not origin or not (origin.startswith("https:") or values.is_loopback(url)):
                raise KeyMistake("jwks_url", "expected an https URL")
        if self.public_key is not None and not algorithms_for(load_public_key(self.public_key)):
            raise KeyMistake("public_key", "expected an RSA (2048+), EC or EdDSA public key in PEM")
        if self.secret and re.match(r"\s*(-----BEGIN|ssh-)", self.secret.get_secret_value()):
            raise KeyMistake("secret", "is a key pair's key; set public_key instead")
        return self


class StreamGrants(Section):
    publish: list[values.StreamPattern] = []
    play: list[values.StreamPattern] = []


class TenantConfig(Section):
    api_keys: list[values.KeyHash] = []
    jwt: JwtConfig | None = None
    origins: list[Origin] = []
    upstreams: list[Name] | None = None
    models: list[ModelName] | None = None
    avatars: list[ModelName] | None = None
    streams: StreamGrants = StreamGrants()
    tiers: list[Literal["fast"]] = []
    disabled: bool = False
    limits: TenantLimits = TenantLimits()

    @model_validator(mode="after")
    def _has_a_credential(self) -> Self:
        if not self.api_keys and not self.jwt:
            raise KeyMistake("api_keys", "a tenant needs api_keys or jwt; `keygen` makes a key")
        return self

    def names(self, origin: str) -> bool:
        """Whether the origin is among its own, which `*` does not make it."""
        return origins.allow([one for one in self.origins if one != "*"], origin)

    def may_use(self, upstream: str) -> bool:
        return self.upstreams is None or upstream in self.upstreams


class Bounds(Section):
    """What one process holds at most."""

    streams: Count = 10_000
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


class WebhookConfig(Section):
    url: SecretStr  # A receiver's URL often holds its credential.
    secret: SecretStr
    events: list[WebhookEvent] = Field(list(get_args(WebhookEvent)), min_length=1)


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
    storage: Annotated[RedisAddress | None, PlainValidator(parse_storage)] = None
    storage_failure: Literal["local", "refuse"] = "local"
    storage_timeout_seconds: Seconds = 0.2
    storage_prefix: Name = "signaling-proxy"
    usage_retention_days: int = Field(400, ge=32, le=3660)
    webhooks: list[WebhookConfig] = Field([], max_length=16)
    admin_port: int | None = Field(None, ge=1, le=65535)
    admin_keys: list[values.KeyHash] = []
    trusted_proxies: list[values.Network] = []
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
    tenants: dict[Name, TenantConfig] = Field(min_length=1)

    @property
    def grace_seconds(self) -> int:
        longest = max(upstream.create_timeout_seconds for upstream in self.upstreams.values())
        return self.shutdown_grace_seconds or math.ceil(longest) + 5

    @property
    def public_prefix(self) -> str:
        return urlsplit(self.public_url or "").path

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        owners: dict[object, str] = {}

        def claim(thing: object, key: str) -> None:
            if owners.setdefault(thing, key) != key:
                raise KeyMistake(key, f"is the same as {owners[thing]}")

        for name, upstream in self.upstreams.items():
            claim(upstream.mount, f"upstreams.{name}.mount")
            if upstream.dedicated and sum(t.may_use(name) for t in self.tenants.values()) != 1:
                message = "exactly one tenant may use it; give each tenant a list of upstreams"
                raise KeyMistake(f"upstreams.{name}.dedicated", message)
        for name, tenant in self.tenants.items():
            for key_hash in tenant.api_keys:
                claim(key_hash, f"tenants.{name}.api_keys")
            if jwt := tenant.jwt:
                for audience in jwt.audience:
                    claim((jwt.issuer, jwt.audience_claim, audience), f"tenants.{name}.jwt")
            for wanted in tenant.upstreams or []:
                if wanted not in self.upstreams:
                    raise KeyMistake(f"tenants.{name}.upstreams", f"no upstream is named {wanted}")
        return self
