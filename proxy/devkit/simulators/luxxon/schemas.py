"""What callers and controls may send."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

from proxy.devkit.simulators.whip.settings import EdgeSettings

DAY = 86_400
Duration = Annotated[int, Field(ge=1, le=DAY)]


class Input(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel, strict=True, extra="allow", allow_inf_nan=False
    )


class Place(Input):
    lat: float = Field(ge=-90, le=90)
    lng: float = Field(ge=-180, le=180)


class Order(Place):
    max_duration_seconds: Duration
    wait_timeout_seconds: int = 300
    quote_id: str | None = None
    workspace_id: str | None = None


class QuoteQuery(Place):
    duration_seconds: Duration


class Acceptance(Input):
    operator_workspace_id: str | None = None


class Heartbeat(Place):
    accuracy_meters: float = Field(ge=0)
    sequence: int = Field(ge=0)
    session_id: str | None = None
    speed_mps: float | None = Field(default=None, ge=0)


class Skip(BaseModel):
    model_config = ConfigDict(extra="forbid")

    seconds: float = Field(ge=0, le=DAY)


class Settings(EdgeSettings):
    """Money is in micro-USDC."""

    deposit: int = Field(default=1_000_000_000_000, ge=0)
    rate: int = Field(default=1000, ge=0)
    operator_online: bool = True
    both_roles: bool = False
    settlement: Literal["PENDING", "SUBMITTED", "CONFIRMED"] = "CONFIRMED"
    media_origin: str | None = Field(default=None, pattern=r"^https?://[^/\s]+$")
