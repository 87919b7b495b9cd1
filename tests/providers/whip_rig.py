"""What the WHIP and Luxxon tests share: offers, and a client that checks every reply for leaks."""

import select
import socket
from contextlib import contextmanager

import httpx

from tests.support.leaks import assert_absent
from tests.support.offers import OFFER
from tests.support.proxies import key_of
from tests.support.whip_peers import FRAGMENT, SDP

TRICKLE = "m=video 9 UDP/TLS/RTP/SAVPF 0\r\na=mid:0\r\na=end-of-candidates\r\n"
RESTART = "a=ice-ufrag:next\r\na=ice-pwd:abcdefghijklmnopqrstuvwx\r\n"
LINKS = [
    '<stun:stun.vendor.example:3478>; rel="ice-server"',
    '<turn:turn.example.net?transport=udp>; rel="ice-server"; username="u"; credential="a,b;c"',
    '<turns:turn.example.net>; rel="ice-server"; username="u"; credential="<x>, y"',
]


def bearer(name):
    return {"authorization": f"Bearer {key_of(name)}"}


class Audited(httpx.Client):
    """Fails if a reply holds one of `private()`, and remembers the sealed parts of every URL."""

    def __init__(self, proxy, private):
        hooks, transport = {"response": [self._audit]}, getattr(proxy, "transport", None)
        super().__init__(
            base_url=proxy.url, event_hooks=hooks, transport=transport, verify=False, timeout=20
        )
        self._private = private
        self.sealed = set()

    def offer(self, url, headers=None, sdp=OFFER, **options):
        headers = {"content-type": SDP} | (headers or {})
        return self.post(url, content=sdp, headers=headers, **options)

    def trickle(self, url, headers=None, if_match=None, body=TRICKLE):
        tag = {"if-match": if_match} if if_match else {}
        headers = {"content-type": FRAGMENT} | tag | (headers or {})
        return self.patch(url, content=body, headers=headers)

    def _audit(self, reply):
        shown = f"{reply.headers.multi_items()} {reply.read().decode('latin-1')}"
        assert_absent(self._private(), shown, ignore_case=True)
        assert reply.status_code != 500
        urls = f"{reply.url.path}/{reply.headers.get('location', '')}"
        self.sealed |= {part for part in urls.split("/") if len(part) > 50}

    def check_log(self, proxy, *private):
        assert proxy.logs("request")
        assert_absent(["MARKED", "a=ice-", "v=0", "ek_", *private, *self.sealed], proxy.output)


@contextmanager
def unlisted_host():
    """The URL of a listener that no configuration names. Nobody may connect to it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        assert not select.select([listener], [], [], 0)[0], "the unlisted host was contacted"


@contextmanager
def whip_client(proxy, sim):
    """Also hangs up whatever a test leaves open, and resets the simulator."""

    def private():
        ids = [session["id"] for session in sim.control("GET", "/sessions")]
        return ["quillcast", "MARKED", f"127.0.0.1:{sim.port}", f"localhost:{sim.port}", *ids]

    with Audited(proxy, private) as http:
        yield http
        left = sim.control("GET", "/sessions")
    sim.forget()
    sim.control("DELETE", "/settings")
    for stream in {session["stream"] for session in left}:
        directly(sim, "DELETE", f"/{stream}/whip")
    sim.forget()
    http.check_log(proxy, *(session["id"] for session in left))


def directly(sim, method, path, **options):
    headers = {"authorization": f"Bearer {sim.api_key}", "content-type": SDP}
    with httpx.Client(transport=getattr(sim, "transport", None), verify=False) as http:
        return http.request(method, sim.url + path, headers=headers, **options)
