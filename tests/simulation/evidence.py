"""What the checkers look at: the store, the logs and the receiver, beside what really happened."""

import hashlib
import math
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

from proxy.store.interface import DEAD_AFTER_SECONDS
from tests.simulation.machine import now

_TEDIOUS = {
    *("time", "level", "v", "tenant", "user", "upstream", "model", "session", "started", "ended"),
    *(
        "request_id",
        "method",
        "client",
        "duration_ms",
        "upstream_ms",
        "period",
        "resets_at",
        "live",
    ),
}


class Violation(NamedTuple):
    session: Any  # The provider's, if it is about one.
    text: str


@dataclass
class Record:
    """One session, as each party has it."""

    session: Any
    fingerprint: str
    live: Any
    stored: Any
    logged: Any
    lines: list = field(default_factory=list)
    events: list = field(default_factory=list)  # Its ends and corrections.

    @property
    def closings(self):
        return [line for line in self.lines if line.fields["phase"] in ("ended", "billed")]


def fingerprint_of(world, session):
    """None until the proxy has logged the session."""
    own = hashlib.sha256(f"{session.provider.account}\n{session.tag}".encode()).hexdigest()[:20]
    for line in world.log:
        fields = line.fields
        # Where the proxy makes up a session's id, its model has the tag.
        is_tagged = (fields.get("model") or "").removeprefix("publish:") == session.tag
        if fields["event"] == "usage" and (is_tagged or fields["session"] == own):
            return fields["session"]
    return None


class Evidence:
    """As it stands at one moment."""

    def __init__(self, world, exemptions: Counter):
        self.world, self.database = world, world.database
        self._exemptions = exemptions
        self.beat = world.plan.beat_seconds

    def exempt(self, name, session=None):
        """Counts a case in which a rule cannot hold."""
        self._exemptions[name, session and session.tag] = 1

    @cached_property
    def records(self):
        """Of the sessions that are in the logs."""
        world, totals, records = self.world, self.world.totals, {}
        lines = [line for line in world.log if line.fields["event"] == "usage"]
        for session in world.sessions:
            if name := fingerprint_of(world, session):
                entry, logged = self.database.ask("find", name), totals.sessions[name]
                outcome = logged.outcome() if logged.has_ended else None
                records[name] = Record(session, name, entry.live, entry.closed, outcome)
        for line in lines:
            records[line.fields["session"]].lines.append(line)
        for event in self.events("session.ended", "session.corrected"):
            if record := records.get(event.data["session"]):
                record.events.append(event)
        return list(records.values())

    def record_of(self, session):
        return next((record for record in self.records if record.session is session), None)

    def reasons_of(self, record):
        """As logged at its end, and not when a store that had lost it closed it again."""
        lines = record.closings
        return {line.fields["reason"] for line in lines if line.at < lines[0].at + 3}

    def events(self, *types):
        return [one for one in self.world.internet.receiver.events.values() if one.type in types]

    def settings_between(self, start, end):
        history = self.world.history
        untils = [moment for moment, _ in history[1:]] + [math.inf]
        spans = zip(history, untils, strict=True)
        return [settings for (since, settings), until in spans if since <= end and start <= until]

    def disturbances(self, start, end, provider=None):
        """The faults that may delay the proxy's work, for a session of this provider."""
        return [
            fault
            for fault in self.world.faults_between(start, end)
            if fault.kind not in ("clock step", "revoking")
            and (fault.kind not in ("refusals", "streams cut") or fault.target is provider)
        ]

    def after_quiet(self, start, seconds, provider=None):
        """The first moment by which nothing has gone wrong for so long, counted from `start`."""
        while start < math.inf and (faults := self.disturbances(start, start + seconds, provider)):
            start = max(fault.end for fault in faults) + 0.001
        return start + seconds

    def could_not_save(self, replica, moment):
        """Whether what a replica learnt then may have died with it, and be in no store."""
        if replica.died is None:
            return False
        saved = [beat for beat in replica.beats if beat > moment]
        losses = self.world.faults_between(moment, math.inf, "store lost")
        # It takes a beat to notice a loss, and another to write back.
        for loss in losses:
            if loss.how <= (saved[2] if len(saved) > 2 else math.inf):
                saved = [beat for beat in saved if beat > loss.start]
        return len(saved) < 3

    def known_since(self, record):
        """A session that was lost with the store and its replica waits for the repair."""
        world, session = self.world, record.session
        for death in world.faults_between(session.created, math.inf, "kill", "drain"):
            if self.could_not_save(death.target, max(session.told, death.target.born)):
                self.exempt("a live session was lost with its replica and the store", session)
                return max(world.repairs, default=math.inf)
        return 0

    def is_misdated(self, record):
        """Whether a replica had to take a session's age from a date that a clock step had spoilt.

        Monotonic clocks are not shared, so a session passes between processes by its dates. The
        replica that follows it writes them anew after a step, if it can, within two heartbeats.
        """
        session, world = record.session, self.world
        closed = record.closings[-1].at if record.closings else now()
        for step in world.faults_between(session.created - 1, closed, "clock step"):
            rewritten = step.start + 2 * self.beat + 0.5
            visits = [at for at, replica in session.visitor.calls if replica is not session.creator]
            has_moved = any(step.start - 1 < at < rewritten for at in visits)
            is_lost = world.faults_between(session.created, closed, "store lost", "store down")
            if has_moved or is_lost or self.disturbances(step.start - 7, rewritten):
                self.exempt("a session changed hands by a date from before a clock step", session)
                return True
        return False

    def was_cut_off(self, replica, start, end):
        """Whether it went without the store for so long that the others took it for dead."""
        beats = [start, *(beat for beat in replica.beats if start < beat < end), min(end, now())]
        gaps = (later - sooner for sooner, later in pairwise(beats))
        return max(gaps) > DEAD_AFTER_SECONDS - self.beat

    def story(self, session):
        """The faults, and all that concerns one session, or every session."""
        world = self.world
        tags = {fingerprint_of(world, one): one.tag for one in world.sessions} | {None: None}
        entries = list(world.story)
        for at, replica, fields in world.log:
            entries.append(
                (at, tags.get(fields.get("session")), f"{replica.name} logs {_brief(fields)}")
            )
        for at, _, kind, data in world.internet.receiver.events.values():
            entries.append(
                (at, tags.get(data.get("session")), f"the receiver gets {kind} {_brief(data)}")
            )
        plan = world.plan
        timing = f"beat={plan.beat_seconds} store_latency={plan.store_latency}"
        lines = [f"{timing} {_brief(plan.settings._asdict())}"]
        for at, tag, text in sorted(entries, key=lambda entry: entry[0]):
            if not session or tag in (None, session.tag):
                lines.append(f"{at:10.3f} {tag or '':9} {text}")
        return "\n".join(lines)


def _brief(fields):
    return " ".join(
        str(value) if name in ("event", "phase") else f"{name}={value}"
        for name, value in fields.items()
        if value is not None and name not in _TEDIOUS
    )
