"""Earlier releases, installed from the repository's history."""

import subprocess
import sys
from pathlib import Path

from tests.support.processes import ROOT, program


def installed(commit, folder):
    """The command that runs it."""
    uv, source, venv = Path(sys.executable).with_name("uv"), folder / "old", folder / "venv"
    for command in (
        [program("git"), "clone", "--no-checkout", ROOT, source],
        [program("git"), "-C", source, "checkout", commit],
        [uv, "venv", "--python", sys.executable, venv],
        [uv, "pip", "install", "--python", venv, "-r", source / "requirements/serve.txt"],
        [uv, "pip", "install", "--python", venv, "--no-deps", source],
    ):
        subprocess.run(command, check=True, capture_output=True)
    return [str(venv / "bin/signaling-proxy")]
