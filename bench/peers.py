"""nginx and Envoy as pass-throughs: one worker, a verified TLS provider, and no auth or log."""

import json
from pathlib import Path

from tests.support.edges import Edge
from tests.support.processes import program

_NGINX = """
daemon off; master_process off; pid {folder}/{port}.pid; error_log stderr;
events {{ worker_connections 10000; }}
http {{
  access_log off; keepalive_requests 100000000;
  client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
  uwsgi_temp_path {folder}; scgi_temp_path {folder};
  upstream provider {{ server 127.0.0.1:{edge.port}; keepalive 64; }}
  server {{
    listen 127.0.0.1:{port};
    location / {{
      proxy_pass https://provider; proxy_http_version 1.1; proxy_set_header Connection "";
      proxy_buffering off; proxy_read_timeout 1h;
      proxy_ssl_protocols TLSv1.3; proxy_ssl_verify on; proxy_ssl_name edge.test;
      proxy_ssl_trusted_certificate {edge.certificate};
    }}
  }}
}}
"""


def nginx(folder: Path, port: int, edge: Edge) -> list[object]:
    """It speaks HTTP/1.1 to a provider, whatever is on offer."""
    path = folder / f"nginx-{port}.conf"
    path.write_text(_NGINX.format(folder=folder, port=port, edge=edge))
    return [program("nginx"), "-e", "stderr", "-c", path]


def envoy(folder: Path, port: int, edge: Edge) -> list[object]:
    """It speaks HTTP/2 to the provider, with its circuit breakers lifted."""
    route = {"match": {"prefix": "/"}, "route": {"cluster": "provider", "timeout": "0s"}}
    manager = _extension(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="bench",
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        http_filters=[_extension("filters.http.router.v3.Router")],
    )
    tls = {
        "alpn_protocols": ["h2"],
        "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
        "validation_context": {"trusted_ca": {"filename": str(edge.certificate)}},
    }
    http2 = _extension(
        "upstreams.http.v3.HttpProtocolOptions",
        # The edge sends GOAWAY after 1,000, and Envoy would fail the requests on their way.
        common_http_protocol_options={"max_requests_per_connection": 990},
        explicit_http_config={"http2_protocol_options": {"max_concurrent_streams": 100}},
    )
    limits = dict.fromkeys(("max_connections", "max_pending_requests", "max_requests"), 100_000)
    endpoints = [{"lb_endpoints": [{"endpoint": _address(edge.port)}]}]
    cluster = {
        "name": "provider",
        "load_assignment": {"cluster_name": "provider", "endpoints": endpoints},
        "circuit_breakers": {"thresholds": [limits]},
        "typed_extension_protocol_options": {http2["name"]: http2["typed_config"]},
        "transport_socket": _extension(
            "transport_sockets.tls.v3.UpstreamTlsContext", common_tls_context=tls
        ),
    }
    listener = _address(port) | {"filter_chains": [{"filters": [manager]}]}
    path = folder / f"envoy-{port}.json"
    path.write_text(
        json.dumps({"static_resources": {"listeners": [listener], "clusters": [cluster]}})
    )
    flags = ["--concurrency", 1, "--disable-hot-restart", "--log-level", "error"]
    return [program("envoy"), "-c", path, *flags]


def _extension(kind: str, **settings: object) -> dict:
    name = f"envoy.extensions.{kind}"
    return {"name": name, "typed_config": {"@type": f"type.googleapis.com/{name}", **settings}}


def _address(port: int) -> dict:
    return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}
