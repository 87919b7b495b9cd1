"""Luxxon's resources, as one workspace is shown them."""

from dataclasses import dataclass

from proxy.devkit.simulators.luxxon.feed import Feed
from proxy.devkit.simulators.luxxon.market import Quote
from proxy.devkit.simulators.luxxon.schemas import Heartbeat, Settings
from proxy.devkit.simulators.luxxon.wire import PLAY_PATH, PUBLISH_PATH, Json, timestamp
from proxy.devkit.simulators.luxxon.workspaces import CONSUMER, Workspace

FEE_PERCENT = 10
NO_CHAIN = "Simulated: no chain was touched, and the hash and wallets are made up."


@dataclass(frozen=True)
class Views:
    reader: Workspace
    settings: Settings
    own_origin: str

    def session(self, feed: Feed) -> Json:
        live = feed.state == "LIVE"
        fields = {
            "id": feed.id,
            "consumerWorkspaceId": CONSUMER.id,
            "operatorWorkspaceId": feed.operator.id if feed.operator else None,
            "state": feed.state,
            "maxDurationSeconds": feed.order.max_duration_seconds,
            "waitTimeoutSeconds": feed.wait_seconds,
            "cleanSeconds": feed.clean_seconds,
            "ratePerSecondMicroUsdc": str(feed.rate),
            "holdMicroUsdc": str(feed.hold),
            "chargedMicroUsdc": str(feed.charge),
            "createdAt": timestamp(feed.created_at),
            "startedAt": timestamp(feed.started_at),
            "endedAt": timestamp(feed.ended_at),
            "requestedLat": feed.order.lat,
            "requestedLng": feed.order.lng,
            "settlementTxHash": self.settlement(feed).get("txHash"),
            "videoBackendRef": feed.video_ref,
            "authorized": False,
            "whepUrl": self.viewer_token(feed)["whepUrl"] if live else None,
        }
        if feed.operator is self.reader:
            fields["whipUrl"] = self.producer_token(feed)["whipUrl"] if live else None
        return fields

    def viewer_token(self, feed: Feed) -> Json:
        path = PLAY_PATH.format(key=feed.media_keys["play"])
        return {"videoBackendRef": feed.video_ref, "whepUrl": self._media_url(path)}

    def producer_token(self, feed: Feed) -> Json:
        path = PUBLISH_PATH.format(key=feed.media_keys["publish"])
        return {"videoBackendRef": feed.video_ref, "whipUrl": self._media_url(path)}

    def settlement(self, feed: Feed) -> Json:
        fields: Json = {"sessionId": feed.id, "state": "NOT_READY", "note": NO_CHAIN}
        if feed.is_open or feed.started_at is None or feed.operator is None:
            return fields
        fee = feed.charge * FEE_PERCENT // 100
        fields["state"] = self.settings.settlement
        fields["payload"] = {
            "sessionId": feed.id,
            "consumerWalletAddress": CONSUMER.wallet,
            "operatorWalletAddress": feed.operator.wallet,
            "chargeableSeconds": feed.clean_seconds,
            "ratePerSecondMicroUsdc": str(feed.rate),
            "toAmountMicroUsdc": str(feed.charge - fee),
            "feeAmountMicroUsdc": str(fee),
        }
        if self.settings.settlement != "PENDING":
            fields["txHash"] = feed.transaction
        if self.settings.settlement == "CONFIRMED":
            fields["confirmedAt"] = timestamp(feed.ended_at)
        return fields

    def quote(self, quote: Quote, seconds: int) -> Json:
        return {
            "quoteId": quote.id,
            "ratePerSecondMicroUsdc": str(quote.rate),
            "estimatedTotalMicroUsdc": str(quote.rate * seconds),
            "baseRatePerSecondMicroUsdc": str(quote.rate),
            "supplyFactor": 1,
            "demandFactor": 1,
            "corridorMultiplier": 1,
            "expiresAt": timestamp(quote.expires_at),
        }

    def workspace(self, location: Heartbeat) -> Json:
        return {
            "id": self.reader.id,
            "name": self.reader.name,
            "roles": ["CONSUMER", "SUPPLIER"] if self.reader is CONSUMER else ["SUPPLIER"],
            "walletAddress": self.reader.wallet,
            "lat": location.lat,
            "lng": location.lng,
        }

    def _media_url(self, path: str) -> str:
        return (self.settings.media_origin or self.own_origin.rstrip("/")) + path
