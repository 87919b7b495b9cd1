import os
import sys
from pathlib import Path

# Envoy, Caddy and promtool are installed beside the interpreter.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
