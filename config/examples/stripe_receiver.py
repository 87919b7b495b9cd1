"""Turns the proxy's webhooks into Stripe meter events, in whole seconds.

    export WEBHOOK_SECRET=whsec_... STRIPE_API_KEY=rk_... STRIPE_CUSTOMERS='{"acme": "cus_..."}'
    uvicorn --app-dir config/examples stripe_receiver:app --port 9000

Create meters that sum `value`, with the event names `video_seconds` and, for `tier: fast`,
`video_seconds_fast`. The key must write meter events, and read meters and customers. Run one
process, keep its file METERED_DB, and have a person read what it logs.
"""

import asyncio
import hashlib
import json
import logging
import os
import sqlite3
import time
from collections import defaultdict
from dataclasses import astuple, dataclass
from datetime import UTC, datetime
from urllib.parse import quote

import httpx
from standardwebhooks import Webhook, WebhookVerificationError
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

HOUR = 3600
# Stripe's limits, each with a margin.
OLDEST_SECONDS = 35 * 24 * HOUR - HOUR
AHEAD_SECONDS = 240
IDENTIFIER_SECONDS = 23 * HOUR
MAX_BODY_BYTES = 65536

webhook = Webhook(os.environ["WEBHOOK_SECRET"])
customers = json.loads(os.environ["STRIPE_CUSTOMERS"])
stripe = httpx.AsyncClient(
    base_url=os.environ.get("STRIPE_URL", "https://api.stripe.com"),
    auth=(os.environ["STRIPE_API_KEY"], ""),
    timeout=10,
)
locks = defaultdict(asyncio.Lock)  # Stripe takes one call at a time for a customer.
checked_at = {}
db = sqlite3.connect(os.environ.get("METERED_DB", "metered.db"), isolation_level=None)
db.executescript("""
    CREATE TABLE IF NOT EXISTS sessions (
        session, customer, rank, seconds, metered, sending, sent_at, PRIMARY KEY (session, customer)
    );
    CREATE TABLE IF NOT EXISTS metered (id TEXT PRIMARY KEY);  -- Filled by release 0.2.0 only.
""")


class TryAgain(Exception):
    pass


@dataclass
class Usage:
    """Kept for each customer, so that a resend meters a session for a corrected one."""

    session: str
    customer: str
    rank: int = -1  # With `seconds`, the best figure so far.
    seconds: float = 0
    metered: int = 0
    sending: int = 0  # Seconds that Stripe may or may not have got, at `sent_at`.
    sent_at: float = 0

    def save(self) -> None:
        db.execute("REPLACE INTO sessions VALUES (?, ?, ?, ?, ?, ?, ?)", astuple(self))


async def receive(request: Request) -> Response:
    """Any status but 2xx makes the proxy try again."""
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > MAX_BODY_BYTES:
            return Response("The body is too large.", 413)
    try:
        event = webhook.verify(body, dict(request.headers))
    except (WebhookVerificationError, ValueError):
        return Response("The signature is wrong.", 401)
    if event["type"] not in ("session.ended", "session.corrected"):
        return Response(status_code=204)
    data = event["data"]
    if not (customer := customers.get(data["tenant"])):
        logging.error("%s waits: STRIPE_CUSTOMERS lacks %s", data["session"], data["tenant"])
        return Response("The tenant is not in STRIPE_CUSTOMERS.", 422)
    try:
        async with locks[customer]:
            await meter(keep_best(request.headers["webhook-id"], data, customer), data)
    except (TryAgain, httpx.HTTPError) as error:
        logging.error("%s waits: %r", data["session"], error)
        return Response("Stripe does not have the event yet.", 500)
    return Response(status_code=204)


def keep_best(message_id: str, data: dict, customer: str) -> Usage:
    session = data["session"]
    rows = db.execute("SELECT * FROM sessions WHERE session = ?", [session]).fetchall()
    known = {row[1]: Usage(*row) for row in rows}
    if not (usage := known.get(customer)):
        usage = Usage(session, customer)
        for other in known.values():
            if other.metered:
                logging.warning("%s was also sent for %s", session, other.customer)
        if was_metered_by_0_2_0(ended_id(session)):
            usage.metered = round(data.get("previous_seconds", 0))
    if was_metered_by_0_2_0(message_id):
        usage.metered = max(usage.metered, round(data["seconds"]))
    if (figure := (rank_of(data), data["seconds"])) > (usage.rank, usage.seconds):
        usage.rank, usage.seconds = figure
        if (excess := usage.metered + usage.sending - round(usage.seconds)) > 0:
            logging.error("credit %s with %d s in all for %s", customer, excess, session)
    usage.save()
    return usage


