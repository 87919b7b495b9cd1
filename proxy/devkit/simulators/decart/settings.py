"""How the simulator behaves. A session keeps the settings that it was made under."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from proxy.devkit.media import Json
from proxy.devkit.simulators.decart.wire import Body

DAY = 86_400


class Settings(Body):
    model_config = ConfigDict(extra="forbid")

    credits: bool = True
    available: bool = True
    full: bool = False  # Of sockets, as are the next two.
    queue_seconds: float = Field(default=0, ge=0, le=DAY)
    always_closes_normally: bool = False
    tick_seconds: float = Field(default=1, ge=0.01, le=DAY)
    inactivity_seconds: float = Field(default=60, gt=0, le=DAY)
    max_session_seconds: float = Field(default=3600, gt=0, le=DAY)
    ice_servers: list[Json] = Field(default_factory=list)

    # Decart documents none of the following, so every plausible reading can be chosen.
    second_subscriber: Literal["copied", "shared", "replaces", "refused"] = "copied"
    after_end: Annotated[Literal["documented", "200", "404", "410"], BeforeValidator(str)] = (
        "documented"
    )
    queues_events: bool = True
    fresh_token_voids_old: bool = False
    token_starts_one_session: bool = False
    event_ids: bool = True
    ends_when_room_empties: bool = True
