"""Turns the proxy's webhooks into Stripe meter events, in whole seconds.

    export WEBHOOK_SECRET=whsec_... STRIPE_API_KEY=rk_... STRIPE_CUSTOMERS='{"acme": "cus_..."}'
    uvicorn --app-dir config/examples stripe_receiver:app --port 9000

The meter sums `value`, and its event name is `video_seconds`.
"""

import json
import logging
import os
import sqlite3
from datetime import datetime

import httpx
from standardwebhooks import Webhook, WebhookVerificationError
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

webhook = Webhook(os.environ["WEBHOOK_SECRET"])
customers = json.loads(os.environ["STRIPE_CUSTOMERS"])
stripe = httpx.AsyncClient(
    base_url=os.environ.get("STRIPE_URL", "https://api.stripe.com"),
    auth=(os.environ["STRIPE_API_KEY"], ""),
    timeout=10,
)
# Stripe remembers an identifier for a day, and a webhook can come again much later.
metered = sqlite3.connect(os.environ.get("METERED_DB", "metered.db"), isolation_level=None)
metered.execute("CREATE TABLE IF NOT EXISTS metered (id TEXT PRIMARY KEY)")


async def receive(request: Request) -> Response:
    """Any status but 2xx makes the proxy try again."""
    try:
        event = webhook.verify(await request.body(), dict(request.headers))
    except (WebhookVerificationError, ValueError):
        return Response("The signature is wrong.", 401)
    message_id, data = request.headers["webhook-id"], event["data"]
    is_repeat = metered.execute("SELECT 1 FROM metered WHERE id = ?", [message_id]).fetchone()
    if is_repeat or event["type"] not in ("session.ended", "session.corrected"):
        return Response(status_code=204)

    # An estimate is charged at its lower bound.
    seconds = round(data["seconds"]) - round(data.get("previous_seconds", 0))
    if seconds < 0:
        logging.warning("credit %s with %d s for %s", data["tenant"], -seconds, data["session"])
    elif seconds > 0:
        if data["tenant"] not in customers:
            return Response("The tenant is not in STRIPE_CUSTOMERS.", 422)
        form = {
            "event_name": "video_seconds",
            "identifier": message_id,
            "timestamp": int(datetime.fromisoformat(data["ended"]).timestamp()),
            "payload[stripe_customer_id]": customers[data["tenant"]],
            "payload[value]": seconds,
        }
        try:
            reply = await stripe.post("/v1/billing/meter_events", data=form)
        except httpx.HTTPError:
            return Response("Stripe cannot be reached.", 502)
        if not reply.is_success and "already exists with identifier" not in reply.text:
            logging.error("Stripe refused %s: %s", message_id, reply.text)
            return Response("Stripe refused the event.", 500)
    metered.execute("INSERT OR IGNORE INTO metered VALUES (?)", [message_id])
    return Response(status_code=204)


app = Starlette(routes=[Route("/hooks", receive, methods=["POST"], max_body_size=65536)])
