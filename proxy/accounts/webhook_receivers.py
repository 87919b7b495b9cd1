"""Where webhooks go, and how a message is signed for the way there."""

import hashlib
from base64 import b64encode
from collections.abc import Sequence
from datetime import UTC, datetime
from urllib.parse import unquote, urlsplit

from standardwebhooks import Webhook

from proxy.config.schema import WebhookConfig
from proxy.relay.messages import JSON, Forward
from proxy.store.records import Message


class Receiver:
    """One URL. Listed twice, as while its secret is rotated, it gets a signature from each."""

    def __init__(self, entries: Sequence[WebhookConfig]) -> None:
        url = entries[0].url.get_secret_value()
        parts = urlsplit(url)
        host = parts.netloc.rpartition("@")[2]
        # The user, path and query may each be a credential.
        self.name = f"{host}/{_digest(url)}"
        # What stays when a password is corrected, and then what stays when a login or query is.
        place = f"{host.lower()}{parts.path.rstrip('/')}"
        self.endpoints = [_digest(f"{parts.username}@{place}?{parts.query}"), _digest(place)]
        self.events = {event for entry in entries for event in entry.events}
        self._url = parts._replace(netloc=host, fragment="").geturl()
        self._signers = [Webhook(entry.secret.get_secret_value()) for entry in entries]
        self._headers = {"content-type": JSON}
        for entry in entries:
            self._headers |= {key: value.get_secret_value() for key, value in entry.headers.items()}
        if parts.username is not None:
            login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
            self._headers["authorization"] = f"Basic {b64encode(login.encode()).decode()}"

    def request_for(self, message: Message) -> Forward:
        now = datetime.now(UTC)
        signatures = (signer.sign(message.id, now, message.body) for signer in self._signers)
        headers = {
            **self._headers,
            "webhook-id": message.id,
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": " ".join(signatures),
        }
        return Forward("POST", self._url, headers, message.body.encode())


def receivers_of(entries: Sequence[WebhookConfig]) -> list[Receiver]:
    urls = dict.fromkeys(entry.url for entry in entries)
    return [Receiver([entry for entry in entries if entry.url == url]) for url in urls]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]
