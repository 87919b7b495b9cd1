"""Requests that show whether a provider is up. They are free, and hold nothing of a caller's."""

from collections.abc import Callable
from dataclasses import replace

from proxy.dialect.call import Call
from proxy.dialect.refusals import ERRORS, says_full
from proxy.dialect.routes import Exchange
from proxy.relay.messages import Forward, Reply


def any_answer_to(request: Forward) -> Exchange:
    """Only a 5xx is a failure, and not one for capacity, which callers can use up."""
    answer = yield replace(request, expects=ERRORS)
    return Reply(204 if answer.status < 500 or says_full(answer, None) else answer.status)


def by_reading(path: str) -> Callable[[Call], Exchange]:
    return lambda call: any_answer_to(call.ask("GET", path))
