"""What a probe is asked to do, and what it does where it is not told."""

import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

import httpx

from proxy.devkit.media import is_loopback
from proxy.devkit.probe.steps import Failure

USUAL_MODEL = "lucy-2.5"
FIRST_PROMPT = "Paint everything red"
SECOND_PROMPT = "Paint everything blue"
_FIRST_AVAILABLE = re.compile(r'Available: (?!none\.)(\S+?)(?:, |\.[\s"])')
Result = TypeVar("Result")


@dataclass(frozen=True)
class Options:
    model: str | None = None
    seconds: float = 2  # How long to watch after the change of prompt or picture.
    timeout: float = 14  # For all the waiting, so that a failed run is over in about 20 s.
    remote_media: bool = False  # Lets media leave loopback even though the URL is on it.
    whip: str | None = None  # A stream to publish and play, in place of a model's session.
    sdk: bool = False  # Takes the SDKs' path, a socket and a LiveKit room, in place of HTTP.

    def keeps_to_loopback(self, url: str) -> bool:
        return is_loopback(httpx.URL(url).host) and not self.remote_media

    async def with_model(self, create: Callable[[str], Awaitable[Result]]) -> Result:
        """With no model named, a deployment that has its own names lists them in its refusal."""
        try:
            return await create(self.model or USUAL_MODEL)
        except Failure as refusal:
            if self.model or not (available := _FIRST_AVAILABLE.search(str(refusal))):
                raise
        return await create(available[1])


def http_client(url: str) -> httpx.AsyncClient:
    # Naming a transport makes httpx ignore HTTP_PROXY, which cannot reach this machine's loopback.
    transport = httpx.AsyncHTTPTransport() if is_loopback(httpx.URL(url).host) else None
    return httpx.AsyncClient(transport=transport, timeout=None)
