"""A proxy that may open 320 files."""

import asyncio
from contextlib import ExitStack, contextmanager

from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.scripted import CREATE, SESSIONS
from tests.support.sockets import connect, read_until, request
from tests.support.waiting import wait_until

FILES = 320


@contextmanager
def limited(server, **settings):
    upstreams = {"video": upstream("decart", server, follow=True, **settings)}
    proxy = Proxy(configuration(upstreams, {"acme": {"limits": {"create": "9999/minute"}}}))
    proxy.command[:0] = ["sh", "-c", f'ulimit -n {FILES} && exec "$@"', "sh"]
    with proxy, ExitStack() as sockets:
        yield proxy, lambda *data: sockets.enter_context(connect(proxy.port, *data))
        assert "EMFILE" not in proxy.output and not proxy.logs(status=502)
        proxy.kill()


def fill(proxy):
    """Creates sessions until one is refused."""
    created = []
    for _ in range(FILES):
        reply = proxy.http.post(SESSIONS, json=CREATE, headers=auth("acme"))
        if reply.status_code != 201:
            break
        created.append(reply.json())
    assert (reply.status_code, reply.headers.get("retry-after")) == (503, "1")
    return created


def watch(proxy, dial, session):
    url = f"{session['events']['url']}?event_token={session['events']['event_token']}"
    return read_until(dial(request("GET", url.removeprefix(proxy.url))), b"\r\n\r\n")[9:12]


def test_on_http2_a_session_takes_one_file(edge, provider):
    provider.emit(b":\n\n")
    with limited(edge, egress=edge.egress) as (proxy, dial):
        created = fill(proxy)
        assert len(created) > FILES * 0.7
        assert {watch(proxy, dial, session) for session in created} == {b"200"}
        path = f"{SESSIONS}/{created[0]['session_id']}"
        assert proxy.http.delete(path, headers=auth("acme")).status_code == 200
        assert len(fill(proxy)) <= 1


def test_on_http1_every_session_is_followed_and_can_get_its_client(provider):
    provider.emit(b":\n\n")
    with limited(provider) as (proxy, dial):
        created = fill(proxy)
        assert FILES * 0.35 < len(created) == len(provider.saw("create"))
        assert {watch(proxy, dial, session) for session in created} == {b"200"}

        # Each of these wants two more files, and there are few.
        provider.script["patch"] = lambda _: asyncio.Event().wait()
        patch = request("PATCH", f"{SESSIONS}/{created[0]['session_id']}", auth("acme"), {})
        for number in range(1, 41):
            dial(patch)
            wait_until(lambda n=number: len(provider.saw("patch") + proxy.logs(status=503)) > n)
        assert provider.saw("patch") and proxy.logs("connection_refused")


def test_idle_connections_cannot_take_the_files_that_sessions_were_promised(provider):
    wait_until(lambda: not provider.streams)
    with limited(provider) as (proxy, dial):
        created = fill(proxy)
        for _ in range(FILES):
            dial()
        wait_until(lambda: proxy.logs("connection_refused"))
        wait_until(lambda: provider.streams == len(created), 40, "every session to be followed")
