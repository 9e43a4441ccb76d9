"""The parser of every subcommand, with a short `--help` and a complete `--help-all`."""

import argparse
import textwrap
from collections.abc import Iterable
from typing import Any, NoReturn

from dpdm_mpi.errors import InputError

HELP_FLAGS = frozenset({"-h", "--help", "--help-all"})


class _Formatter(argparse.RawDescriptionHelpFormatter):
    """Keeps the lines of a description, but breaks those that are too long. It never splits a flag."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        lines = []
        for line in text.splitlines():
            is_command = line.lstrip().startswith(("mpiexec ", "dpdm "))
            if is_command and len(line) > width:
                lines.append(" \\\n    ".join(_wrap(line, width - len("     \\"))))
            else:
                lines += _wrap(line, width) or [""]
        return "\n".join(indent + line for line in lines)

    def _split_lines(self, text: str, width: int) -> list[str]:
        return _wrap(text, width)


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_on_hyphens=False)


class _Help(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        print(parser.format_help() if option_string == "--help-all" else parser.short_help(), end="")
        parser.exit()


class Parser(argparse.ArgumentParser):
    """Raises InputError for bad flags. `rare` holds the names of the settings that `--help` leaves out."""

    def __init__(self, prog: str, **settings: Any) -> None:
        super().__init__(
            prog,
            add_help=False,
            formatter_class=_Formatter,
            conflict_handler="resolve",  # A setting of a user's method wins over a flag added later.
            allow_abbrev=False,  # An abbreviation would break as soon as a later release adds a flag.
            **settings,
        )
        self.rare: set[str] = set()

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")

    def add_help_flags(self) -> None:
        form: dict[str, Any] = {"action": _Help, "nargs": 0, "default": argparse.SUPPRESS}
        self.add_argument("-h", "--help", help="show the common flags", **form)
        self.add_argument("--help-all", help="show every flag", **form)

    def add_output_flags(self) -> None:
        """Add the flags that `Printer` takes. Their names cannot clash with a user's method's settings."""
        add, unset = self.add_argument, argparse.SUPPRESS
        details = "also print details, such as derived settings"
        add("--verbose", dest="output.verbose", action="store_true", default=unset, help=details)
        add(
            "--progress",
            dest="output.progress",
            choices=("auto", "bar", "lines", "none"),
            metavar="auto|bar|lines|none",
            default=unset,
            help="how to show progress (default: auto, a bar on a terminal and plain lines elsewhere)",
        )

    def short_help(self) -> str:
        """Return the help without the rare flags, and with the others in one list if any are left out."""
        common = [action for action in self._actions if action.dest not in self.rare]
        if len(common) == len(self._actions):
            return self.format_help()
        formatter = self._get_formatter()
        formatter.add_usage(self.usage, common, [])
        formatter.add_text(self.description)
        formatter.start_section("Common flags")
        formatter.add_arguments(_general_last(common))
        formatter.end_section()
        formatter.add_text(self.epilog)
        return formatter.format_help()


def _general_last(actions: Iterable[argparse.Action]) -> list[argparse.Action]:
    general = ("help", "help_all", "version", "output.verbose", "output.progress")
    return sorted(actions, key=lambda action: action.dest in general)
