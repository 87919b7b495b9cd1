"""Spans, as an OTLP/HTTP receiver gets them."""

import json
import os
import re
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status

from tests.support.processes import ROOT, free_port
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.scripted import CREATE, SESSIONS, Session

TRACE_ID, PARENT_ID = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"


def attributes_of(holder):
    return {one.key: one.value.string_value or one.value.int_value for one in holder.attributes}


@pytest.fixture(scope="module")
def collector():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            assert (self.path, self.headers["x-team"]) == ("/v1/traces", "ops")
            server.exports.append(self.rfile.read(int(self.headers["content-length"])))
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.exports = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def run(scripted, collector):
    """Traffic through a proxy that is then stopped, which must send the spans still waiting."""
    down = upstream("decart", scripted, mount="/down", base_url=f"http://127.0.0.1:{free_port()}")
    config = configuration({"video": upstream("decart", scripted), "down": down})
    env = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{collector.server_port}",
        "OTEL_EXPORTER_OTLP_HEADERS": "x-team=ops",
        "OTEL_SERVICE_NAME": "edge",
        "OTEL_BSP_SCHEDULE_DELAY": "600000",
    }
    scripted.emit(b"data: {}\n\n", close=True)
    with Proxy(config | {"log": {"prompts": True}}, env=env) as proxy:
        joined = auth("acme") | {"traceparent": f"00-{TRACE_ID}-{PARENT_ID}-01"}
        joined["tracestate"] = "shop=a1,edge=b2"
        unsampled = auth("acme") | {"traceparent": f"00-{'1' * 32}-{PARENT_ID}-00"}
        session = Session(proxy.http, joined, prompt="prompt-MARKED")
        proxy.http.get(session.events)
        proxy.http.patch(session.path, json={}, headers=unsampled)
        proxy.http.post(f"/down{SESSIONS}", json=CREATE, headers=auth("acme"))
        proxy.http.request("PURGE", "/path-MARKED?query=MARKED")
        proxy.http.options(session.path)
        proxy.http.delete("/v1/tenant/sessions/MARKED", headers=auth("acme"))
        fingerprint = proxy.log_of(session.reply)["session"]
        assert proxy.stop() == 0
    batches = [
        batch
        for export in collector.exports
        for batch in ExportTraceServiceRequest.FromString(export).resource_spans
    ]
    spans = [span for batch in batches for scope in batch.scope_spans for span in scope.spans]
    return SimpleNamespace(
        spans=spans, resource=batches[0].resource, session=session, fingerprint=fingerprint
    )


def pair(run, name):
    (server,) = [span for span in run.spans if span.name == name]
    (client,) = [span for span in run.spans if span.parent_span_id == server.span_id]
    assert (server.kind, client.kind) == (Span.SPAN_KIND_SERVER, Span.SPAN_KIND_CLIENT)
    assert server.start_time_unix_nano < client.start_time_unix_nano
    assert client.end_time_unix_nano < server.end_time_unix_nano
    return server, client


def test_a_request_and_its_call_join_the_callers_trace(run, scripted):
    server, client = pair(run, f"POST {SESSIONS}")
    assert (server.trace_id.hex(), server.parent_span_id.hex()) == (TRACE_ID, PARENT_ID)
    assert server.trace_state == client.trace_state == "shop=a1,edge=b2"
    assert attributes_of(server) == {
        "http.request.method": "POST",
        "http.response.status_code": 201,
        "http.route": SESSIONS,
        "url.scheme": "http",
        "signaling_proxy.request_id": run.session.reply.headers["x-request-id"],
        "signaling_proxy.route": "create",
        "signaling_proxy.session": run.fingerprint,
        "signaling_proxy.tenant": "acme",
        "signaling_proxy.upstream": "video",
    }
    assert attributes_of(client) == {
        "http.request.method": "POST",
        "http.response.status_code": 201,
        "server.address": "127.0.0.1",
        "server.port": scripted.port,
    }
    assert attributes_of(run.resource)["service.name"] == "edge"
    assert not any("traceparent" in seen.headers for seen in scripted.seen)


