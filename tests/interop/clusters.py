"""A Kubernetes control plane on loopback. It has no node, so pods are made but never run."""

import json
import secrets
import ssl
from contextlib import ExitStack, contextmanager, suppress

import httpx

from tests.interop.networks import private_network
from tests.support.certificates import self_signed
from tests.support.processes import Server, free_port, program
from tests.support.waiting import wait_until


@contextmanager
def control_plane(folder):
    """Yields a client of the API server. `folder/kubeconfig` leads to the same."""
    certificate, key = self_signed(folder)
    store, peers, api, controllers = (free_port() for _ in range(4))
    url, token = f"https://127.0.0.1:{api}", secrets.token_hex()
    (folder / "tokens.csv").write_text(f"{token},admin,1,system:masters\n")
    cluster = {"server": url, "certificate-authority": str(certificate)}
    kubeconfig = {
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").touch(0o600)
    (folder / "kubeconfig").write_text(json.dumps(kubeconfig))
    tls = f"--bind-address 127.0.0.1 --tls-cert-file {certificate} --tls-private-key-file {key}"
    commands = {
        store: f"""etcd --data-dir {folder}/etcd --listen-peer-urls http://127.0.0.1:{peers}
            --listen-client-urls http://127.0.0.1:{store}
            --advertise-client-urls http://127.0.0.1:{store}""",
        api: f"""kube-apiserver {tls} --secure-port {api} --etcd-servers http://127.0.0.1:{store}
            --advertise-address 127.0.0.1 --endpoint-reconciler-type none
            --token-auth-file {folder}/tokens.csv --authorization-mode RBAC
            --service-cluster-ip-range 10.0.0.0/24 --service-account-issuer {url}
            --service-account-key-file {certificate} --service-account-signing-key-file {key}""",
        controllers: f"""kube-controller-manager {tls} --secure-port {controllers}
            --kubeconfig {folder}/kubeconfig --leader-elect=false
            --controllers deployment,replicaset,serviceaccount,garbagecollector""",
    }
    with private_network(address=None), ExitStack() as stack:
        http = stack.enter_context(
            httpx.Client(
                base_url=url,
                headers={"authorization": f"Bearer {token}"},
                verify=ssl.create_default_context(cafile=certificate),
                timeout=60,
            )
        )

        def finds(path):
            with suppress(httpx.TransportError):
                return http.get(path).is_success

        for port, command in commands.items():
            name, *flags = command.split()
            server = Server([program(name), *flags], port)
            if port == api:
                server.is_up = lambda: finds("/readyz")
            stack.callback(stack.enter_context(server).kill)
        account = "/api/v1/namespaces/default/serviceaccounts/default"
        wait_until(lambda: finds(account), 120, "the controllers")
        yield http
