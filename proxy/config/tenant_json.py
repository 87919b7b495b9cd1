"""A tenant's section as JSON, in which `${...}` is plain text."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import orjson
from pydantic import SecretStr, ValidationError
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from proxy.config.reader import explain
from proxy.config.schema import StreamGrants, TenantConfig, TenantLimits
from proxy.config.sections import Section
from proxy.config.values import Rate

_MISTAKES_SHOWN = 10
# Tenants on one plan have the same of these, and checking them is most of a replica's start.
_OFTEN_ALIKE: dict[str, type[Section]] = {"limits": TenantLimits, "streams": StreamGrants}


def read_tenant(section: dict[str, Any]) -> TenantConfig:
    """Raises a ValueError that names the keys at fault."""
    if isinstance(jwt := section.get("jwt"), dict) and jwt.get("secret") is not None:
        raise ValueError(
            "jwt.secret: secrets cannot be set through the API; use jwks_url or public_key"
        )
    checked = {}
    for key in _OFTEN_ALIKE:
        with suppress(ValidationError):  # It comes again below, under its whole key.
            checked[key] = _part(key, orjson.dumps(section.get(key, {})))
    rest = {key: _as_text(value) for key, value in section.items() if key not in checked}
    try:
        return TenantConfig.model_validate(rest | checked)
    except ValidationError as error:
        mistakes = [f"{key[:100]}: {text}" for key, text in map(explain, error.errors())]
        raise ValueError("; ".join(mistakes[:_MISTAKES_SHOWN])) from None


@lru_cache(maxsize=256)
def _part(key: str, text: bytes) -> Section:
    return _OFTEN_ALIKE[key].model_validate(_as_text(orjson.loads(text)))


def _as_text(value: object) -> object:
    """As the file is read. Otherwise `true` would pass for the number 1."""
    if isinstance(value, dict):
        return {key: _as_text(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_as_text, value))
    return orjson.dumps(value).decode() if isinstance(value, int | float) else value


def written(section: Section) -> dict[str, Any]:
    """The keys that the file sets, without secrets."""
    shown: dict[str, Any] = {}
    for key, value in section:
        if key not in section.model_fields_set or isinstance(value, SecretStr):
            continue
        if isinstance(value, Rate):
            shown[key] = f"{value.amount} per {value.seconds} seconds"
        else:
            shown[key] = written(value) if isinstance(value, Section) else value
    return shown


def json_schema() -> dict[str, Any]:
    """Of what `read_tenant` takes, in one piece."""
    schema = TenantConfig.model_json_schema(schema_generator=_Generator)
    sections = schema.pop("$defs")
    del sections["JwtConfig"]["properties"]["secret"]

    def inlined(node: Any) -> Any:
        if isinstance(node, list):
            return list(map(inlined, node))
        if not isinstance(node, dict):
            return node
        if "$ref" in node:
            return inlined(sections[node["$ref"].rpartition("/")[2]])
        closed = {"additionalProperties": False} if "properties" in node else {}
        return {key: inlined(inner) for key, inner in node.items() if key != "title"} | closed

    return dict(inlined(schema))


class _Generator(GenerateJsonSchema):
    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        """Without the default, which is a parsed value and not what one would write."""
        return self.generate_inner(schema["schema"])
