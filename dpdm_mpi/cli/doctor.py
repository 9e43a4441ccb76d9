"""Check the MPI library, the launcher, the hosts, and the links between
neighbours. The exit code is 1 if a check fails.

Examples:
  # Check the installation.
  dpdm doctor
  # Check a job. Start it just as you will start the real one.
  mpiexec -n 4 dpdm doctor
"""

from argparse import ArgumentParser
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

from dpdm_mpi.cli.display import Printer, graph_line, line, size_text
from dpdm_mpi.cli.flags import add_options
from dpdm_mpi.comm.exchange import Exchange
from dpdm_mpi.comm.transports import TRANSPORTS
from dpdm_mpi.graphs.spec import GraphSpec
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.job.session import Needs, Session
from dpdm_mpi.system import diagnosis, launcher
from dpdm_mpi.system.diagnosis import Mpiexec, RankInfo, spans
from dpdm_mpi.system.host import Placement
from dpdm_mpi.textio import counted

_MAX_LISTED = 8


def add_arguments(parser: ArgumentParser) -> None:
    add_options(parser, GraphSpec)
    parser.add_argument("--strict", action="store_true", help="exit with 1 on a warning too")
    timeout_help = "give up on a link or a rank after this long (default: %(default)s s; 0 for never)"
    parser.add_argument("--stall-timeout", default="120", metavar="TIME", help=timeout_help)


def run(given: dict[str, Any], session: Session, printer: Printer) -> int:
    strict = given.pop("strict")
    session.request(lambda rest, _: SimpleNamespace(needs=lambda: Needs({}, GraphSpec.take(rest))), given)
    world, graph = session.world, session.topology
    mpi = launcher.build()
    own = diagnosis.rank_info(session.placement.host, mpi)
    # Print the description before the self-test, which is the part that can hang.
    warnings = world.collect(own, lambda ranks: _describe(mpi, ranks, session, printer)).result()
    if world.size == 1:
        printer.say(line("exchange", "not tested: one rank has no neighbour; try `mpiexec -n 2 dpdm doctor`"))
        failures = 0
    else:
        printer.say(graph_line(graph))
        failures = sum(not _exchange_works(transport, graph, session, printer) for transport in TRANSPORTS)
    verdict = f"{counted(failures, 'check')} failed" if failures else "no check failed"
    printer.say(line("result", f"{verdict}, {counted(warnings, 'warning')}"))
    return int(bool(failures or (strict and warnings)))


def _describe(mpi: launcher.Build, ranks: Sequence[RankInfo], session: Session, printer: Printer) -> int:
    """Print the set-up and what is doubtful in it. Returns the number of warnings."""
    mpiexec, wheel = diagnosis.mpiexec_on_path(), diagnosis.wheel_of(mpi)
    versions = [f"{name} {version}" for name, version in ranks[0].versions.items() if name != "MPI"]
    warnings = [
        *diagnosis.launcher_warnings(mpi, mpiexec),
        *diagnosis.wheel_warnings(wheel),
        *diagnosis.placement_warnings(session.placement.hosts, ranks),
        *diagnosis.version_warnings(ranks),
    ]
    origin = [mpi.name, str(mpi.path or ""), wheel and f"from the {wheel} wheel"]
    lines = [
        line("library", ", ".join(filter(None, origin))),
        *_launcher_lines(mpi, mpiexec),
        line("versions", ", ".join(versions)),
        *_host_lines(session.placement, ranks),
        *(line("warning", warning) for warning in warnings),
    ]
    printer.say("\n".join(lines))
    return len(warnings)


def _launcher_lines(mpi: launcher.Build, mpiexec: Mpiexec | None) -> Iterator[str]:
    launch, plugin = launcher.launched_by(), launcher.srun_plugin(mpi)
    used = f"{launch.name}, {counted(launch.size, 'rank')}" if launch else "none"
    advice = f"; under Slurm this library needs srun --mpi={plugin}" if plugin else ""
    yield line("launcher", used + advice)
    if mpiexec:
        yield line("mpiexec", f"{mpiexec.path}, {mpiexec.family or 'version'} {mpiexec.version or 'unknown'}")


def _host_lines(placement: Placement, ranks: Sequence[RankInfo]) -> Iterator[str]:
    for host in placement.hosts[:_MAX_LISTED]:
        numbers = [number for number, rank in enumerate(ranks) if rank.host == host.name]
        masks = [spans(ranks[number].cpus) or "unknown" for number in numbers]
        binding = f"pinned to CPUs {' | '.join(masks[:_MAX_LISTED])}{' | ...' if masks[_MAX_LISTED:] else ''}"
        if len(set(masks)) == 1:
            binding = f"{'all ' if len(masks) > 1 else ''}on CPUs {masks[0]}"
        resources = f"{counted(host.cores, 'core')}, {size_text(host.memory)}"
        yield line("host", f"{host.name}: {resources}; rank {spans(numbers)} {binding}")
    if len(placement.hosts) > _MAX_LISTED:
        yield line("host", f"and {len(placement.hosts) - _MAX_LISTED} more")
    pools = sorted({rank.threads for rank in ranks if rank.threads})
    if pools:
        libraries = ", ".join(sorted({name for rank in ranks for name in rank.blas}))
        source = placement.user_threads or "each rank's share of the cores"
        yield line("threads", f"{spans(pools)} a rank in {libraries}, set by {source}")
    else:
        yield line("threads", "unknown: this BLAS does not tell the size of its pool")


def _exchange_works(transport: str, graph: Topology, session: Session, printer: Printer) -> bool:
    """Run the self-test over one transport, print the verdict, and return whether it passed. Collective."""
    world = session.world
    assert world.comm is not None
    net = Exchange(world.comm, graph, transport)
    found = world.allgather(diagnosis.self_test(net, world.rank, world.size))
    faults = [fault for own in found for fault in own]
    verdict = f"right values both ways on {counted(len(graph.edges), 'link')}"
    if faults:
        shown = [line("", fault) for fault in faults[:_MAX_LISTED]]
        verdict = "\n".join([f"FAILED, {counted(len(faults), 'fault')}", *shown])
    elif net.transport != transport:
        verdict = f"not in this library, so runs fall back to {net.transport}"
    net.free()
    printer.say(line("exchange", f"{transport}: {verdict}"))
    return not faults
