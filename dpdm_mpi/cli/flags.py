"""Makes a flag for each field of an `Options` class, and for each setting that a method declares."""

import dataclasses
import re
from argparse import SUPPRESS, ArgumentParser
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from dpdm_mpi.cli.parser import HELP_FLAGS, Parser
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.errors import as_flag
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.job.request import JobSpec
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.methods.base import type_name
from dpdm_mpi.methods.registry import METHODS, method_class
from dpdm_mpi.options import Options, texts, truth
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.problems.term_spec import TermSpec
from dpdm_mpi.results.folder import Output
from dpdm_mpi.system.watchdog import StallLimit

JOB_OPTIONS = (ProblemSpec, TermSpec, DataSpec, GraphSpec, JobSpec, RunSettings, Output, Network, StallLimit)
# Of the settings in JOB_OPTIONS, `--help` shows only these, and those that a subcommand passes to `feature`.
_COMMON = ("problem", "data", "label", "intercept", "topology", "tol", "max_iter", "out", "overwrite")


def add_options(parser: ArgumentParser, *classes: type[Options], without: Collection[str] = ()) -> None:
    """Add a group of flags for each class.

    The parser leaves values as text, which the class converts, and makes no entry for a flag that is not
    given.
    """
    # argparse would read the value in `--bounds -1,1` as a flag, and has no public way to prevent that.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf)")
    for options in classes:
        group = parser.add_argument_group(options.__doc__)
        for field in options.fields(without):
            convert, metavar, text = (field.metadata[key] for key in ("convert", "metavar", "help"))
            form: dict[str, Any] = {"metavar": metavar}
            if convert is truth:
                form = {"action": "store_true"}
            elif metavar.endswith("...") and "," not in metavar:
                form = {"metavar": metavar.removesuffix("..."), "nargs": "+"}
            elif convert is texts or re.search(r"\w\.\.\.$", metavar):
                form["action"] = "append"
            if field.default and "default" not in text:
                text += f" (default: {_default_text(field.default)})"
            group.add_argument(as_flag(field.name), default=SUPPRESS, help=text, **form)
            if options in JOB_OPTIONS and field.name not in _COMMON:
                _rare(parser).add(field.name)


def feature(parser: ArgumentParser, *names: str) -> None:
    """Show these settings in this subcommand's `--help`, although they are rare elsewhere."""
    _rare(parser).difference_update(names)


def _rare(parser: ArgumentParser) -> set[str]:
    assert isinstance(parser, Parser)
    return parser.rare


def _default_text(default: Any) -> str:
    return f"{default:g}" if isinstance(default, float) else " ".join(texts(default))


def add_method_flags(parser: ArgumentParser) -> None:
    unset = (
        "The brackets name the methods that have a setting. A setting that you leave out comes from "
        "--preset, or is derived from the problem and the graph."
    )
    group = parser.add_argument_group("Method", unset)
    listed = f"auto (the default, which needs no tuning), {', '.join(METHODS)}, or your own MODULE:CLASS"
    group.add_argument("--method", default=SUPPRESS, metavar="NAME", help=listed)
    # A user's own class brings its own flags, so --method is parsed first.
    argv = parser.get_default("argv")
    method_parser = Parser(parser.prog)
    method_parser.add_argument("--method", default="")
    names = [name for name in [method_parser.parse_known_args(argv)[0].method] if ":" in name]
    is_users_own = bool(names)
    # Importing all methods slows every rank, so do it only for the help or if some flag is still unknown.
    if not names and (HELP_FLAGS & set(argv) or parser.parse_known_args(argv)[1]):
        names = list(METHODS)
    meanings: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    kinds = {}
    for name in names:
        for field in dataclasses.fields(method_class(name)):
            meanings[field.name][field.metadata.get("help", field.name)].append(name)
            kinds[field.name] = type_name(field)
    for setting, uses in meanings.items():
        text = "; ".join(f"{meaning} [{', '.join(users)}]" for meaning, users in uses.items())
        parse = str if kinds[setting] in ("int", "float", "str") else float
        form: Any = {"action": "store_true"} if kinds[setting] == "bool" else {"type": parse, "metavar": "X"}
        group.add_argument(as_flag(setting), default=SUPPRESS, help=text.replace("%", "%%"), **form)
        if not is_users_own:
            _rare(parser).add(setting)
