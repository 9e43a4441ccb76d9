"""Which method is quickest on which network: predicted from one run of each, and checked by emulation."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from dpdm_mpi.comm.cost import Phase
from dpdm_mpi.emulation.link import Link
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.job.session import Listener, Needs, Session
from dpdm_mpi.options import Converter, Options, duration, number, option, rate, text, texts
from dpdm_mpi.results.files import write_json
from dpdm_mpi.results.folder import Output, read_summary
from dpdm_mpi.results.summary import Summary
from dpdm_mpi.studies import compare
from dpdm_mpi.studies.costs import Costs
from dpdm_mpi.studies.tables import TABLE_JSON, read_comparison, write_csv
from dpdm_mpi.studies.time_model import predict_job

FORMAT_VERSION = 1
STEM = "winners"
USUAL_METHODS = (
    "tree-newton,dpdm-edge,dpdm,nids,admm,central-lbfgs,central-newton,"
    "central-newton:local-start=true:label=central-newton-local"
)
NOT_FOR_CHOOSE = ("links", "jitter")
_LATENCIES, _BANDWIDTHS = "10us,100us,1ms,10ms,100ms", "1Mbit,10Mbit,100Mbit,1Gbit,10Gbit"


def _axis(convert: Converter) -> Converter:
    return lambda value: tuple(sorted({convert(word) for item in texts(value) for word in item.split(",")}))


@dataclass(frozen=True)
class Grid(Options):
    """Networks"""

    latency: tuple[float, ...] = option(
        _axis(duration)(_LATENCIES),
        _axis(duration),
        "TIME...",
        f"the latencies to predict for (default: {_LATENCIES})",
    )
    bandwidth: tuple[float, ...] = option(
        _axis(rate)(_BANDWIDTHS),
        _axis(rate),
        "RATE...",
        f"the bandwidths to predict for (default: {_BANDWIDTHS})",
    )
    checks: int = option(
        3, number(int, 0), "N", "check up to this many predictions by running the winner on emulated links"
    )
    check_seconds: float = option(
        10, duration, "TIME", "the most time that those checks may be predicted to take together"
    )
    comparison: str | None = option(None, text, "DIR", "predict from this comparison, and run nothing")


@dataclass(frozen=True)
class ChooseRequest:
    grid: Grid
    output: Output
    runs: compare.CompareRequest | None

    @classmethod
    def parse(cls, given: dict[str, Any], size: int) -> "ChooseRequest":
        if given.get("comparison") is not None:
            stray = given.keys() - {"comparison", "latency", "bandwidth", "out", "overwrite"}
            if stray:
                cause = f"cannot go with {spell('comparison')}, which runs nothing"
                raise InputError(cause, setting=min(stray))
            return cls(Grid.take(given), Output.take(given), None)
        grid = Grid.take(given)
        # On a slow network z* would cost more hops than some methods do.
        runs = compare.parse({"methods": USUAL_METHODS, "reference": "none"} | given, size)
        if not runs.settings.tol:
            raise InputError("must be above 0, or no method can win", setting="tol")
        for name in NOT_FOR_CHOOSE:
            if getattr(runs.settings.network, name):
                raise InputError("does not apply to choose, whose links are all equal", setting=name)
        if size < 2:
            raise InputError(
                f"choose needs links: start it on 2 or more ranks, or pass {spell('comparison')}"
            )
        return cls(grid, runs.output, runs)

    def needs(self) -> Needs:
        needs = self.runs.needs() if self.runs else Needs({}, out=self.output.out)
        return needs._replace(common=needs.common | {"the networks": self.grid})


@dataclass
class Cell:
    link: Link
    seconds: dict[str, float]  # Of each method that converged, the quickest first.
    measured: float | None = None  # The winner's, under emulation.

    @property
    def winner(self) -> str:
        return next(iter(self.seconds))

    @property
    def predicted(self) -> float:
        return self.seconds[self.winner]


@dataclass
class Choice:
    source: str  # The comparison's folder.
    title: str
    rows: list[Costs]
    cells: list[Cell]  # Empty if no method converged.
    left_out: dict[str, str]  # Why, for each method that has no prediction.
    notes: list[str] = field(default_factory=list)
    interrupted: bool = False

    @property
    def entrants(self) -> list[Costs]:
        return [row for row in self.rows if row.label not in self.left_out]


def choose(request: ChooseRequest, session: Session) -> tuple[Choice, Path]:
    """Collective. The choice, and the folder that holds it."""
    world, grid = session.world, request.grid
    with session.folder() as folder:
        assert folder is not None
        out = folder.path
        world.from_root(lambda: _check_room(out, request.output.overwrite))
        rows = compare.compare_into(out, request.runs, session) if request.runs else []
        choice = world.from_root(lambda: predict(Path(grid.comparison or out), grid))
        choice.interrupted = any(row.status == "interrupted" for row in rows)
        if request.runs and not choice.interrupted:
            _check(choice, grid, request.runs, session)
        if world.rank == 0:
            _write(choice, out, session.command)
    return choice, out


def _check_room(out: Path, overwrite: bool) -> None:
    if not overwrite and (out / f"{STEM}.json").exists():
        advice = f"choose another {spell('out')}, or pass {spell('overwrite', True)}"
        raise InputError(f"{out} already holds a {STEM}.json; {advice}")


def predict(folder: Path, grid: Grid) -> Choice:
    """From a comparison's folder."""
    if not (rows := read_comparison(folder)):
        raise InputError(f"{folder} holds no {TABLE_JSON} that can be read; `dpdm compare` writes one")
    left_out = {row.label: row.message for row in rows if not row.converged}
    runs = {row.label: read_summary(folder / (row.folder or "")) for row in rows if row.converged}
    if not runs:
        return Choice(str(folder), "", rows, [], left_out)
    if not all(summary.total and summary.graph.nodes > 1 for summary in runs.values()):
        cause = "were made on one rank, or before the whole job's hops were counted"
        raise InputError(f"the runs in {folder} {cause}; run them again on 2 or more ranks")
    cells = []
    for link in (Link(latency, bandwidth) for latency in grid.latency for bandwidth in grid.bandwidth):
        seconds = {label: _seconds(summary, link) for label, summary in runs.items()}
        cells.append(Cell(link, dict(sorted(seconds.items(), key=lambda item: item[1]))))
    first = next(iter(runs.values()))
    graph = f"{first.graph.name}, {first.graph.nodes} nodes"
    return Choice(
        str(folder), f"{first.settings.problem['title']}; {graph}; to {first.tol:g}", rows, cells, left_out
    )


