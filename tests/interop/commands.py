import subprocess

from tests.support.processes import program


def run(name, *arguments, stdin=None, **options):
    """Runs a program that has to succeed, and returns what it printed."""
    command = [program(str(name)), *map(str, arguments)]
    result = subprocess.run(
        command, input=stdin, capture_output=True, text=True, timeout=300, **options
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
