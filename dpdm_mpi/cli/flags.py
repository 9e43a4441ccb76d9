"""Makes a flag for each field of an `Options` class, and for each setting that a method declares."""

import dataclasses
import re
from argparse import SUPPRESS, ArgumentParser
from collections import defaultdict
from collections.abc import Collection
from typing import Any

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
            elif convert is texts:
                form["action"] = "append"
            if field.default and "default" not in text:
                text += f" (default: {' '.join(texts(field.default))})"
            group.add_argument(as_flag(field.name), default=SUPPRESS, help=text, **form)


def add_method_flags(parser: ArgumentParser) -> None:
    unset = "A setting that is left out comes from the preset, or is derived."
    group = parser.add_argument_group("Method", unset)
    listed = f"auto (default), {', '.join(METHODS)}, or MODULE:CLASS"
    group.add_argument("--method", default=SUPPRESS, metavar="NAME", help=listed)
    # A user's own class brings its own flags, so --method is parsed first.
    argv = parser.get_default("argv")
    method_parser = type(parser)(prog=parser.prog, add_help=False, allow_abbrev=False)
    method_parser.add_argument("--method", default="")
    names = [name for name in [method_parser.parse_known_args(argv)[0].method] if ":" in name]
    # Importing all methods slows every rank, so do it only for --help or if some flag is still unknown.
    if not names and ({"-h", "--help"} & set(argv) or parser.parse_known_args(argv)[1]):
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