def test_streams_failures_and_unknown_routes(run):
    pair(run, f"GET {SESSIONS}/{{id}}/events")
    server, client = pair(run, f"POST /down{SESSIONS}")
    assert server.status.code == client.status.code == Status.STATUS_CODE_ERROR
    assert attributes_of(server)["error.type"] == "unreachable"
    assert attributes_of(client)["error.type"] == "ConnectError"
    assert f"OPTIONS {SESSIONS}/{{id}}" in [span.name for span in run.spans]
    (unknown,) = [span for span in run.spans if span.name == "HTTP"]
    assert attributes_of(unknown)["http.request.method"] == "_OTHER" and not unknown.status.code


def test_a_tenant_route_has_its_template(run):
    route = "/v1/tenant/sessions/{session}"
    (span,) = [span for span in run.spans if span.name == f"DELETE {route}"]
    assert attributes_of(span)["http.route"] == route


def test_a_caller_that_does_not_sample_is_obeyed(run):
    assert not [span for span in run.spans if span.name.startswith("PATCH")]


def test_no_span_holds_a_path_a_query_a_key_or_a_prompt(run, collector):
    for secret in ("MARKED", run.session.id, run.session.token):
        assert secret.encode() not in b"".join(collector.exports)


def python(program, **variables):
    env = os.environ | {f"OTEL_{name}": value for name, value in variables.items()}
    done = subprocess.run([sys.executable, "-c", program], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


OFF = """
import sys
from proxy.telemetry import requests, traces
traces.start()
assert not traces.spans and not any(sys.modules[m] for m in sys.modules if "opentelemetry" in m)
"""
ENDPOINT = {"EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:1"}


@pytest.mark.parametrize(
    "variables", [{}, ENDPOINT | {"SDK_DISABLED": "true"}, ENDPOINT | {"TRACES_EXPORTER": "none"}]
)
def test_off_imports_nothing(variables):
    assert python(OFF, **variables) == []


def test_variables_that_cannot_be_obeyed_are_named():
    (line,) = python("import sys; sys.modules['opentelemetry'] = None" + OFF, **ENDPOINT)
    assert line["level"] == "warning" and "signaling-proxy[otel]" in line["cause"]
    (line,) = python(OFF, **ENDPOINT, EXPORTER_OTLP_PROTOCOL="grpc")
    assert "http/protobuf" in line["cause"]
    (line,) = python(OFF.partition(" and not")[0], **ENDPOINT, PROPAGATORS="misspelt")
    assert "OTEL_PROPAGATORS" in line["cause"]


LOW_IDS = """
from proxy.telemetry import traces
traces.start()
headers = [{"traceparent": f"00-{number:032x}-{'1' * 16}-01"} for number in range(1, 1001)]
print(sum(traces.spans.serve(one).span.is_recording() for one in headers))
"""


def test_the_documented_variables_keep_callers_from_forcing_samples():
    (advice,) = re.findall(r"^export OTEL_.*", (ROOT / "docs/operations.md").read_text(), re.M)
    variables = ENDPOINT | dict(re.findall(r"OTEL_(\w+)=(\S+)", advice))
    assert python(LOW_IDS, **variables)[0] < 20
    assert python(LOW_IDS, **variables | {"PROPAGATORS": "tracecontext"}) == [1000]


HOST = """
import asyncio, json, httpx
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider, export
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from proxy import create_app, load_config

provider, spans = TracerProvider(), InMemorySpanExporter()
provider.add_span_processor(export.SimpleSpanProcessor(spans))
trace.set_tracer_provider(provider)

async def main():
    transport = httpx.ASGITransport(create_app(load_config(PATH)))
    with provider.get_tracer("host").start_as_current_span("host"):
        await httpx.AsyncClient(transport=transport).post("http://host/v1/realtime/sessions")

asyncio.run(main())
ours, hosts = spans.get_finished_spans()
assert ours.parent.span_id == hosts.context.span_id
print(json.dumps({"span": ours.name}))
"""


def test_a_host_applications_provider_is_used(config, tmp_path):
    (path := tmp_path / "proxy.yaml").write_text(json.dumps(config))
    lines = python(f"PATH = {str(path)!r}" + HOST)
    assert {"span": f"POST {SESSIONS}"} in lines
