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
from types import ModuleType
from typing import Any, NoReturn

from dpdm_mpi.comm.activity import sleep_until
from dpdm_mpi.errors import InputError, as_flag, spelling
from dpdm_mpi.system.abort import abort_on_error
from dpdm_mpi.system.host import survey
from dpdm_mpi.system.launcher import launched_by, launcher_rank, start_mpi
from dpdm_mpi.system.output import protect_stdout
from dpdm_mpi.system.signals import StopRequest
from dpdm_mpi.system.watchdog import StallLimit, Watchdog
from dpdm_mpi.version import __version__

BAD_INPUT = 2
_PARALLEL_COMMANDS = {
    "cv": "choose the penalty by cross-validation",
    "compare": "several methods on one problem, in a table",
    "choose": "which method is quickest on which network",
    "tune": "search a method's settings",
    "reproduce": "the paper's experiments",
    "calibrate": "measure the network, and predict run times",
    "doctor": "check MPI, the launcher and the hosts",
}
_SERIAL_COMMANDS = {
    "predict": "apply a fit to new rows",
    "report": "plots and a web page from run folders",
    "topology": "describe, save or draw a graph",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def _parse(command: str, module: ModuleType, argv: list[str]) -> dict[str, Any]:
    others = "".join(f"  {name:<11}{job}\n" for name, job in (_PARALLEL_COMMANDS | _SERIAL_COMMANDS).items())
    parser = _Parser(
        prog="dpdm" if command == "solve" else f"dpdm {command}",
        usage="%(prog)s [flags]" if command not in _SERIAL_COMMANDS else None,
        description=module.__doc__,
        epilog=f"other jobs, as `dpdm JOB --help`:\n{others}" if command == "solve" else None,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        conflict_handler="resolve",  # A setting of a user's method wins over a flag added later.
        allow_abbrev=False,  # An abbreviation would break as soon as a later release adds a flag.
    )
    parser.add_argument("--version", action="version", version=f"dpdm-mpi {__version__}")
    parser.set_defaults(argv=argv)
    module.add_arguments(parser)
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        import difflib

        names = [*re.findall(r"--[a-z][a-z-]+", parser.format_help()), *_PARALLEL_COMMANDS, *_SERIAL_COMMANDS]
        close = difflib.get_close_matches(unknown[0].partition("=")[0], set(names) - {unknown[0]}, 1, 0.75)
        hint = f"; did you mean {close[0]}?" if close else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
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
    wants_help = {"-h", "--help", "--version"} & set(flags)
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
                    code = module.run(_parse_on_all_ranks(command, module, flags, session), session, printer)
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
