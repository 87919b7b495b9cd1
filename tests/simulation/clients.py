"""The tenant's users. Each makes one session, in one of several manners."""

import asyncio
import math

from tests.simulation.machine import now
from tests.simulation.replicas import NO_REPLY, Call, request

ENDING_SECONDS = 45  # How long a client holds on to a session that the operator is ending.

_PAYMENT = {"payment-signature": "e30=", "content-type": "multipart/form-data; boundary=x"}


def create_call(replica, upstream, tag, credential):
    """`tag` is put where the provider sees it, and mostly where the usage records show it."""
    if upstream == "sdk":
        call = Call(replica, "WEBSOCKET", f"/sdk/v1/stream?model={tag}&api_key={credential}")
        call.say({"type": "livekit_join"})
        return call
    whip = f"/{tag}/whip", b"v=0\r\n", {"content-type": "application/sdp"}
    path, body, headers = {
        "decart": ("/v1/realtime/sessions", {"model": tag, "sdp": {"sdp": "v=0"}}, None),
        "whip": whip,
        "blind": whip,
        "protoface": ("/v1/sessions", {"avatar_id": tag, "max_duration_seconds": 40}, None),
        "luxxon": ("/sessions", {"note": tag, "maxDurationSeconds": 40}, None),
        "mirrorstage": ("/v1/sessions", tag.encode(), _PAYMENT),
    }[upstream]
    return Call(replica, "POST", f"/{upstream}{path}", credential, body, headers)


class Visitor:
    def __init__(self, world, visit):
        self.world, self.visit = world, visit
        self.tag = f"visit-{len(world.visitors) + 1}"
        self.credential, self.issued = visit.key, None
        self.session = None  # The provider sets it.
        self.reply, self.replied = NO_REPLY, None
        self.let_go = math.inf  # When it asked for the end, left, or was refused the session.
        self.calls = []  # When it called about its session, and which replica.
        self._dice = world.dice(self.tag)
        self._replica = self._url = self._events_url = None
        world.visitors.append(self)

    @property
    def cap(self):
        caps = self.world.settings.max_seconds, self.visit.user and self.visit.cap
        return min(filter(None, caps), default=None)

    async def run(self):
        await self.world.at(self.visit.arrives)
        if await self.log_in() and (replica := self.world.route()):
            self._note(
                f"creates at {replica.name}, as {self.visit.user}, and is {self.visit.manner}"
            )
            call = create_call(replica, self.visit.upstream, self.tag, self.credential)
            await (self._use_socket if self.visit.upstream == "sdk" else self._use_http)(call)

    async def log_in(self):
        visit = self.visit
        if visit.user:
            terms = {"user": visit.user, "expiresIn": 3600}
            if visit.cap:
                terms["constraints"] = {"realtime": {"maxSessionDuration": visit.cap}}
            reply = await request(self.world.route(), "POST", "/v1/client/tokens", visit.key, terms)
            if not reply.is_success:
                return False
            self.credential = reply.json()["token"]
        self.issued = now()
        return True

    async def _use_socket(self, call):
        reading = asyncio.create_task(call.reply(None))
        reading.add_done_callback(lambda _: self._leave())
        stay = 0.2 if self.visit.manner == "impatient" else self.visit.stays
        await asyncio.wait([reading], timeout=stay)
        if not reading.done():
            await self._hold_on()
        call.leave()
        reading.cancel()

    async def _use_http(self, call):
        manner = self.visit.manner
        self.reply = await call.reply(0.005 if manner == "impatient" else 15)
        self.replied = now()
        self._note(f"gets {self.reply.status} {b'' if self.reply.is_success else self.reply.body}")
        if not self.reply.is_success:
            self.let_go = 0
            return
        self.session.viewer_came()
        self._read_urls()
        await self._watch(now() + self.visit.stays)
        await self._hold_on()
        self._leave()
        if manner == "late":
            await asyncio.sleep(self._dice.uniform(2, 12))
            await self._look(2)
        if manner != "silent":
            await asyncio.gather(*(self._end() for _ in range(1 + (manner == "twice"))))
        if manner == "twice":
            await asyncio.sleep(self._dice.uniform(0, 4))
            await self._end()
        if self.visit.upstream == "luxxon" and manner != "silent":
            await asyncio.sleep(self._dice.uniform(0, 4))
            await self._ask("GET", self._url.replace("/sessions/", "/settlements/"))

    def _read_urls(self):
        reply, upstream = self.reply, self.visit.upstream
        if upstream == "protoface":
            self._url = f"/protoface/v1/sessions/{reply.json()['id']}"
        elif upstream == "luxxon":
            self._url = f"/luxxon/sessions/{reply.json()['data']['id']}"
        else:
            self._url = reply.headers["location"]
        if upstream == "decart":
            token = reply.json()["events"]["event_token"]
            self._events_url = f"{self._url}/events?event_token={token}"

    async def _watch(self, until):
        """A browser comes back after a lost stream, and may find that the session has ended."""
        while self.visit.manner != "silent" and now() < until:
            seconds = self._dice.uniform(1, 6) if self.visit.manner == "roaming" else 60
            if not await self._look(min(seconds, until - now())):
                return
            pause = self._dice.uniform(0, 2) if self._events_url else self._dice.uniform(2, 8)
            await asyncio.sleep(min(pause, until - now()))
        await self.world.at(until)

    async def _look(self, seconds):
        """False once it has been told of the end."""
        if not self._events_url:
            return (await self._ask("GET", self._url)).status != 404
        self._replica = self.world.route(avoiding=self._replica)
        if not self._replica:
            return True
        self.calls.append((now(), self._replica))
        self._note(f"listens at {self._replica.name}")
        reply = await Call(self._replica, "GET", self._events_url).reply(seconds)
        self._note(f"stops listening: {reply.status}")
        return reply.status not in (404, 410) and b"generation_ended" not in reply.body

    async def _hold_on(self):
        """Or nobody could tell whether the proxy would ever have ended it."""
        world = self.world
        while (
            self.session and not self.session.is_over and now() < world.calm_since + ENDING_SECONDS
        ):
            if not any(order.session is self.session for order in world.orders):
                return
            await asyncio.sleep(max(1, now() / 50))

    def _leave(self):
        self._note("leaves")
        self.let_go = now()
        if self.session:
            self.session.viewer_left()

    async def _end(self):
        if self.visit.upstream in ("protoface", "luxxon"):
            await self._ask("POST", f"{self._url}/end")
        else:
            await self._ask("DELETE", self._url)

    async def _ask(self, method, url):
        replica = self.world.route()
        self.calls.append((now(), replica))
        reply = await request(replica, method, url, self.credential)
        self._note(f"sent {method} to {replica and replica.name}: {reply.status}")
        return reply

    def _note(self, text):
        self.world.note(f"the client {text}", self.tag)
