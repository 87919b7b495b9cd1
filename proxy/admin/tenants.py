"""Listing, adding, changing and removing tenants and their keys."""

from bisect import bisect_right
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from itertools import islice

import orjson

from proxy.admin.operations import AdminRequest, Operation
from proxy.admin.parameters import MAX_PAGE, json_object
from proxy.admin.usage import BUDGET, budgets_of
from proxy.config.tenant_json import json_schema, read_tenant, written
from proxy.dialect.routes import Content
from proxy.errors import ProxyError, invalid
from proxy.identity.keys import hash_key, key_id, new_key
from proxy.identity.tenants.registry import Tenants
from proxy.identity.tenants.stored import StoredTenant
from proxy.providers.caveats import on_upstream
from proxy.relay.messages import Json, Reply, json_reply
from proxy.store.interface import StoreDown
from proxy.store.records import Record, timestamp
from proxy.telemetry import logs

# Every replica holds all of it in memory, and reads it at its start.
MOST_TENANTS = 20_000
MOST_KEYS = 20
MOST_RECORDS = 200_000  # One for each tenant and key, and for each that has been removed.
MOST_SETTINGS_BYTES = 8 * 1024


async def _list(request: AdminRequest) -> Reply:
    tenants, search = request.service.tenants, request.given.get("search", "").lower()
    await tenants.read_changes()  # It fails in an outage, when `spend` knows only our own share.
    start = bisect_right(tenants.names, request.cursor("tenants", search) or "")
    found = (name for name in islice(tenants.names, start, None) if search in name.lower())
    page = list(islice(found, request.given.get("limit", MAX_PAGE)))
    position = page[-1] if next(found, None) else None
    rows = [_summary(tenants, name) for name in page]
    budgets = await budgets_of(request, page)
    rows = [row | {"budget": budgets.get(row["tenant"])} for row in rows]
    return json_reply(200, {"tenants": rows, "next": request.next(position, "tenants", search)})


async def _show(request: AdminRequest) -> Reply:
    tenants, name = request.service.tenants, request.given["name"]
    if not tenants.is_in_file(name):
        with suppress(StoreDown):
            await tenants.read_changes()
    return json_reply(200, _details(request, name))


async def _put(request: AdminRequest) -> Reply:
    async with _changing(request) as (tenants, name):
        section = json_object(request.document)
        try:
            config = read_tenant(section)
        except ValueError as error:
            raise invalid(f"{error}.") from None
        keys = None if section.pop("api_keys", None) is None else set(config.api_keys)
        if mistakes := tenants.mistakes(name, config):
            raise invalid(f"{'; '.join(mistakes[:10])}.")
        if len(orjson.dumps(section)) > MOST_SETTINGS_BYTES:
            raise invalid(f"A tenant's settings may take {MOST_SETTINGS_BYTES} bytes at most.")
        if len(keys or ()) > MOST_KEYS:
            raise invalid(f"api_keys: a tenant may have {MOST_KEYS} keys at most.")
        stored = tenants.stored(name) or StoredTenant(name)
        if not stored.exists and tenants.stored_count >= MOST_TENANTS:
            raise _full(f"The store holds {MOST_TENANTS} tenants, and cannot take more.")
        if not stored.exists or set(keys or ()).difference(stored.keys):
            _check_room(tenants)
        change = "replaced" if stored.exists else "created"
        await _store(request, change, stored, stored.replacement(section, keys))
        return json_reply(200, _details(request, name))


async def _delete(request: AdminRequest) -> Reply:
    async with _changing(request) as (tenants, name):
        stored = _existing(tenants, name)
        await _store(request, "deleted", stored, stored.deletion())
        return json_reply(200, {"tenant": name, "deleted": True})


async def _add_key(request: AdminRequest) -> Reply:
    async with _changing(request) as (tenants, name):
        stored, key = _existing(tenants, name), new_key()
        if len(stored.keys) >= MOST_KEYS:
            raise _full(f"A tenant may have {MOST_KEYS} keys at most. Remove one first.")
        _check_room(tenants)
        await _store(request, "key_added", stored, stored.key_addition([hash_key(key)]))
        return json_reply(200, {"key": key, "id": key_id(hash_key(key))})


async def _remove_key(request: AdminRequest) -> Reply:
    async with _changing(request) as (tenants, name):
        stored, wanted = _existing(tenants, name), request.given["key_id"]
        if not (hashes := [one for one in stored.keys if key_id(one) == wanted]):
            raise ProxyError(404, "not_found", "The tenant has no key with that id.")
        await _store(request, "key_removed", stored, stored.key_removal(hashes))
        return json_reply(200, {"id": wanted, "deleted": True})


