"""The seller's side of x402 v2: terms, EIP-3009 verification, and settlement in memory."""

import base64
import html
import json
import secrets
import time
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from eth_account import Account
from eth_account.messages import encode_typed_data
from eth_keys.exceptions import BadSignature
from pydantic import BaseModel, Field
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response

Json = dict[str, Any]

CHAIN_ID = 8453
NETWORK = f"eip155:{CHAIN_ID}"
USDC = "0x833589fCD6eDb6E08f4c7C32D4f71b54bdA02913"
UNITS_PER_USDC = 1_000_000
# A burn address: the terms name real USDC, and nobody may profit from a real wallet's signature.
PAY_TO = "0x000000000000000000000000000000000000dEaD"

_TOKEN = {"name": "USD Coin", "version": "2"}
_TRANSFER = [
    {"name": "from", "type": "address"},
    {"name": "to", "type": "address"},
    {"name": "value", "type": "uint256"},
    {"name": "validAfter", "type": "uint256"},
    {"name": "validBefore", "type": "uint256"},
    {"name": "nonce", "type": "bytes32"},
]
_EXTENSIONS: Json = {
    "bazaar": {
        "info": {"provider": "MirrorStage", "docs": "https://mirrorstage.ai/docs"},
        "schema": {"type": "object"},
    }
}

Address = Annotated[str, Field(pattern=r"^0x[0-9a-fA-F]{40}$")]
Uint = Annotated[str, Field(pattern=r"^[0-9]{1,77}$")]


class Authorization(BaseModel):
    payer: Address = Field(alias="from")
    to: Address
    value: Uint
    valid_after: Uint = Field(alias="validAfter")
    valid_before: Uint = Field(alias="validBefore")
    nonce: str = Field(pattern=r"^0x[0-9a-fA-F]{64}$")

    @property
    def spend_key(self) -> tuple[str, str]:
        return self.payer.lower(), self.nonce.lower()


class SignedTransfer(BaseModel):
    signature: str = Field(pattern=r"^0x[0-9a-fA-F]{130}$")
    authorization: Authorization

    def is_genuine(self) -> bool:
        transfer = self.authorization
        message = {
            "from": transfer.payer.lower(),
            "to": transfer.to.lower(),
            "value": int(transfer.value),
            "validAfter": int(transfer.valid_after),
            "validBefore": int(transfer.valid_before),
            "nonce": bytes.fromhex(transfer.nonce[2:]),
        }
        domain = _TOKEN | {"chainId": CHAIN_ID, "verifyingContract": USDC}
        signed = encode_typed_data(domain, {"TransferWithAuthorization": _TRANSFER}, message)
        try:
            signer: str = Account.recover_message(signed, signature=self.signature)
        except (BadSignature, ValueError):
            return False
        return signer.lower() == transfer.payer.lower()


class Payment(BaseModel):
    version: Literal[2] = Field(alias="x402Version")
    accepted: Json
    payload: SignedTransfer
    resource: Json | None = None
    extensions: dict[str, Json] | None = None


class PaymentRefused(Exception):
    def __init__(self, response: Response) -> None:
        self.response = response


@dataclass
class Offer:
    """What one request costs, in millionths of a USDC."""

    request: Request
    description: str
    amount: int

    @property
    def requirement(self) -> Json:
        return {
            "scheme": "exact",
            "network": NETWORK,
            "amount": str(self.amount),
            "asset": USDC,
            "payTo": PAY_TO,
            "maxTimeoutSeconds": 300,
            "extra": _TOKEN,
        }

    def terms(self, error: str) -> PaymentRefused:
        resource = {
            "url": str(self.request.url),
            "description": self.description,
            "mimeType": "application/json",
            "serviceName": "MirrorStage",
            "tags": ["mirrorstage", "avatar"],
            "iconUrl": "https://mirrorstage.ai/icon.png",
        }
        terms = {
            "x402Version": 2,
            "error": error,
            "resource": resource,
            "accepts": [self.requirement],
            "extensions": _EXTENSIONS,
        }
        headers = {"PAYMENT-REQUIRED": _encode(terms), "Cache-Control": "no-store"}
        if self._wants_paywall():
            url = html.escape(str(self.request.url))
            page = f"<!doctype html><title>MirrorStage</title><p>Pay MirrorStage to use {url}</p>"
            return PaymentRefused(HTMLResponse(page, 402, headers))
        return PaymentRefused(JSONResponse({}, 402, headers))

    def _wants_paywall(self) -> bool:
        headers = self.request.headers
        return (
            "text/html" in headers.get("accept", "")
            and "Mozilla" in headers.get("user-agent", "")
            and "payment-signature" not in headers
        )


class Ledger:
    """Stands in for the facilitator and the chain. Await nothing between `verify` and `settle`."""

    def __init__(self) -> None:
        self.settled: list[Json] = []
        self.failures_due = 0
        self._spent: set[tuple[str, str]] = set()

    def verify(self, offer: Offer) -> Payment:
        header = offer.request.headers.get("payment-signature", "")
        try:
            payment = Payment.model_validate_json(base64.b64decode(header, validate=True))
        except ValueError:
            # The reference server treats an undecodable payment as none.
            raise offer.terms("Payment required") from None
        if flaw := self._flaw(payment, offer):
            raise offer.terms(flaw)
        return payment

    def _flaw(self, payment: Payment, offer: Offer) -> str | None:
        transfer = payment.payload.authorization
        # Deep equality, as the stricter of the two reference servers demands.
        if payment.accepted != offer.requirement:
            return "No matching payment requirements"
        for name, echo in (payment.extensions or {}).items():
            if name in _EXTENSIONS and echo.get("info") != _EXTENSIONS[name]["info"]:
                return "extension_echo_mismatch"
        if not payment.payload.is_genuine():
            return "invalid_exact_evm_payload_signature"
        if transfer.to.lower() != PAY_TO.lower():
            return "invalid_exact_evm_payload_recipient_mismatch"
        if int(transfer.value) != offer.amount:
            return "invalid_exact_evm_payload_authorization_value_mismatch"
        if int(transfer.valid_after) >= time.time():
            return "invalid_exact_evm_payload_authorization_valid_after"
        if int(transfer.valid_before) <= time.time():
            return "invalid_exact_evm_payload_authorization_valid_before"
        if transfer.spend_key in self._spent:
            return "invalid_exact_evm_nonce_already_used"
        return None

    def settle(self, payment: Payment, offer: Offer, session_id: str) -> dict[str, str]:
        """Take the payment, and return the header that is its receipt."""
        transfer = payment.payload.authorization
        receipt: Json = {"network": NETWORK, "payer": transfer.payer}
        if self.failures_due:
            self.failures_due -= 1
            receipt |= {
                "success": False,
                "transaction": "",
                "errorReason": "transaction_failed",
                "errorMessage": f"MirrorStage could not settle for {offer.request.url}",
            }
            raise PaymentRefused(JSONResponse({}, 402, {"PAYMENT-RESPONSE": _encode(receipt)}))
        self._spent.add(transfer.spend_key)
        receipt |= {"transaction": f"0x{secrets.token_hex(32)}", "amount": transfer.value}
        self.settled.append(
            receipt
            | {"session_id": session_id, "url": str(offer.request.url), "nonce": transfer.nonce}
            | payment.model_dump(include={"resource", "extensions"})
        )
        return {"PAYMENT-RESPONSE": _encode({"success": True} | receipt)}


def _encode(header: Json) -> str:
    return base64.b64encode(json.dumps(header).encode()).decode()
