"""Prepaid balances: topping one up, and reading it."""

from proxy.admin.operations import AdminRequest, Operation
from proxy.dialect.routes import Content
from proxy.errors import ProxyError, forbidden, invalid
from proxy.relay.messages import Json, Reply, json_reply
from proxy.store.credits import MOST, as_number
from proxy.store.records import FOREVER, Account, TopUp


async def _top_up(request: AdminRequest) -> Reply:
    given, fields = request.given, request.client.trace.fields
    if not (request.is_operator or "user" in given):
        raise forbidden("Give a user. Only the operator can change the account's own balance.")
    account = _prepaid_account(request)
    top_up = TopUp(account.tenant, given["id"], account.user, given["credits"])
    result = await request.service.sessions.grants.add(top_up, fields.get("admin_key"))
    if result == "conflict":
        raise ProxyError(409, "id_reused", "That id was used with another amount or user.")
    if result == "too_much":
        message = f"The top-ups of one balance can add up to {MOST // 1000} credits at most."
        raise ProxyError(422, "too_much_credit", message)
    return json_reply(200, {"balance": (await _figures(request, account))["balance"]})


async def _show(request: AdminRequest) -> Reply:
    return json_reply(200, await _figures(request, _prepaid_account(request)))


def _prepaid_account(request: AdminRequest) -> Account:
    if not (name := request.tenant):
        raise invalid("Give tenant.")
    if not (tenant := request.service.tenants.get(name)):
        raise ProxyError(404, "not_found", "There is no such tenant.")
    request.client.trace.fields["user"] = user = request.given.get("user")
    if user is None and not tenant.limits.prepaid:
        raise ProxyError(409, "not_prepaid", "This account is not prepaid: limits.prepaid is off.")
    if user is not None and not tenant.limits.per_user.prepaid:
        message = "This account's users are not prepaid: limits.per_user.prepaid is off."
        raise ProxyError(409, "not_prepaid", message)
    return Account(name, user, FOREVER)


async def _figures(request: AdminRequest, account: Account) -> Json:
    granted, spent = await request.service.sessions.budgets.granted_and_spent(account)
    amounts = {"balance": granted - spent, "granted": granted, "spent": spent}
    return {name: as_number(amount) for name, amount in amounts.items()}


TOP_UP = Operation(
    "top_up",
    "POST",
    "/credits",
    _top_up,
    "Add credit to a prepaid balance, or take some back; the same id again changes nothing",
    {200: Content({"balance": float})},
    body=("user", "credits", "id"),
    required=("credits", "id"),
)
BALANCE = Operation(
    "balance",
    "GET",
    "/credits",
    _show,
    "Read a user's prepaid balance, or the account's own; live sessions count",
    {200: Content({"balance": float, "granted": float, "spent": float})},
    query=("user",),
)
