"""The headers of an x402 payment. The resource is rewritten, and the terms never are.

A payment's signature covers its authorization alone, not the URL that it pays for.
"""

import base64
import json

from proxy.dialect.call import Call
from proxy.errors import bad_reply, invalid
from proxy.relay.messages import JSON, Answer, Headers, Json, parse_object

SIGNATURE = "payment-signature"


def payment_for_provider(call: Call, provider_url: str) -> str:
    try:
        payment = _decode(call.headers[SIGNATURE])
    except ValueError:
        raise invalid("PAYMENT-SIGNATURE must be a JSON object in base64.") from None
    if "resource" in payment:
        payment["resource"] = {"url": provider_url, "mimeType": JSON}
    return _encode(payment)


def headers_for_client(call: Call, answer: Answer, public_url: str) -> Headers:
    headers = []
    if answer.status == 402 and (header := answer.header("payment-required")):
        try:
            terms = _decode(header)
            public = _public(call, terms, "accepts") | {"accepts": terms["accepts"]}
        except (ValueError, KeyError):
            raise bad_reply("the payment terms are unusable") from None
        public["resource"] = {"url": public_url, "mimeType": JSON}
        headers.append(("payment-required", _encode(public)))
    if header := answer.header("payment-response"):
        try:
            headers.append(("payment-response", _encode(_public(call, _decode(header)))))
        except ValueError:
            # The money has moved. A spoilt receipt must not cost the client its session too.
            call.trace.fields["receipt"] = "unusable"
    return headers


def refusal_in(answer: Answer) -> Json | None:
    """Why a payment was not taken. The body may well be empty."""
    header = answer.header("payment-response") or answer.header("payment-required")
    try:
        return _decode(header) if answer.status == 402 else None
    except ValueError:
        return None


def _public(call: Call, document: Json, *also_without: str) -> Json:
    # Extensions describe the provider, or are bound to its origin.
    without = ("extensions", "resource", *also_without)
    public: Json = call.scrub({k: v for k, v in document.items() if k not in without})
    return public


def _decode(header: str) -> Json:
    raw = base64.b64decode(header + "==")
    parse_object(raw, exact=True)
    # Read again by the standard library, which keeps integers of any size exact.
    document: Json = json.loads(raw)
    return document


def _encode(document: Json) -> str:
    return base64.b64encode(json.dumps(document, separators=(",", ":")).encode()).decode()
