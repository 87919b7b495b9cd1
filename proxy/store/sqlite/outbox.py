"""Webhooks that wait to be delivered."""

import time
from collections.abc import Sequence

from proxy.store import interface
from proxy.store.archive import ONCE
from proxy.store.records import Delivery, Message, Outbox
from proxy.store.sqlite.slots import Slots
from proxy.store.sqlite.steps import step


class Outboxes(Slots):
    @step
    def post(self, messages: Sequence[Message], once: str | None = None) -> bool:
        if once is not None:
            if self._note(ONCE + once) is not None:
                return False
            self._set_note(ONCE + once, "", interface.ONCE_SECONDS)
        self._post(messages)
        return True

    @step
    def due(self, receiver: str, most: int, hold_seconds: float) -> list[Delivery]:
        now = time.time()
        # After a step back of the clock, these would wait for as long as the step.
        statement = "UPDATE messages SET posted = ?, due = ? WHERE receiver = ? AND posted > ?"
        self._run(statement, now, now, receiver, now + 1)
        query = (
            "SELECT rowid, id, body, posted, attempts FROM messages"
            " WHERE receiver = ? AND due <= ? ORDER BY due LIMIT ?"
        )
        deliveries = []
        for row, name, body, posted, attempts in self._run(query, receiver, now, most).fetchall():
            self._run("UPDATE messages SET due = ? WHERE rowid = ?", now + hold_seconds, row)
            deliveries.append(Delivery(Message(receiver, name, body), posted, attempts))
        return deliveries

    @step
    def postpone(self, message: Message, seconds: float) -> None:
        self._run(
            "UPDATE messages SET attempts = attempts + 1, due = ? WHERE receiver = ? AND id = ?",
            time.time() + seconds,
            *message[:2],
        )

    @step
    def discard(self, message: Message) -> None:
        self._discard(message)

    @step
    def outbox(self, receiver: str) -> Outbox:
        counts = self._row("SELECT waiting, dropped FROM outboxes WHERE receiver = ?", receiver)
        waiting, dropped = counts or (0, 0)
        oldest = self._value("SELECT min(posted) FROM messages WHERE receiver = ?", receiver)
        return Outbox(waiting, oldest, dropped)

    def _discard(self, message: Message) -> None:
        self._run("DELETE FROM messages WHERE receiver = ? AND id = ?", *message[:2])

    def _post(self, messages: Sequence[Message]) -> None:
        now = time.time()
        for message in messages:
            receiver = message.receiver
            self._run(
                "INSERT OR IGNORE INTO messages VALUES (?, ?, ?, ?, 0, ?)", *message, now, now
            )
            waiting = self._value("SELECT waiting FROM outboxes WHERE receiver = ?", receiver)
            if waiting > interface.OUTBOX_MESSAGES:
                oldest = "SELECT rowid FROM messages WHERE receiver = ? ORDER BY posted LIMIT 1"
                self._run(f"DELETE FROM messages WHERE rowid = ({oldest})", receiver)
                self._run("UPDATE outboxes SET dropped = dropped + 1 WHERE receiver = ?", receiver)

    def _sweep_outboxes(self, now: float) -> None:
        stale = "receiver IN (SELECT receiver FROM outboxes) AND posted <= ?"
        self._sweep("messages", "rowid", stale, now - interface.OUTBOX_SECONDS)
