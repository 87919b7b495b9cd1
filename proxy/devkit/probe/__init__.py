"""The test peer: it runs one whole session, with real video, and reports how each step went.

report = await run_probe("http://127.0.0.1:8080", api_key)
print(render_table(report))
"""

from proxy.devkit.probe.options import Options
from proxy.devkit.probe.report import Report, render_json, render_table
from proxy.devkit.probe.session import run_probe

__all__ = ["Options", "Report", "render_json", "render_table", "run_probe"]
