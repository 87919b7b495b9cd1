import json
import re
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


# Every code point, in lines of 4,096.
EVERYTHING = """
from proxy.telemetry import logs

logs.configure("info")
for start in range(0, 0x110000, 0x1000):
    logs.write_now("usage", user="".join(map(chr, range(start, start + 0x1000))))
logs.write_now("usage", user="only ASCII\\x7f")
"""


def unprintable(text):
    """By the rules of systemd's utf8.c, and the separators of lines and paragraphs."""
    return [
        code
        for code in map(ord, set(text))
        if code < 0x20
        or 0x7F <= code <= 0x9F
        or 0xFDD0 <= code <= 0xFDEF
        or code & 0xFFFE == 0xFFFE
        or code in (0x2028, 0x2029)
    ]


def test_any_name_is_printable_and_reads_back():
    output = subprocess.check_output([sys.executable, "-c", EVERYTHING]).decode()
    assert unprintable(output.replace("\n", "")) == [] and "é" in output
    *users, plain = (json.loads(line)["user"] for line in output.splitlines())
    # Surrogates are no text: they are replaced, and the line is kept.
    assert users.pop(0xD).startswith("".join(map(chr, range(0xD000, 0xD800))) + "\ufffd")
    assert "".join(users) == "".join(chr(c) for c in range(0x110000) if c >> 12 != 0xD)
    assert plain == "only ASCII\x7f"


def test_any_name_is_printable_on_a_terminal():
    terminal = "import sys; sys.stdout.isatty = lambda: True"
    output = subprocess.check_output([sys.executable, "-c", terminal + EVERYTHING]).decode()
    lines = re.sub(r"\x1b\[\d+m", "", output).split("\n")[:-1]
    assert len(lines) == 0x111 and not lines[0].startswith("{")
    assert unprintable("".join(lines)) == []
