"""For whom this replica reads a session's events. Whether the session lives is no concern here.

The store grants a session to one replica: the last that has a client, or else the one that has it
already. The proxy's own stream never stays open beside a client's, here or on another replica.
"""

from enum import Enum, auto


class Reading(Enum):
    NOBODY = auto()
    CLAIMING = auto()  # The proxy wants to read, and is asking the store whether it may.
    PROXY = auto()
    CLIENT = auto()


class On(Enum):
    WANTED = auto()  # The session's rules want its events read.
    CLIENT_CAME = auto()
    CLIENTS_LEFT = auto()
    GRANTED = auto()
    REFUSED = auto()
    UNANSWERED = auto()  # The store is down, and its first client may be on another replica.
    ASKED_TO_YIELD = auto()  # By a replica that has opened its own stream.
    STORE_BEHIND = auto()
    STREAM_CLOSED = auto()


class Do(Enum):
    CLAIM = auto()
    CLAIM_SOON = auto()  # A client that closes its stream usually ends the session next.
    CLAIM_FOR_CLIENT = auto()
    OPEN = auto()
    CLOSE = auto()
    SAVE_BACKLOG = auto()  # In case this replica is killed.
    HAND_OVER = auto()  # Leaves the backlog for the next reader.
    LET_GO = auto()  # Tells the session's rules that another replica has it.


NOBODY, CLAIMING, PROXY, CLIENT = Reading

TRANSITIONS: dict[tuple[Reading, On], tuple[Reading, list[Do]]] = {
    (NOBODY, On.WANTED): (CLAIMING, [Do.CLAIM]),
    (NOBODY, On.CLIENT_CAME): (CLIENT, []),
    (NOBODY, On.CLIENTS_LEFT): (NOBODY, [Do.CLAIM_SOON]),
    (NOBODY, On.REFUSED): (NOBODY, [Do.HAND_OVER, Do.LET_GO]),
    (NOBODY, On.ASKED_TO_YIELD): (NOBODY, [Do.HAND_OVER, Do.CLAIM]),
    #
    (CLAIMING, On.GRANTED): (PROXY, [Do.SAVE_BACKLOG, Do.OPEN]),
    (CLAIMING, On.REFUSED): (NOBODY, [Do.HAND_OVER, Do.LET_GO]),
    (CLAIMING, On.UNANSWERED): (CLAIMING, [Do.CLAIM_SOON]),
    (CLAIMING, On.CLIENT_CAME): (CLIENT, []),
    (CLAIMING, On.ASKED_TO_YIELD): (CLAIMING, [Do.HAND_OVER]),
    #
    (PROXY, On.CLIENT_CAME): (CLIENT, []),
    (PROXY, On.GRANTED): (PROXY, [Do.SAVE_BACKLOG]),
    (PROXY, On.REFUSED): (NOBODY, [Do.CLOSE, Do.HAND_OVER, Do.LET_GO]),
    (PROXY, On.ASKED_TO_YIELD): (CLAIMING, [Do.CLOSE, Do.HAND_OVER, Do.CLAIM]),
    (PROXY, On.STORE_BEHIND): (PROXY, [Do.CLAIM_SOON]),
    (PROXY, On.STREAM_CLOSED): (NOBODY, []),
    #
    (CLIENT, On.CLIENTS_LEFT): (PROXY, [Do.CLAIM_SOON]),
    (CLIENT, On.ASKED_TO_YIELD): (CLIENT, [Do.HAND_OVER]),
    (CLIENT, On.STORE_BEHIND): (CLIENT, [Do.CLAIM_FOR_CLIENT]),
    (CLIENT, On.STREAM_CLOSED): (NOBODY, []),
}


def step(reading: Reading, event: On) -> tuple[Reading, list[Do]]:
    return TRANSITIONS.get((reading, event)) or (reading, [])
