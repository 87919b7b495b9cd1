"""A second account: nothing is paid for twice, and the records name the account that has paid."""

from tests.simulation.evidence import Violation
from tests.simulation.plan import CREATE_TIMEOUT_SECONDS


def never_pays_twice(evidence):
    first = {}
    for session in evidence.world.sessions:
        earlier = first.setdefault(session.tag, session)
        # Later on, the operator tries withdrawn credentials under the same tag.
        if earlier is not session and session.created < earlier.created + CREATE_TIMEOUT_SECONDS:
            accounts = f"{earlier.provider.account} and {session.provider.account}"
            yield Violation(session, f"one create has made sessions at {accounts}")


def records_name_the_account(evidence):
    for record in evidence.records:
        named = {line.fields["upstream"] for line in record.lines}
        if named != {record.session.provider.account}:
            yield Violation(record.session, f"it is recorded under {sorted(named)}")
