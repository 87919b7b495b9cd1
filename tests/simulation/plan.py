"""What a seed picks before a run begins, and the configuration that goes with it."""

import base64
from dataclasses import dataclass
from functools import lru_cache
from random import Random
from typing import NamedTuple

from proxy.config.schema import Config
from proxy.identity.keys import hash_key
from proxy.providers import SECTIONS

TENANT = "acme"
KEY, SPARE_KEY, ADMIN_KEY = "sk_main", "sk_spare", "sk_admin"
USERS = ("ada", "bob", "eve")
PRICES = (0.333, 1, 2.5)
LEASE_SECONDS = 15
CREATE_TIMEOUT_SECONDS = 5

_UPSTREAMS = {
    "decart": {"provider": "decart", "api_key": "provider-key"},
    "sdk": {"provider": "decart", "api_key": "provider-key"},
    "whip": {"provider": "whip"},
    "blind": {"provider": "whip", "trickle": False},
    "protoface": {"provider": "protoface", "api_key": "provider-key"},
    "luxxon": {"provider": "luxxon", "api_key": "provider-key"},
    "mirrorstage": {"provider": "mirrorstage"},
}
_POPULARITY = (4, 3, 2, 1, 1, 1, 1)
_MANNERS = ("polite", "silent", "impatient", "roaming", "twice", "late")
_FAULTS = (
    *("kill", "drain", "pause", "downtime", "clock_step"),
    *("store_down", "store_behind", "store_empty", "refusals", "cut_streams"),
)
# Each action, with the faults that are worst for it.
_ACTIONS = {
    "end": ("refusals", "refusals", "store_behind", "store_down", "kill", "pause"),
    "revoke": ("refusals", "store_behind", "store_empty", "store_down", "kill"),
    "remove_key": ("refusals", "kill", "pause"),
    "change_budget": ("downtime", "store_behind", "pause"),
    "reload": ("store_down", "drain"),
    "repair": ("store_empty", "store_down", "kill"),
}


class Settings(NamedTuple):
    """What the configuration file says. A reload may change it."""

    upstreams: tuple[str, ...]
    is_shared: bool
    storage_failure: str
    budget: int | None
    budget_is_per_user: bool
    max_seconds: int | None
    slots: int | None
    socket_seconds: int
    price: float | None = None
    round_up_seconds: int | None = None
    prepaid: str | None = None  # `tenant` or `user`.
    keys: tuple[str, ...] = (KEY, SPARE_KEY)
    has_fallbacks: bool = False

    @property
    def accounts(self):
        """Each upstream's name, and its kind. A second account has the kind of the first."""
        kinds = [name for name in self.upstreams if name in ("decart", "sdk")]
        spares = {f"{name}-spare": name for name in kinds if self.has_fallbacks}
        return {name: name for name in self.upstreams} | spares


class Visit(NamedTuple):
    upstream: str
    manner: str
    user: str | None  # None uses the tenant's key.
    key: str
    arrives: float
    stays: float
    cap: int | None


@dataclass
class Plan:
    settings: Settings
    replicas: int
    beat_seconds: float
    store_latency: float
    visits: list[Visit]
    faults: list[tuple[float, str]]
    actions: list[tuple[float, str]]

    @property
    def ingredients(self):
        """Its faults, actions, upstreams and manners, and the settings that are on, by name."""
        steps = {name for _, name in (*self.faults, *self.actions)}
        visits = {name for visit in self.visits for name in (visit.upstream, visit.manner)}
        settings = {name for name, value in self.settings._asdict().items() if value}
        return steps | visits | settings


