"""No fault makes the proxy fail in itself."""

from tests.simulation.evidence import Violation

_OWN_FAILURES = ("internal_error", "webhook_sender_failed")


def nothing_crashes(evidence):
    for crash in evidence.world.crashes:
        yield Violation(None, crash)
    for line in evidence.world.log:
        if line.fields["event"] in _OWN_FAILURES or line.fields.get("error") in _OWN_FAILURES:
            yield Violation(None, f"{line.replica.name} has logged {line.fields}")


def logs_can_be_read(evidence):
    for fields in evidence.world.unreadable:
        yield Violation(None, f"`usage` cannot read {fields}")
