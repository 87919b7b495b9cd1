"""Every command's `--help` ends with an example."""

import argparse
import importlib
import shlex

import pytest

from proxy.cli import COMMANDS, main


def parser_of(command):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    importlib.import_module(f"proxy.cli.{command.replace('-', '_')}").add_arguments(parser)
    return parser


@pytest.mark.parametrize("command", COMMANDS)
def test_help_ends_with_an_example_that_the_command_accepts(command, capsys, monkeypatch):
    monkeypatch.setattr("proxy.server.signals.prepare", lambda: None)  # Keep pytest's handlers.
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0
    *_, heading, example = capsys.readouterr().out.splitlines()
    program, name, *arguments = shlex.split(example)
    assert (heading, program, name) == ("example:", "signaling-proxy", command)
    assert arguments
    assert parser_of(command).parse_known_args(arguments)[1] == []
