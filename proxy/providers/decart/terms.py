"""The terms of a new session, whichever way it is made: its upstream's section, and its model."""

from typing import Self, cast

from pydantic import Field

from proxy.config.schema import KeyedUpstreamConfig
from proxy.config.values import BaseUrl, IceHost, ModelName
from proxy.dialect.call import Call
from proxy.errors import ProxyError, forbidden, invalid


class DecartConfig(KeyedUpstreamConfig):
    can_fall_back = True

    base_url: BaseUrl = "https://api.decart.ai"
    models: dict[ModelName, ModelName] | None = Field(None, min_length=1)
    ice_hosts: dict[IceHost, IceHost] = Field({})

    def paid_by(self, account: Self) -> Self:
        models = self.models and {
            name: (account.models or {}).get(name, model) for name, model in self.models.items()
        }
        changes = {"models": models, "ice_hosts": account.ice_hosts | self.ice_hosts}
        return super().paid_by(account).model_copy(update=changes)

    def has_model(self, name: str) -> bool:
        return self.models is None or name in self.models

    def has_tier(self, name: str) -> bool:
        return name == "fast"


def config_of(call: Call) -> DecartConfig:
    return cast(DecartConfig, call.upstream.config)


def choose_model(call: Call, model: object) -> tuple[str, str]:
    """Its public name and the provider's, if the caller may use it."""
    aliases = config_of(call).models
    if not isinstance(model, str) or not 0 < len(model) <= 128:
        raise invalid("model must be the name of a model.")
    if aliases is not None and model not in aliases:
        offered = ", ".join(filter(call.caller.may_use_model, aliases)) or "none"
        raise ProxyError(422, "unsupported_model", f"No such model. Available: {offered}.")
    if not call.caller.may_use_model(model):
        raise forbidden("This credential may not use that model.")
    provider_model = aliases[model] if aliases else model
    call.hide(provider_model, model)
    call.model = model
    return model, provider_model