@asynccontextmanager
async def _changing(request: AdminRequest) -> AsyncIterator[tuple[Tenants, str]]:
    """One change at a time, checked against all that any replica has stored before it."""
    tenants, name = request.service.tenants, request.given["name"]
    if tenants.is_in_file(name):
        message = "This tenant is in the configuration file, and can be changed only there."
        raise ProxyError(409, "tenant_in_file", message)
    async with tenants.changing:
        await tenants.read_changes()
        yield tenants, name


async def _store(
    request: AdminRequest, change: str, stored: StoredTenant, records: list[Record]
) -> None:
    tenants, name, before = request.service.tenants, request.given["name"], set(stored.keys)
    fields = {
        "tenant": name,
        "change": change,
        "admin_key": request.client.trace.fields["admin_key"],
    }
    try:
        await tenants.write(records)
    except StoreDown:
        logs.log.warning("tenant_change_unconfirmed", **fields)  # The write may have arrived.
        raise
    stored = tenants.stored(name) or stored
    after = set(stored.keys)
    logs.write_now(
        "tenant_changed",
        **fields,
        disabled=_summary(tenants, name)["disabled"],
        keys_added=sorted(map(key_id, after - before)),
        keys_removed=sorted(map(key_id, before - after)),
    )


def _existing(tenants: Tenants, name: str) -> StoredTenant:
    if not ((stored := tenants.stored(name)) and stored.exists):
        raise ProxyError(404, "not_found", "There is no such tenant.")
    return stored


def _check_room(tenants: Tenants) -> None:
    if tenants.record_count >= MOST_RECORDS:
        raise _full(
            f"The store holds {MOST_RECORDS} tenants and keys, counting removed ones, and is full."
        )


def _full(message: str) -> ProxyError:
    return ProxyError(409, "limit_reached", message)


def _summary(tenants: Tenants, name: str) -> Json:
    return {
        "tenant": name,
        "source": "file" if tenants.is_in_file(name) else "api",
        "disabled": name in tenants and tenants[name].disabled,
        "problems": tenants.problems(name),
    }


def _details(request: AdminRequest, name: str) -> Json:
    tenants = request.service.tenants
    keys: dict[str, str | None]
    if tenants.is_in_file(name):
        settings = written(tenants[name])
        keys = dict.fromkeys(settings.pop("api_keys", []))
    else:
        stored = _existing(tenants, name)
        settings = stored.settings or {}
        keys = {key_hash: timestamp(added) for key_hash, added in stored.keys.items()}
    return _summary(tenants, name) | {
        "settings": settings,
        "keys": [{"id": key_id(key_hash), "added": added} for key_hash, added in keys.items()],
        "warnings": _warnings(request, name),
    }


def _warnings(request: AdminRequest, name: str) -> list[str]:
    """What `check` would say of it in the file."""
    config, tenants, found = request.service.config, request.service.tenants, []
    if config.storage is None and not tenants.is_in_file(name):
        found.append("on memory://, a restart loses this tenant; use sqlite:///FILE or Redis")
    for upstream in config.upstreams if name in tenants else ():
        caveats = on_upstream(config, upstream, tenants[name])
        found += [f"on upstream {upstream}: {caveat}" for caveat in caveats]
    return found


_SUMMARY = {"tenant": str, "source": str, "disabled": bool, "problems": [str]}
_DETAILS = Content(
    _SUMMARY | {"settings": dict, "keys": [{"id": str, "added": str | None}], "warnings": [str]}
)

OPERATIONS = [
    Operation(
        "tenants",
        "GET",
        "/tenants",
        _list,
        "List the tenants with their budgets, and say which come from the file",
        {200: Content({"tenants": [_SUMMARY | {"budget": BUDGET}], "next": str | None})},
        query=("search", "limit", "cursor"),
    ),
    Operation(
        "tenant",
        "GET",
        "/tenants/{name}",
        _show,
        "Show a tenant's settings, and the ids of its keys",
        {200: _DETAILS},
    ),
    Operation(
        "put_tenant",
        "PUT",
        "/tenants/{name}",
        _put,
        "Create or replace a tenant; without api_keys it keeps its keys",
        {200: _DETAILS},
        document=json_schema,
    ),
    Operation(
        "delete_tenant",
        "DELETE",
        "/tenants/{name}",
        _delete,
        "Remove a tenant and its keys, and end its sessions",
        {200: Content({"tenant": str, "deleted": bool})},
    ),
    Operation(
        "add_key",
        "POST",
        "/tenants/{name}/keys",
        _add_key,
        "Issue a key, which is shown only this once",
        {200: Content({"key": str, "id": str})},
    ),
    Operation(
        "remove_key",
        "DELETE",
        "/tenants/{name}/keys/{key_id}",
        _remove_key,
        "Remove a key, and end the sessions made with it or its tokens",
        {200: Content({"id": str, "deleted": bool})},
    ),
]