async def meter(usage: Usage, data: dict) -> None:
    """Brings Stripe up to the best figure. An estimate is charged at its lower bound."""
    name = f"video_seconds_{data['tier']}" if data["tier"] else "video_seconds"
    # As in the proxy's totals, a session belongs to the month in which it started.
    started = datetime.fromisoformat(data["started"])
    while seconds := usage.sending or max(0, round(usage.seconds) - usage.metered):
        now, what = time.time(), f"{seconds} s of {name} for {usage.customer} ({usage.session})"
        if usage.sending and now - usage.sent_at > IDENTIFIER_SECONDS:
            logging.error("check that Stripe has %s: a repeat might now count twice", what)
        elif now - started.timestamp() > OLDEST_SECONDS:
            logging.error("invoice %s yourself: Stripe takes nothing from %s", what, started)
        else:
            await check_setup(usage.customer, name)
            await send(usage, name, seconds, int(min(started.timestamp(), now + AHEAD_SECONDS)))
            if f"{started:%Y-%m}" < f"{datetime.fromtimestamp(now - HOUR, UTC):%Y-%m}":
                logging.warning("check that %s is invoiced: its month is over", what)
        usage.metered, usage.sending = usage.metered + seconds, 0
        usage.save()


async def send(usage: Usage, name: str, seconds: int, timestamp: int) -> None:
    form = {
        "event_name": name,
        "identifier": f"{usage.session}-{usage.customer}-{usage.metered + seconds}",
        "timestamp": timestamp,
        "payload[stripe_customer_id]": usage.customer,
        "payload[value]": seconds,
    }
    # If the reply is lost, this very event has to be sent again before any other of the session.
    if is_first_attempt := not usage.sending:
        usage.sending, usage.sent_at = seconds, time.time()
        usage.save()
    try:
        reply = await stripe.post("/v1/billing/meter_events", data=form)
    except (httpx.ConnectError, httpx.ConnectTimeout) as error:
        cause, is_uncertain = repr(error), False
    else:
        if reply.is_success or "already exists with identifier" in reply.text:
            return
        cause, is_uncertain = reply.text, reply.is_server_error
    if is_first_attempt and not is_uncertain:
        usage.sending = 0
        usage.save()
    raise TryAgain(f"Stripe did not take it: {cause}")


async def check_setup(customer: str, name: str) -> None:
    """Stripe answers 200 to an event for an unknown customer or meter, and drops it later."""
    if time.time() - checked_at.get((customer, name), 0) < 60:
        return
    found = await stripe.get(f"/v1/customers/{quote(customer, safe='')}")
    if "resource_missing" in found.text if found.is_error else found.json().get("deleted"):
        raise TryAgain(f"Stripe has no customer {customer}")
    meters = await stripe.get("/v1/billing/meters", params={"status": "active", "limit": 100})
    is_listed = meters.is_success and not meters.json()["has_more"]
    if is_listed and name not in [one["event_name"] for one in meters.json()["data"]]:
        raise TryAgain(f"Stripe has no active meter for {name}")
    if not (found.is_success and is_listed):
        logging.warning("could not check that Stripe has %s and a meter for %s", customer, name)
    checked_at[customer, name] = time.time()


def rank_of(data: dict) -> int:
    """Release 0.2.0 sends no rank. Only the provider's bill can lower a figure."""
    if "rank" in data:
        return data["rank"]
    return 0 if data["basis"] == "estimate" else 2 if data.get("difference", 0) < 0 else 1


def was_metered_by_0_2_0(message_id: str) -> bool:
    return bool(db.execute("SELECT 1 FROM metered WHERE id = ?", [message_id]).fetchone())


def ended_id(session: str) -> str:
    return "msg_" + hashlib.sha256(f'["session.ended",["{session}"]]'.encode()).hexdigest()[:32]


app = Starlette(routes=[Route("/hooks", receive, methods=["POST"])])
