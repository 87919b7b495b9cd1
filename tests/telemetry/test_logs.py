import json
import subprocess
import sys

PROGRAM = """
import logging
from proxy.telemetry import logs

logs.configure("error")
secret = "MARKED"
try:
    raise ValueError(secret)
except ValueError:
    logging.getLogger("uvicorn.error").exception("Failed on %s", secret)
logging.getLogger("asyncio").error(f"Task exception was never retrieved\\nfuture: {secret}")
logs.log.info("quiet")
logs.write_now("usage", user='a"\\nb')
"""


def test_libraries_leak_nothing_and_usage_ignores_the_level():
    output = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True
    )
    failure, task, record = map(json.loads, output.stdout.splitlines())
    assert "MARKED" not in output.stdout + output.stderr
    assert failure["cause"].startswith("ValueError at ") and task["logger"] == "asyncio"
    assert record["user"] == 'a"\nb'


def test_lines_that_cannot_be_written_are_counted_and_announced():
    program = "from proxy.telemetry import logs; logs.configure('info', open('/dev/full', 'wb', 0))"
    program += "\nlogs.log.info('a'); logs.log.info('b'); print(logs.lines_lost())"
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert output.stdout == "2\n" and output.stderr.count("being lost") == 1


HOST = """
import asyncio, contextlib, io, logging, structlog, threading

structlog.configure(processors=[lambda *_: 1 / 0], context_class=lambda *_: 1 / 0)
logging.basicConfig(level=logging.DEBUG)
before = structlog.get_config(), list(logging.root.handlers), logging.root.level
from proxy.telemetry import logs

async def request():
    logs.log.info("first")
    other = threading.Thread(target=logs.log.warning, args=["from a thread"])
    other.start()
    other.join()
    logs.log.info("second")

asyncio.run(request())
logs.set_level("error")
with contextlib.redirect_stdout(io.StringIO()) as replaced:
    logs.log.info("quiet")
    logs.write_now("usage")
print(replaced.getvalue(), end="")
assert before == (structlog.get_config(), logging.root.handlers, logging.root.level)
"""


def test_a_host_keeps_its_logging_and_gets_every_line():
    output = subprocess.run([sys.executable, "-c", HOST], capture_output=True, text=True)
    assert output.returncode == 0, output.stderr
    events = [json.loads(line)["event"] for line in output.stdout.splitlines()]
    assert events == ["first", "from a thread", "second", "usage"]
