"""What the operator and the tenant's backend do."""

import asyncio
import math
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple

from proxy.cli import load_usage
from proxy.errors import UsageError
from tests.simulation.clients import Visitor, create_call
from tests.simulation.evidence import fingerprint_of
from tests.simulation.machine import now
from tests.simulation.plan import ADMIN_KEY, KEY, PRICES, SPARE_KEY, TENANT, USERS, configuration
from tests.simulation.replicas import Program, request

DAYS = {"from": "2026-06-01", "to": "2026-06-30"}


class Order(NamedTuple):
    at: float
    session: Any
    why: str
    status: int
    withdrawal: Any = None


class Withdrawal(NamedTuple):
    """A revocation, or the removal of a key."""

    asked: float
    at: float
    replica: Any  # None for a key.
    subject: str | None  # How its subject starts in the store.
    covers: Any  # Tells of a visitor whether its credential is meant.


class Probe(NamedTuple):
    """A create with a credential that has been withdrawn."""

    at: float
    replica: Any
    visitor: Visitor
    withdrawal: Withdrawal


@dataclass
class Grant:
    user: str | None
    credits: int
    asked: float
    answered: float = math.inf  # With 200.


async def end(world, dice):
    running = [one for one in world.sessions if not one.is_over and fingerprint_of(world, one)]
    if running and (replica := world.route()):
        session = dice.choice(running)
        api, key = dice.choice([("tenant", KEY), ("admin", ADMIN_KEY)])
        # From now on, as the client must not end it while the reply is on its way.
        world.orders.append(order := Order(now(), session, "end", 0))
        url = f"/v1/{api}/sessions/{fingerprint_of(world, session)}"
        reply = await request(replica, "DELETE", url, key)
        world.note(f"the {api} has asked {replica.name} to end it: {reply.status}", session.tag)
        world.orders[world.orders.index(order)] = order._replace(status=reply.status)


async def revoke(world, dice):
    holders = [one for one in world.visitors if one.visit.user and one.issued]
    if not holders or not (replica := world.route()):
        return
    holder, asked = dice.choice(holders), now()
    if dice.random() < 0.5:
        body, subject = {"token": holder.credential}, "token:"

        def covers(visitor):
            return visitor.credential == holder.credential
    else:
        body, subject = {"user": holder.visit.user}, f"user:{holder.visit.user}"

        def covers(visitor):
            return visitor.visit.user == holder.visit.user and (visitor.issued or now()) < asked

    attempt = world.fault("revoking", how=holder.visit.user)
    reply = await request(replica, "POST", "/v1/tenant/revocations", KEY, body)
    attempt.end = now()
    what = f"the {next(iter(body))} of {holder.tag}"
    world.note(f"the tenant has asked {replica.name} to revoke {what}: {reply.status}")
    if reply.is_success:
        await _withdrawn(world, dice, Withdrawal(asked, now(), replica, subject, covers), "revoked")


async def remove_key(world, dice):
    if SPARE_KEY in world.settings.keys:
        _change_file(world, keys=(KEY,))
        withdrawal = Withdrawal(now(), now(), None, None, lambda one: one.visit.key == SPARE_KEY)
        await _withdrawn(world, dice, withdrawal, "key removed")


async def _withdrawn(world, dice, withdrawal, why):
    world.withdrawals.append(withdrawal)
    for visitor in filter(withdrawal.covers, world.visitors):
        if visitor.session and not visitor.session.is_over:
            world.orders.append(Order(now(), visitor.session, why, 202, withdrawal))
    for _ in range(2):
        await asyncio.sleep(dice.uniform(1, 6))
        await probe(world, withdrawal)


async def probe(world, withdrawal):
    holders = [one for one in world.visitors if one.issued and withdrawal.covers(one)]
    for replica in world.living if holders else ():
        if replica.is_ready and not replica.is_frozen:
            visitor = Visitor(world, holders[0].visit)
            visitor.credential, visitor.issued = holders[0].credential, holders[0].issued
            visitor.let_go = now()
            world.probes.append(Probe(now(), replica, visitor, withdrawal))
            world.note(
                f"the credential of {holders[0].tag} is tried at {replica.name}", visitor.tag
            )
            call = create_call(replica, visitor.visit.upstream, visitor.tag, visitor.credential)
            visitor.reply = await call.reply(1)
            if visitor.session:
                visitor.session.viewer_left()


async def change_budget(world, dice):
    _change_file(world, budget=dice.choice([12, 25, 60, 100_000]))


async def open_balances(world, dice):
    users = [None] if world.settings.prepaid == "tenant" else USERS
    await asyncio.gather(*(_grant(world, user, dice.choice([15, 40, 150])) for user in users))


async def top_up(world, dice):
    user = None if world.settings.prepaid == "tenant" else dice.choice(USERS)
    await _grant(world, user, dice.choice([5, 30]))


async def _grant(world, user, credits):
    """It is sent to two replicas at once, as a payment's webhook may be."""
    world.grants.append(grant := Grant(user, credits, now()))
    body = {"tenant": TENANT, "user": user, "credits": credits, "id": f"pay-{len(world.grants)}"}

    async def send(replica):
        reply = await request(replica, "POST", "/v1/admin/credits", ADMIN_KEY, body)
        world.note(f"the operator has granted {credits} to {user}: {reply.status}")
        if reply.is_success:
            grant.answered = min(grant.answered, now())

    await asyncio.gather(send(world.route()), send(world.route()))


async def change_price(world, dice):
    _change_file(world, price=dice.choice(PRICES))


async def reload(world, dice):
    _change_file(world)


def _change_file(world, **changes):
    world.note(f"the operator reloads the file {changes or ''}")
    world.history.append((now(), world.settings._replace(**changes)))
    for replica in world.living:
        replica.reload()


async def repair(world, dice=None):
    """`load-usage` with every replica's log, and then a resend."""
    if not world.settings.is_shared:  # The file is held by `serve`.
        if not (replica := world.route()) or replica.is_frozen:
            return
        fault = world.fault("drain", replica)
        stopping = asyncio.create_task(replica.stop())
        if (await asyncio.wait([stopping], timeout=25))[1]:
            world.fault("kill", replica, seconds=0)
            replica.kill()
    command = Program(world, "load-usage", world.hosts[0])
    world.repairs.append(now())
    world.is_repair_unfinished, has_loaded = True, False
    try:
        results = await command.spawn(
            load_usage._load(configuration(world.settings), deepcopy(world.totals))
        )
        has_loaded = True
        world.note(f"the operator has loaded the logs: {dict(results)}")
    except UsageError as error:
        world.note(f"load-usage has failed: {error}")
    if not world.settings.is_shared:
        await world.start_replica(replica.host)
        fault.end = now()
    reply = await request(world.route(), "POST", "/v1/admin/webhooks/resend", ADMIN_KEY, DAYS)
    world.note(f"the operator has asked for a resend: {reply.status}")
    world.is_repair_unfinished = not (has_loaded and reply.is_success)
