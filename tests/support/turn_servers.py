from contextlib import contextmanager

from tests.support.processes import Server, free_port, program


@contextmanager
def turn_server(folder, address="127.0.0.1"):
    """The ICE servers of a real coturn."""
    port = free_port()
    command = [program("turnserver"), "-n", "-E", address, "-p", port]
    command += [word for host in sorted({"127.0.0.1", address}) for word in ("-L", host)]
    command += ["--allow-loopback-peers", "--no-cli", "--no-tls", "--no-dtls", "-l", "stdout"]
    command += ["-a", "-u", "guest:sesame", "-r", "test"]
    command += ["--pidfile", folder / "turn.pid", "-b", folder / "turn.db"]
    with Server(command, port) as server:
        yield [{"urls": f"turn:{address}:{port}", "username": "guest", "credential": "sesame"}]
        server.kill()  # It lingers for seconds after SIGTERM.
