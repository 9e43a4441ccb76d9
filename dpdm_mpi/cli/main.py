"""The entry point: picks the subcommand, starts MPI if necessary, and turns errors into exit codes.

Each subcommand is a module of this package, whose docstring is its `--help` text. The module defines
`add_arguments(parser)` and `run`, which returns the exit code. A serial subcommand has `run(given)`, where
`given` is a dict of the flags. A parallel one has `run(given, session, printer)`.
"""

import argparse
import gc
import importlib
import re
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from types import ModuleType
from typing import Any, NoReturn

from dpdm_mpi.cli.parser import HELP_FLAGS, Parser
from dpdm_mpi.comm.activity import sleep_until
from dpdm_mpi.errors import InputError, as_flag, spelling
from dpdm_mpi.system.abort import abort_on_error
from dpdm_mpi.system.host import survey
from dpdm_mpi.system.imports import import_numpy
from dpdm_mpi.system.launcher import launched_by, launcher_rank, start_mpi
from dpdm_mpi.system.output import protect_stdout
from dpdm_mpi.system.signals import StopRequest
from dpdm_mpi.system.watchdog import StallLimit, Watchdog
from dpdm_mpi.version import __version__

BAD_INPUT = 2
_PARALLEL_COMMANDS = {
    "cv": "choose the penalty by cross-validation",
    "compare": "run several methods on one problem, and tabulate their costs",
    "choose": "predict which method is quickest on which network",
    "tune": "search for a method's best settings",
    "reproduce": "run the experiments of the DPDM paper",
    "calibrate": "measure the network, and predict run times",
    "doctor": "check MPI, the launcher and the hosts",
}
_SERIAL_COMMANDS = {
    "predict": "apply a fit to new rows",
    "report": "make figures, tables and a web page from run folders",
    "topology": "describe, save or draw a graph",
}


def _subcommand_list() -> str:
    listed = "".join(f"  {name:<11}{job}\n" for name, job in (_PARALLEL_COMMANDS | _SERIAL_COMMANDS).items())
    return f"Subcommands, each with its own `dpdm SUBCOMMAND --help`:\n{listed}"


def _parse(command: str, module: ModuleType, argv: list[str]) -> dict[str, Any]:
    if command == "solve":
        description = f"{module.__doc__}\n{_subcommand_list()}"
        parser = Parser("dpdm", usage="%(prog)s [SUBCOMMAND] [flags]", description=description)
    else:
        usage = None if command in _SERIAL_COMMANDS else "%(prog)s [flags]"
        parser = Parser(f"dpdm {command}", usage=usage, description=module.__doc__)
    parser.add_help_flags()
    version = f"dpdm-mpi {__version__}"
    parser.add_argument("--version", action="version", version=version, help="show the version")
    if command not in _SERIAL_COMMANDS:
        parser.add_output_flags()
    parser.set_defaults(argv=argv)
    module.add_arguments(parser)
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        import difflib

        names = [*re.findall(r"--[a-z][a-z-]+", parser.format_help()), *_PARALLEL_COMMANDS, *_SERIAL_COMMANDS]
        close = difflib.get_close_matches(unknown[0].partition("=")[0], set(names) - {unknown[0]}, 1, 0.75)
        hint = f"; did you mean {close[0]}?" if close else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    if sum(word.partition("=")[0] == as_flag("data") for word in argv) > 1 and launcher_rank() == 0:
        several = "to fit several files, put {rank} in the name, or give a folder of Parquet files"
        print(
            f"dpdm: warning: only the last --data is read, which is {args.data}; {several}", file=sys.stderr
        )
    return {name: value for name, value in vars(args).items() if name != "argv"}


def _refuse(error: InputError, rank: int) -> int:
    if rank == 0:
        print(f"dpdm: error: {error}", file=sys.stderr, flush=True)
    return BAD_INPUT


@spelling(as_flag)
def main(argv: Sequence[str] | None = None) -> int:
    started = time.perf_counter()
    flags = list(sys.argv[1:] if argv is None else argv)
    command = flags.pop(0) if flags and flags[0] in (*_PARALLEL_COMMANDS, *_SERIAL_COMMANDS) else "solve"
    protect_stdout()
    launch = launched_by()
    wants_help = {*HELP_FLAGS, "--version"} & set(flags)
    # Under mpiexec, only rank 0 runs a serial command. Under srun every task does, because each may have been
    # given different work.
    own_work = command in _SERIAL_COMMANDS and not wants_help and launch and launch.may_be_independent
    rank = 0 if own_work else launcher_rank()
    try:
        if command not in _SERIAL_COMMANDS and not wants_help:
            return _run_on_all_ranks(command, flags, started)
        if rank == 1 and not wants_help:
            print(f"dpdm: note: {command} needs no mpiexec, and only rank 0 runs it", file=sys.stderr)
        if rank:
            return 0
        module = importlib.import_module(f"dpdm_mpi.cli.{command}")
        return int(module.run(_parse(command, module, flags)))
    except InputError as error:
        # Without MPI there is no barrier, and exiting first could get rank 0 killed before it prints.
        if rank:
            time.sleep(2)
        return _refuse(error, rank)


def _stall_timeout(flags: list[str]) -> float:
    """Read the stall time-out early. It is needed before the subcommand's module can be imported."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument(as_flag("stall_timeout"), nargs="?")
    return StallLimit.early(parser.parse_known_args(flags)[0].stall_timeout)


def _run_on_all_ranks(command: str, flags: list[str], started: float) -> int:
    stop_request = StopRequest()
    stall_timeout = _stall_timeout(flags)
    with stop_request.listening_after():
        comm = start_mpi(stall_timeout=stall_timeout, threads="funneled")
    rank = comm.Get_rank()
    watchdog = Watchdog(rank, comm.Get_size())
    with abort_on_error(comm):
        with watchdog.awaiting_all_ranks(stall_timeout):
            placement = survey(comm)
        placement.limit_threads()
        # numpy may be imported only after the threads are limited. Objects made by imports never become
        # garbage, so freeze them: the collector then scans them neither now nor during a timed iteration.
        gc.disable()
        import_numpy()
        from dpdm_mpi.cli.display import Printer
        from dpdm_mpi.job.session import Session

        module = importlib.import_module(f"dpdm_mpi.cli.{command}")
        gc.freeze()
        gc.enable()
        words = flags if command == "solve" else [command, *flags]
        with watchdog:
            printer = Printer(rank)
            session = Session(comm, placement, watchdog, printer, stop_request, started, words)
            try:
                with session.closing(keep_open=lambda: True):
                    given = _parse_on_all_ranks(command, module, flags, session)
                    printer.verbose = given.pop("output.verbose", False)
                    printer.progress.style = given.pop("output.progress", "auto")
                    with closing(printer):
                        code = module.run(given, session, printer)
            except InputError as error:
                code = _refuse(error, rank)
        # Some launchers kill the rest when one rank exits with an error, so all wait for rank 0 to have
        # printed.
        if session.world.along_edges:
            session.world.release()
        else:
            sleep_until(comm.Ibarrier().Test)
    return int(code)


def _parse_on_all_ranks(command: str, module: ModuleType, flags: list[str], session: Any) -> dict[str, Any]:
    """Parse the flags. A refusal is shared with all ranks, since others may have been given valid flags."""
    try:
        return _parse(command, module, flags)
    except InputError as error:
        failure = error

    def refuse(given: dict[str, Any], size: int) -> NoReturn:
        raise failure

    return session.request(refuse, {})
