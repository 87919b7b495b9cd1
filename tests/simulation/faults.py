"""What goes wrong. Each fault lasts as long as its function runs."""

import asyncio

from tests.simulation.machine import now
from tests.simulation.operations import probe

_REFUSALS = (401, 403, 429, 500, 502, 503, "silent", "unreachable", "replies lost")


def _some_replica(world, dice):
    able = [one for one in world.living if one.is_ready and not one.is_frozen]
    return dice.choice(able) if able else None


async def _replace(world, fault, replica, seconds):
    await asyncio.sleep(seconds)
    await world.start_replica(replica.host)
    fault.end = now()
    for withdrawal in world.withdrawals:
        await probe(world, withdrawal)


async def kill(world, dice):
    if replica := _some_replica(world, dice):
        fault = world.fault("kill", replica)
        replica.kill()
        await _replace(world, fault, replica, dice.choice([0.5, 3, 10]))


async def drain(world, dice):
    """SIGTERM, and SIGKILL if that takes too long."""
    if replica := _some_replica(world, dice):
        fault = world.fault("drain", replica)
        stopping = asyncio.create_task(replica.stop())
        await asyncio.wait([stopping], timeout=dice.choice([0.3, 4, 25, 25]))
        if not stopping.done():
            world.fault("kill", replica, seconds=0)
            replica.kill()
        await stopping
        await _replace(world, fault, replica, dice.choice([0, 2]))


async def pause(world, dice):
    if replica := _some_replica(world, dice):
        seconds = dice.choice([1, 4, 7, 15]) * dice.uniform(0.8, 1.2)
        world.fault("pause", replica, seconds=seconds)
        replica.freeze()
        await asyncio.sleep(seconds)
        if replica.died is None:
            replica.thaw()


async def downtime(world, dice):
    """Every replica is down. Rarely that repeats each day for over a week."""
    is_daily = dice.random() < 0.04
    for _ in range(9 if is_daily else 1):
        replicas = [replica for replica in world.living if not replica.is_stopping]
        seconds = 23 * 3600 if is_daily else dice.choice([20, 60, 600, 7200])
        if len(replicas) < len(world.hosts) or world.faults_between(now(), now(), "downtime"):
            return
        fault = world.fault("downtime")
        for replica in replicas:
            world.fault("kill", replica, seconds=0)
            replica.kill()
        await asyncio.gather(*(_replace(world, fault, replica, seconds) for replica in replicas))
        await asyncio.sleep(4 if is_daily else 0)


async def clock_step(world, dice):
    """On every host of the deployment. The providers keep the right time."""
    seconds = dice.choice([-3600, -20, 20, 3600])
    world.fault("clock step", how=seconds, seconds=0)
    for host in dict.fromkeys([*world.hosts, world.store_host]):
        host.clock_error += seconds


async def store_down(world, dice):
    is_shared = world.settings.is_shared
    target = _some_replica(world, dice) if is_shared and dice.random() < 0.4 else None
    how = dice.choice(["refused", "silent", "replies lost"]) if is_shared else "disk full"
    seconds = dice.choice([0.3, 2, 7, 14]) * dice.uniform(0.8, 1.2)
    world.fault("store down", target, how, seconds)
    await asyncio.sleep(seconds)


async def store_behind(world, dice):
    snapshot, taken = world.database.snapshot(), now()
    world.note("a snapshot of the store is taken")
    await asyncio.sleep(dice.choice([0.1, 1, 1, 4, 12]))
    await _lose_data(world, dice, snapshot, taken)


async def store_empty(world, dice):
    await _lose_data(world, dice, world.database.when_empty, 0)


async def _lose_data(world, dice, snapshot, taken):
    """Redis may be back before anyone notices. A file goes back only with a power cut."""
    if not world.settings.is_shared and not _some_replica(world, dice):
        return
    world.fault("store lost", how=round(taken, 3), seconds=0)
    world.database.restore(snapshot)
    if not world.settings.is_shared:
        await kill(world, dice)
    elif dice.random() < 0.4:
        seconds = dice.uniform(0.2, 3)
        world.fault("store down", None, "refused", seconds)
        await asyncio.sleep(seconds)


async def refusals(world, dice):
    internet = world.internet
    server = dice.choice([*internet.providers.values()] * 3 + [internet.receiver])
    how = dice.choice(_REFUSALS)
    # A Decart session without a cap of the tenant's could be waited for for an hour.
    may_last = server.name != "billing" and (server.name != "decart" or world.settings.max_seconds)
    if may_last and dice.random() < 0.2:
        world.fault("refusals", server, how)
    else:
        seconds = dice.choice([1, 5, 12])
        world.fault("refusals", server, how, seconds)
        await asyncio.sleep(seconds)


async def cut_streams(world, dice):
    provider = dice.choice(list(world.internet.providers.values()))
    world.fault("streams cut", provider, seconds=0)
    provider.cut_streams()