def plan_for(seed):
    dice = Random(f"{seed} plan")
    replicas = dice.choice([1, 2, 2, 2, 3])
    upstreams = dice.choices(list(_UPSTREAMS), _POPULARITY, k=dice.choice([1, 1, 2]))
    settings = Settings(
        upstreams=tuple(sorted(set(upstreams))),
        is_shared=replicas > 1,
        storage_failure=dice.choice(["local", "local", "local", "refuse"]),
        budget=dice.choice([None, None, None, 15, 40, 150]),
        budget_is_per_user=dice.random() < 0.3,
        max_seconds=dice.choice([None, None, 20, 40]),
        slots=dice.choice([None, 2, 10]),
        socket_seconds=dice.choice([0, 0, 5, 600]),
        has_fallbacks=Random(f"{seed} fallbacks").random() < 0.35,
    )
    visits = [
        Visit(
            upstream=dice.choice(upstreams),
            manner=dice.choice(_MANNERS),
            user=dice.choice([*USERS, None]),
            key=dice.choice(settings.keys),
            arrives=dice.uniform(0.5, 8),
            stays=dice.uniform(*dice.choice([(0.5, 6), (6, 18), (LEASE_SECONDS, 30)])),
            cap=dice.choice([None, None, 10]),
        )
        for _ in range(dice.randint(2, 5))
    ]
    # Most faults fall close to a create, an end or one another, where the races are.
    moments = [one.arrives + one.stays * share for one in visits for share in (0, 0.5, 0.8, 1)]

    def schedule(kinds, count):
        kinds = dice.sample(kinds, dice.randint(1, 4))  # Each seed has its own mix.
        for _ in range(count):
            near = dice.choice(moments) + dice.choice([0.05, 1, 4]) * dice.uniform(-0.5, 1)
            moment = max(0.2, near) if dice.random() < 0.7 else dice.uniform(1, 25)
            moments.extend([moment] * 3)
            yield moment, dice.choice(kinds)

    actions = list(schedule(["end", "end", "revoke", *_ACTIONS], dice.choice([0, 1, 1, 2, 3])))
    faults = list(schedule(_FAULTS, dice.choice([0, 1, 1, 2, 2, 3, 4, 5])))
    for moment, action in actions if faults else ():
        for kind in dice.sample(_ACTIONS[action], dice.choice([0, 1, 1, 2])):
            faults.append((max(0.2, moment + dice.uniform(-0.9, 0.6)), kind))
    if not settings.budget and (shop := Random(f"{seed} credit")).random() < 0.4:
        settings = settings._replace(
            price=shop.choice(PRICES),
            round_up_seconds=shop.choice([None, None, 6]),
            prepaid=shop.choice(["tenant", "user"]),
        )
        actions.append((0.3, "open_balances"))
        for name in shop.choices(["top_up", "top_up", "change_price"], k=shop.randint(0, 3)):
            actions.append((max(0.4, shop.choice(moments) + shop.uniform(-1, 1)), name))
    return Plan(
        settings=settings,
        replicas=replicas,
        beat_seconds=0.25 if dice.random() < 0.1 else 0.75,
        store_latency=dice.choice([0, 0, 0.002, 0.05]),
        visits=visits,
        actions=sorted(actions),
        faults=sorted(faults),
    )


@lru_cache(1024)
def configuration(settings):
    budget = settings.budget and {"budget": {"seconds": settings.budget, "per": "month"}}
    limits = {
        **(({"per_user": budget} if settings.budget_is_per_user else budget) if budget else {}),
        **({"max_session_seconds": settings.max_seconds} if settings.max_seconds else {}),
        **({"concurrent_sessions": settings.slots} if settings.slots else {}),
    }
    if settings.prepaid:
        prepaid = {"prepaid": True}
        per_user = {"per_user": limits.get("per_user", {}) | prepaid}
        limits |= prepaid if settings.prepaid == "tenant" else per_user
    pricing = {"default": settings.price, "round_up_seconds": settings.round_up_seconds}
    document = {
        "secrets": ["a secret that only the simulation uses"],
        "storage": "redis://store.test" if settings.is_shared else "sqlite:///store.db",
        "storage_failure": settings.storage_failure,
        "shutdown_socket_seconds": settings.socket_seconds,
        "log": {"level": "warning"},
        "admin_port": 8081,
        "admin_keys": [hash_key(ADMIN_KEY)],
        "webhooks": [
            {
                "url": "https://billing.test",
                "secret": f"whsec_{base64.b64encode(bytes(32)).decode()}",
            }
        ],
        "upstreams": {
            name: {
                **_UPSTREAMS[kind],
                "mount": f"/{name}" if name == kind else None,
                "fallbacks": [f"{name}-spare"] * (f"{name}-spare" in settings.accounts),
                "base_url": f"https://{name}.test",
                "lease_seconds": LEASE_SECONDS,
                "pricing": pricing if settings.price else None,
                "timeout_seconds": 3,
                "create_timeout_seconds": CREATE_TIMEOUT_SECONDS,
            }
            for name, kind in settings.accounts.items()
        },
        "tenants": {
            TENANT: {
                "api_keys": [hash_key(key) for key in settings.keys],
                "streams": {"publish": ["*"]},
                "limits": limits,
            }
        },
    }
    return Config.model_validate(document, context=SECTIONS)
