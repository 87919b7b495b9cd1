import json
import os
import signal
import subprocess

import pytest
from PIL import Image, ImageStat

from proxy.cli import main
from tests.support.processes import COMMAND, free_port, run_command
from tests.support.waiting import wait_until

KEY_VARIABLE = "SIGNALING_PROXY_API_KEY"
URL = "http://127.0.0.1:1"


def test_json_a_key_from_the_environment_and_a_saved_frame(simulator, tmp_path):
    picture = tmp_path / "frame"
    dead_proxy = f"http://127.0.0.1:{free_port()}"
    env = os.environ | {KEY_VARIABLE: f"{simulator.api_key}\n", "HTTP_PROXY": dead_proxy}
    flags = ["--json", "--seconds", 1, "--save-frame", picture]
    result = run_command("probe", simulator.url, *flags, env=env)
    assert (result.returncode, result.stderr) == (0, "")
    report = json.loads(result.stdout)
    assert (report["ok"], report["failure"]) == (True, None)
    assert report["video"]["frames"] > 1
    assert report["billing"]["billed_seconds"] > 0
    with Image.open(picture, formats=["PNG"]) as image:
        red, green, blue = ImageStat.Stat(image).mean
    assert blue > red + green


def test_progress_goes_to_standard_error_and_the_table_to_standard_output(simulator, capsys):
    flags = ["--api-key", simulator.api_key, "--seconds", "0.1", "--model", "lucy-2.6"]
    assert main(["probe", simulator.url, *flags]) == 0
    table, progress = capsys.readouterr()
    assert progress.startswith("Creating a session...\n")
    for words in ("trickle", "Time to first frame", "Frame rate", "Billed", "OK:"):
        assert words in table
    assert simulator.control("GET", "/sessions")[-1]["model"] == "lucy-2.6"


def test_a_failed_session_exits_1(simulator, capsys):
    assert main(["probe", simulator.url, "--api-key", "wrong-key", "--json"]) == 1
    output = capsys.readouterr().out
    assert json.loads(output)["failure"]["step"] == "create"
    assert "not accepted" in output
    assert "wrong-key" not in output


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_ends_the_session(simulator, stop, status):
    command = [*COMMAND, "probe", simulator.url, "--api-key", simulator.api_key, "--seconds", "60"]
    # A shell's background job inherits an ignored SIGINT, and would pass that on.
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            wait_until(lambda: len(simulator.requests("POST")) == 2, 40)
            process.send_signal(stop)
            errors = process.communicate(timeout=20)[1]
        finally:
            process.kill()
    assert process.returncode == status
    assert errors.endswith("Ending the session...\n")
    assert simulator.control("GET", "/sessions")[-1]["reason"] == "disconnect"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([URL], KEY_VARIABLE),
        ([URL, "--api-key", "clé"], "HTTP header"),
        (["127.0.0.1:1", "--api-key", "k"], "must look like"),
        (["http://127.0.0.1:99999", "--api-key", "k"], "must look like"),
        (["http://[::1", "--api-key", "k"], "must look like"),
        ([f"{URL}/?a=b", "--api-key", "k"], "base URL"),
        ([URL, "--api-key", "k", "--model", "\udcff"], "--model"),
        ([URL, "--api-key", "k", "--save-frame", "no/such/folder.png"], "--save-frame"),
        ([URL, "--api-key", "k", "--whip", "../cam"], "--whip"),
        ([URL, "--api-key", "k", "--sdk", "--whip", "cam"], "not allowed with"),
        ([URL, "--api-key", "k", "--first-contact", "--save-frame", "a.png"], "keeps no frame"),
        ([URL, "--api-key", "k", "--timeout", "nan"], "--timeout"),
    ],
)
def test_a_wrong_call_exits_2(arguments, cause, capsys, monkeypatch):
    monkeypatch.delenv(KEY_VARIABLE, raising=False)
    try:
        status = main(["probe", *arguments])
    except SystemExit as refusal:
        status = refusal.code
    assert status == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]
