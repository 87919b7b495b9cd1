"""The guide's commands and the README's examples run as written, against the simulator."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
import yaml
from fastapi import Depends, FastAPI
from fastapi.responses import PlainTextResponse

from proxy.identity.keys import hash_key, new_key
from tests.support.processes import COMMAND, ROOT, Server, accepts, free_port, run_command
from tests.support.waiting import wait_until

DONE = "end-of-block"


def blocks(text):
    """The language and the text of each code block."""
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


class Reader:
    """Pastes one block after another into a shell, and waits where a person would."""

    def __init__(self, folder):
        self.ports = {port: str(free_port()) for port in ("8000", "8080", "8081", "9000")}
        guide = (ROOT / "docs/resell.md").read_text()
        guide = re.sub(r"\b(8000|8080|8081|9000)\b", lambda port: self.ports[port[0]], guide)
        self.unread = dict(re.findall(r"^## (.+?)\n(.*?)(?=^## |\Z)", guide, re.S | re.M))
        self._log = folder / "proxy.log"
        self.shell = subprocess.Popen(
            ["bash", "-e"],
            cwd=folder,
            env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def follow(self, heading):
        """What each of a section's commands printed, and the output that the section shows."""
        found = blocks(self.unread.pop(heading))
        printed = [self._paste(text) for language, text in found if language == "sh"]
        return printed, next((text for language, text in found if language != "sh"), None)

    def events(self, name):
        lines = self._log.read_text().split("\n")[:-1] if self._log.exists() else []
        return [event for event in map(json.loads, lines) if event["event"] == name]

    def _paste(self, commands):
        print(f"{commands}echo {DONE}", file=self.shell.stdin, flush=True)
        printed = ""
        while not printed.endswith(f"{DONE}\n"):
            printed += (line := self.shell.stdout.readline())
            assert line, f"this failed:\n{commands}\n{printed}"
        if " init " in commands:  # The file that it writes names the simulator's usual port.
            written = self._log.with_name("proxy.yaml")
            written.write_text(written.read_text().replace(":9000", f":{self.ports['9000']}"))
        for port in re.findall(r"--port (\d+).*&", commands):
            wait_until(lambda port=port: accepts(int(port)), 60, f"port {port}")
        if "serve" in commands:
            wait_until(lambda: self.events("listening"))
        return printed.removesuffix(f"{DONE}\n")


@pytest.fixture
def reader(tmp_path):
    reader = Reader(tmp_path)
    with reader.shell:
        yield reader
        os.killpg(reader.shell.pid, signal.SIGKILL)


def test_the_guide_goes_from_nothing_to_an_invoice(reader, page):
    del reader.unread["Install"]  # It needs a registry. test_packaging.py installs the package.
    reader.follow("Configure")
    reader.follow("Onboard a customer")

    (_, probed), _ = reader.follow("The backend and the page")
    assert "OK: video went out and came back." in probed
    page.goto(f"http://127.0.0.1:{reader.ports['8000']}")
    page.wait_for_function("document.querySelector('video').videoWidth")

    (_, reports), _ = reader.follow("Cap their spending")
    own, end = json.JSONDecoder().raw_decode(reports)
    assert own["budget"]["seconds"] == 360_000
    assert [row["tenant"] for row in json.loads(reports[end:])["tenants"]] == ["acme"]

    (_, refusal), shown = reader.follow("Suspend")
    assert json.loads(refusal) == json.loads(shown)
    wait_until(lambda: any(r.get("reason") == "tenant_disabled" for r in reader.events("usage")))

    reader.follow("Offboard")
    assert reader.events("tenant_changed")[-1]["change"] == "deleted"

    billed = httpx.get(f"http://127.0.0.1:{reader.ports['9000']}/_sim/sessions").json()
    (invoice, amount, _), shown = reader.follow("Bill")
    [row], [example] = (csv.DictReader(text.splitlines()) for text in (invoice, shown))
    assert row == example | {"seconds": row["seconds"], "credits": row["credits"]}
    assert float(row["seconds"]) == pytest.approx(sum(one["seconds"] for one in billed), abs=0.01)
    assert float(row["credits"]) == pytest.approx(3 * float(row["seconds"]), abs=0.01)
    assert amount == f"Invoice Acme ${float(row['credits']) / 100:.2f}\n"
    assert not blocks("".join(reader.unread.values()))


def test_the_readmes_file_works_with_its_probe_and_its_backend(video_simulator, tmp_path):
    readme, key, port = (ROOT / "README.md").read_text(), new_key(), free_port()
    examples = dict(blocks(readme))
    document = yaml.safe_load(examples["yaml"])
    document["upstreams"]["video"]["base_url"] = video_simulator.url
    (path := tmp_path / "proxy.yaml").write_text(yaml.safe_dump(document))
    variables = {
        "PROXY_SECRET": "s" * 32,
        "DECART_API_KEY": video_simulator.api_key,
        "ACME_KEY_HASH": hash_key(key),
    }
    with Server([*COMMAND, "serve", "--config", path, "--port", port], port, variables) as proxy:
        probe = re.search(r"`signaling-proxy (probe .*?)`", readme)[1]
        probe = probe.replace("8080", str(port)).replace("KEY", key)
        probed = run_command(*probe.split())
        assert probed.returncode == 0, probed.stdout

        backend = {"app": FastAPI(), "ACME_KEY": key, "logged_in_user": lambda: "ada"}
        backend |= {"httpx": httpx, "Depends": Depends, "PlainTextResponse": PlainTextResponse}
        exec(examples["python"].replace("https://rtc.example.com", proxy.url), backend)
        assert backend["token"]("ada").startswith("ek_")
    assert (
        examples["js"].splitlines()[:4]
        == (dict(blocks((ROOT / "docs/browser.md").read_text()))["js"].splitlines()[:4])
    )