def _seconds(summary: Summary, link: Link) -> float:
    """The run's seconds on this link. An emulated delay is replaced, and a real one is added to."""
    emulated = {name: value for name, value in (summary.timing.emulated_link or {}).items() if value}
    seconds = predict_job(summary, Link(**emulated), link)
    assert seconds is not None
    return seconds


def cells_to_check(cells: Sequence[Cell], count: int, seconds: float) -> list[Cell]:
    """The slowest cells that fit in the time, since the links matter most there.

    A cell is preferred if its winner, and then its latency and bandwidth, differ from those already chosen.
    """
    chosen: list[Cell] = []

    def novelty(cell: Cell) -> tuple[bool, bool, float]:
        apart = all(
            c.link.latency != cell.link.latency and c.link.bandwidth != cell.link.bandwidth for c in chosen
        )
        return all(cell.winner != other.winner for other in chosen), apart, cell.predicted

    # Fewer checks are better than none, where even the quickest cell takes more than an even share.
    count = min(count, int(seconds / min(cell.predicted for cell in cells))) if cells else 0
    left = [cell for cell in cells if cell.predicted * count <= seconds]
    while left and len(chosen) < count:
        chosen.append(max(left, key=novelty))
        left.remove(chosen[-1])
    return chosen


def _check(choice: Choice, grid: Grid, runs: compare.CompareRequest, session: Session) -> None:
    """Each check is a whole job of its own, from reading the data on."""
    world, cells = session.world, cells_to_check(choice.cells, grid.checks, grid.check_seconds)
    if choice.cells and grid.checks and not cells:
        choice.notes.append(f"no cell was checked: each would take more than {spell('check_seconds')} allows")
    for cell in cells:
        session.listener.on_note("check", f"{cell.winner}, predicted to take {cell.predicted:.2g} s")
        network = replace(
            runs.settings.network, emulate_latency=cell.link.latency, emulate_bandwidth=cell.link.bandwidth
        )
        settings = replace(runs.settings, network=network, repeat=1, warmup=0, trace=False)
        alone = replace(runs, settings=settings, entries=[e for e in runs.entries if e.label == cell.winner])
        world.flush()  # So that the ranks start together.
        world.ledger.begin(Phase.SETUP)
        session.use(network.on(session.topology))
        (row,) = compare.compare_into(None, alone, replace(session, listener=Listener()))
        session.use(session.network.on(session.topology))
        if row.converged:
            cell.measured = row.total_seconds
        else:
            choice.notes.append(f"a check of {row.label} did not finish: {row.message}")
        if row.status == "interrupted":
            choice.interrupted = True
            break


def _write(choice: Choice, folder: Path, command: list[str] | None) -> None:
    for kind in ("json", "csv", "png", "pdf"):  # Those of an earlier choice would outlive its runs.
        (folder / f"{STEM}.{kind}").unlink(missing_ok=True)
    if not choice.cells:
        return
    records = [
        asdict(cell.link)
        | {"label": label, "seconds": seconds, "winner": label == cell.winner}
        | {"measured_seconds": cell.measured if label == cell.winner else None}
        for cell in choice.cells
        for label, seconds in cell.seconds.items()
    ]
    write_csv(folder / f"{STEM}.csv", records)
    heading = {"format_version": FORMAT_VERSION, "command": command, "comparison": choice.source}
    about = {"title": choice.title, "complete": not choice.interrupted, "left_out": choice.left_out}
    write_json(folder / f"{STEM}.json", heading | about | {"rows": records})
