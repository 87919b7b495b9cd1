"""Simulated providers. They carry no media, and keep their own accounts of what really ran."""

from tests.simulation.providers.decart import Decart
from tests.simulation.providers.polled import Luxxon, MirrorStage, Protoface, Whip
from tests.simulation.providers.sdk import DecartSockets

PROVIDERS = {
    "decart": Decart,
    "sdk": DecartSockets,
    "whip": Whip,
    "blind": Whip,
    "protoface": Protoface,
    "luxxon": Luxxon,
    "mirrorstage": MirrorStage,
}
