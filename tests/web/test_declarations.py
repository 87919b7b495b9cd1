import shutil
import subprocess
from pathlib import Path

from proxy.providers import PROVIDERS
from tests.support.processes import ROOT, program

HERE, WEB = Path(__file__).parent, ROOT / "proxy/web"


def test_the_declarations_fit_a_user_and_the_module(tmp_path):
    tsc = HERE / "node_modules/typescript/bin/tsc"
    assert tsc.exists(), "run `npm ci --prefix tests/web`"
    shutil.copy(HERE / "usage.ts", tmp_path)
    shutil.copy(WEB / "client.d.ts", tmp_path)
    shutil.copy(WEB / "client.js", tmp_path / "module.js")  # Or tsc would take its types on trust.
    flags = "--noEmit --strict --allowJs --skipDefaultLibCheck --target es2022 --module es2022"
    command = [program("node"), tsc, *flags.split(), "usage.ts"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=90)
    assert (result.returncode, result.stdout) == (0, "")


def test_the_client_names_no_provider():
    text = "".join(path.read_text() for path in WEB.glob("client.*")).lower()
    assert [name for name in [*PROVIDERS, "lucy"] if name in text] == []
