"""Where one section contradicts another. A value of the wrong kind is left to its own check."""

from collections.abc import Collection, Hashable, Iterator
from typing import Any

from pydantic import TypeAdapter, ValidationError

from proxy.config import fallbacks
from proxy.config.sections import KeyMistake

_FLAG = TypeAdapter(bool)


def between_sections(written: dict[str, Any]) -> Iterator[KeyMistake]:
    upstreams, tenants = _sections(written.get("upstreams")), _sections(written.get("tenants"))
    owners: dict[Hashable, str] = {}
    for thing, key in _claims(written, upstreams, tenants):
        if owners.setdefault(thing, key) != key:
            yield KeyMistake(key, f"is the same as {owners[thing]}")
    for name, tenant in tenants.items():
        for mistake in unknown_upstreams(tenant.get("upstreams"), upstreams):
            yield KeyMistake(f"tenants.{name}.upstreams", mistake)
    lists = _fallbacks(upstreams)
    yield from fallbacks.mistakes(upstreams, lists)
    for name, upstream in upstreams.items():
        ways = [name, *(other for other in lists if name in fallbacks.in_order(other, lists))]
        users = sum(any(_uses(tenant, way) for way in ways) for tenant in tenants.values())
        may_be_stored = not users and written.get("admin_keys")
        if _is_on(upstream.get("dedicated")) and tenants and users != 1 and not may_be_stored:
            message = (
                "exactly one tenant must use a dedicated upstream; set each tenant's upstreams"
            )
            yield KeyMistake(f"upstreams.{name}.dedicated", message)
    if "admin_port" in written and not written.get("admin_keys"):
        yield KeyMistake("admin_port", "needs admin_keys; `keygen` makes a key")


def unknown_upstreams(wanted: object, upstreams: Collection[str]) -> list[str]:
    unknown = (name for name in _texts(wanted) if upstreams and name not in upstreams)
    return [f"no upstream is named {name}" for name in unknown]


def tenant_claims(tenant: dict[str, Any]) -> Iterator[tuple[Hashable, str]]:
    """The credentials that only one tenant may have, each with its key in the section."""
    for key_hash in _texts(tenant.get("api_keys")):
        yield ("key", key_hash.lower()), "api_keys"
    if isinstance(jwt := tenant.get("jwt"), dict):
        issuer, claim = str(jwt.get("issuer")), str(jwt.get("audience_claim") or "aud")
        for audience in _texts(jwt.get("audience")):
            yield (issuer, claim, audience), "jwt"


def _claims(
    written: dict[str, Any], upstreams: dict[str, Any], tenants: dict[str, Any]
) -> Iterator[tuple[Hashable, str]]:
    """What only one key may have, and that key."""
    standbys = {name for names in _fallbacks(upstreams).values() for name in names}
    for name, upstream in upstreams.items():
        if name in standbys and upstream.get("mount") is None:
            continue
        yield ("mount", str(upstream.get("mount") or "").rstrip("/")), f"upstreams.{name}.mount"
    for name, tenant in tenants.items():
        for thing, key in tenant_claims(tenant):
            yield thing, f"tenants.{name}.{key}"
    for key_hash in _texts(written.get("admin_keys")):
        yield ("key", key_hash.lower()), "admin_keys"
    for key in ("metrics_port", "admin_port"):
        if key in written:
            yield ("port", str(written[key]).strip().lstrip("0")), key


def _fallbacks(upstreams: dict[str, Any]) -> fallbacks.Lists:
    return {name: _texts(upstream.get("fallbacks")) for name, upstream in upstreams.items()}


def _sections(value: object) -> dict[str, dict[str, Any]]:
    named = value if isinstance(value, dict) else {}
    return {name: one if isinstance(one, dict) else {} for name, one in named.items()}


def _texts(value: object) -> list[str]:
    return [one for one in (value if isinstance(value, list) else [value]) if isinstance(one, str)]


def _uses(tenant: dict[str, Any], upstream: str) -> bool:
    return tenant.get("upstreams") is None or upstream in _texts(tenant["upstreams"])


def _is_on(value: object) -> bool:
    try:
        return _FLAG.validate_python(value)
    except ValidationError:
        return False
