"""TLS to the provider, and the way out of the network."""

import asyncio
import ssl

from tests.support.certificates import self_signed
from tests.support.processes import free_port
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.scripted import CREATE, SESSIONS, Scripted


def with_tls(certificate, key):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    return Scripted(tls=context)


def create(proxy, mount):
    return proxy.http.post(f"/{mount}{SESSIONS}", json=CREATE, headers=auth("acme"))


def test_certificates_are_verified_and_only_the_configuration_widens_trust(tmp_path):
    right, misnamed = self_signed(tmp_path), self_signed(tmp_path, "127.0.0.2")
    with with_tls(*right) as provider, with_tls(*misnamed) as impostor:
        upstreams = {
            "public": upstream("decart", provider, mount="/public"),
            "private": upstream(
                "decart", provider, mount="/private", egress={"ca_file": str(right[0])}
            ),
            "misnamed": upstream(
                "decart", impostor, mount="/misnamed", egress={"ca_file": str(misnamed[0])}
            ),
        }
        environment = {
            "SSL_CERT_FILE": str(right[0]),
            "HTTPS_PROXY": f"http://127.0.0.1:{free_port()}",
        }
        with Proxy(configuration(upstreams), env=environment) as proxy:
            replies = [create(proxy, mount) for mount in upstreams]
            assert [reply.status_code for reply in replies] == [502, 201, 502]
            assert "Certificate" in proxy.log_of(replies[0])["cause"]
        assert len(provider.seen) == 1 and not impostor.seen


def test_an_egress_proxy_gets_a_tunnel_and_never_the_key(tmp_path):
    certificate, key = self_signed(tmp_path)
    heads, port = [], free_port()

    async def copy(reader, writer):
        while data := await reader.read(65536):
            writer.write(data)
        writer.close()

    async def tunnel(reader, writer):
        heads.append((await reader.readuntil(b"\r\n\r\n")).decode())
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", provider.port)
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(
            copy(reader, far_writer), copy(far_reader, writer), return_exceptions=True
        )

    with with_tls(certificate, key) as provider:
        egress_server = provider.run(asyncio.start_server(tunnel, "127.0.0.1", port))
        egress = {"ca_file": str(certificate), "proxy": f"http://me:MARKED@127.0.0.1:{port}"}
        with Proxy(
            configuration({"v": upstream("decart", provider, mount="/v")}, egress=egress)
        ) as proxy:
            assert create(proxy, "v").status_code == 201
            assert "MARKED" not in proxy.output
        egress_server.get_loop().call_soon_threadsafe(egress_server.close)
    (head,) = heads
    assert head.startswith(f"CONNECT 127.0.0.1:{provider.port} ")
    assert "Basic bWU6TUFSS0VE" in head and provider.api_key not in head
    assert "proxy-authorization" not in provider.seen[0].headers
