"""What the simulator accepts: the provider's bodies and queries, and its own settings."""

import json
import math
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, field_validator

from proxy.devkit.simulators.protoface.wire import ApiError

Status = Literal[
    "created", "queued", "starting", "running", "ending", "ended", "failed", "canceled"
]
Text = Annotated[str, Field(min_length=1)]
Seconds = Annotated[float, Field(ge=0, le=86400)]

MAX_METADATA_BYTES = 8192


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Settings(Strict):
    """The limits default to far more than any real plan's, so that they bite only when set."""

    credits: int | None = Field(default=None, ge=0)
    concurrent_sessions: int = Field(default=1000, ge=0)
    creates_per_minute: int = Field(default=6000, ge=1)
    max_duration_seconds: int = Field(default=3600, ge=1, le=3600)
    at_capacity: bool = False
    startup_seconds: Seconds = 0.3
    ending_seconds: Seconds = 0.2
    initial_status: Literal["created", "queued"] = "queued"
    worker_token: Literal["redacted", "absent"] = "redacted"
    newer_fields: bool = True
    platform_status: Literal["operational", "degraded", "outage"] = "operational"


class SessionChange(Strict):
    status: Status | None = None
    billable_seconds: int | None = Field(None, ge=0)


class LiveKitTransport(Strict):
    type: Literal["livekit"]
    url: Text
    room_name: Text
    worker_token: Text
    worker_identity: str | None = "protoface-worker"
    audio_source: Literal["data_stream", "track"] | None = "data_stream"
    subscribe_to_identity: str | None = None
    synthetic_audio_if_no_input: bool | None = False


class SessionOptions(Strict):
    avatar_id: Text
    quality: Literal["mock", "lite", "standard", "pro"] | None = None
    max_duration_seconds: int | None = Field(None, ge=1, le=3600)
    idle_timeout_seconds: int | None = Field(None, ge=1, le=600)
    metadata: dict[str, Any] | None = None

    @field_validator("metadata")
    @classmethod
    def _check_metadata(cls, metadata: dict[str, Any] | None) -> dict[str, Any] | None:
        for key, value in (metadata or {}).items():
            if key.startswith("_avatar."):
                raise ValueError(f"{key} is reserved by Protoface")
            if isinstance(value, dict | list) or (
                isinstance(value, float) and not math.isfinite(value)
            ):
                raise ValueError(f"{key} must be a string, number, boolean or null")
        size = len(json.dumps(metadata, separators=(",", ":"), ensure_ascii=False).encode())
        if size > MAX_METADATA_BYTES:
            raise ValueError(f"{size} bytes is more than {MAX_METADATA_BYTES}")
        return metadata


class CreateSession(SessionOptions):
    transport: LiveKitTransport

    @field_validator("transport", mode="before")
    @classmethod
    def _check_type(cls, transport: object) -> object:
        """These two mistakes have codes of their own, and are 400 where others are 422."""
        if isinstance(transport, dict) and transport.get("type") != "livekit":
            code = "transport.unsupported" if "type" in transport else "transport.type.missing"
            message = "Protoface needs transport.type to be livekit."
            raise ApiError(400, code, message, param="transport.type")
        return transport


class CreatePipecatSession(SessionOptions):
    relay_mode: Literal["websocket"] = "websocket"


class PageQuery(BaseModel):
    limit: int = Field(20, ge=1, le=100)
    starting_after: str | None = None


class SessionQuery(PageQuery):
    avatar_id: str | None = None
    created_after: AwareDatetime | None = None
    created_before: AwareDatetime | None = None


class AvatarQuery(PageQuery):
    q: str = ""
    scope: Literal["all", "platform", "org"] = "all"
