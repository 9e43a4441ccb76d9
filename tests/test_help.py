"""The short and the complete help of every subcommand."""

import importlib
import re

import pytest
from released import V2, read_json

from dpdm_mpi.cli import main
from dpdm_mpi.errors import InputError

COMMANDS = ["solve", *main._PARALLEL_COMMANDS, *main._SERIAL_COMMANDS]
RELEASED_FLAGS = read_json(V2 / "flags.json")


def parse(command, *flags):
    return main._parse(command, importlib.import_module(f"dpdm_mpi.cli.{command}"), list(flags))


@pytest.fixture
def help_text(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    def printed(command, *flags):
        with pytest.raises(SystemExit) as stop:
            parse(command, *flags)
        assert stop.value.code == 0
        return capsys.readouterr().out

    return printed


@pytest.mark.parametrize("command", COMMANDS)
def test_help_fits_in_80_lines_of_80_columns_and_has_an_example(help_text, command):
    text = help_text(command, "--help")
    lines = text.splitlines()
    assert len(lines) <= 80 and max(map(len, lines)) <= 80
    assert re.search(r"^ *(mpiexec -n \d+ )?dpdm ", text, re.M) and "--help-all" in text


@pytest.mark.parametrize("command", RELEASED_FLAGS)
def test_help_all_lists_every_released_flag(help_text, command):
    listed = set(re.findall(r"(?:^  |, )(--?[a-z][a-z0-9-]*)", help_text(command, "--help-all"), re.M))
    assert {flag.removesuffix("=") for flag in RELEASED_FLAGS[command].split()} <= listed


def test_help_names_the_subcommands_before_the_flags_and_leaves_rare_flags_out(help_text):
    text = help_text("solve", "-h")
    assert all(text.index(f"\n  {command} ") < text.index("\n  --data ") for command in COMMANDS[1:])
    assert "--freeze-ratio" not in text and "--link-seed" not in text


def test_a_rare_flag_is_still_suggested():
    with pytest.raises(InputError, match="did you mean --link-seed"):
        parse("solve", "--link-sed", "1")


def test_a_users_method_keeps_a_setting_called_verbose(help_text, tmp_path):
    (tmp_path / "chatty.py").write_text(
        "from dataclasses import dataclass\n"
        "from dpdm_mpi import Method\n"
        "@dataclass(frozen=True)\n"
        "class Chatty(Method):\n"
        "    name = 'chatty'\n"
        "    verbose: int = 0\n"
        "    def init(self, node): ...\n"
        "    def step(self, node, state): ...\n"
    )
    method = f"{tmp_path}/chatty.py:Chatty"
    assert parse("solve", "--method", method, "--verbose", "2") == {"method": method, "verbose": "2"}
    assert "--verbose X" in help_text("solve", "--method", method, "--help")
