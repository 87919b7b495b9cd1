"""Who may call what. The operator has all that a tenant has, over any tenant."""

from dataclasses import replace
from typing import NamedTuple

from proxy.admin import credits, deployment, revocations, sessions, tenants, usage
from proxy.admin.operations import Operation


class Audience(NamedTuple):
    name: str
    operations: list[Operation]

    @property
    def prefix(self) -> str:
        return f"/v1/{self.name}"


_SHARED = [
    sessions.LIST,
    sessions.SHOW,
    sessions.END,
    usage.TOTALS,
    revocations.REVOKE,
    credits.TOP_UP,
    credits.BALANCE,
]

TENANT = Audience("tenant", _SHARED)
OPERATOR = Audience(
    "admin",
    [
        *(
            replace(one, query=("tenant", *one.query), body=one.body and ("tenant", *one.body))
            for one in _SHARED
        ),
        *tenants.OPERATIONS,
        deployment.STATUS,
        deployment.RESEND,
    ],
)
