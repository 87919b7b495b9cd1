"""Which ends of a socket allow its client to resume. These are pure functions, like the rules.

An SDK connects again with the token that it first had, which has usually expired by then. That is
allowed only where the proxy itself has cut a session that nobody wanted to end.
"""

from proxy.sessions import actions as do
from proxy.sessions import events as on
from proxy.sessions.state import Creating, Live, Now, State


def after(before: State, state: State, event: on.Event, now: Now) -> list[do.Action]:
    """`before` is the state in which the event found the session."""
    if state.policy.source not in ("socket", "remote socket") or not before.is_followed:
        return []
    is_wanted = isinstance(before.phase, Creating | Live) and not state.reason
    match event:
        case on.ClientLeft(is_cut=True) if is_wanted:
            return [do.AllowResume(now.wall)]
        case on.SocketLost(_, last_beat) if is_wanted and last_beat:
            return [do.AllowResume(max(last_beat, now.date(state.begun)))]
        case on.ClientLeft() if isinstance(before.phase, Live):
            # If this replica dies before the figure comes, another takes the session for cut.
            return [do.DenyResume()]
        case on.EndOrdered():  # It may have been cut a moment ago.
            return [do.DenyResume()]
    return []
