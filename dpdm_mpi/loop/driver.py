"""The one loop that runs every method, and the clocks around it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.central.reference import Reference
from dpdm_mpi.central.variables import Start, Variables, View
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.comm.cost import Cost, Phase
from dpdm_mpi.comm.exchange import RoundCounter
from dpdm_mpi.comm.waiting import measure_waiting
from dpdm_mpi.emulation.delays import slowed
from dpdm_mpi.errors import unshared_errors
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.loop.monitor import Monitor, MonitorState, Plan
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.loop.stopping import Errors, Reason
from dpdm_mpi.methods.base import Method, Node
from dpdm_mpi.results.history import Row
from dpdm_mpi.results.trace import Timeline
from dpdm_mpi.system.signals import StopRequest

# Neighbours compare their clocks after 1,024 rounds, of three log entries each: one hop in a thousand.
_MOST_LOG_ENTRIES = 3 * 1024


@dataclass(frozen=True)
class Task:
    """What the loop needs to know of a job."""

    variables: Variables
    start: Start
    reference: Reference
    topology: Topology
    stop_request: StopRequest
    started: float  # The reading of `perf_counter` from which `max_seconds` counts.


@dataclass
class Accounts:
    """One rank's seconds and traffic. Checkpoints store these fields by name."""

    wall: float = 0.0  # Without checkpoints. It has a clock of its own, and so checks the sum of the parts.
    method: float = 0.0  # Inside `step`: compute and communication.
    monitor: float = 0.0
    checkpoint: float = 0.0
    checkpoints: int = 0
    monitor_calls: int = 0
    monitor_bytes: int = 0
    gradients: int = 0  # The method's.
    hessians: int = 0
    rounds: dict[str, RoundCounter] = field(default_factory=dict)
    earlier: Cost = field(default_factory=Cost)  # The ledgers of the jobs that this one resumes.


@dataclass
class Progress:
    """All of a run that changes, and so all that a checkpoint holds."""

    iteration: int
    state: Any
    monitor: MonitorState
    accounts: Accounts
    carried: dict[str, list[Matrix]] = field(default_factory=dict)  # The exchange's memory.


@dataclass(frozen=True)
class Hooks:
    on_rows: Callable[[Sequence[Row]], None] = lambda rows: None  # On rank 0.
    # After each iteration, with its number and this rank's x. True asks to stop. On all ranks, or none.
    callback: Callable[[int, Vector], bool] | None = None
    save: Callable[[Progress], None] | None = None
    restore: Callable[[Progress], object] | None = None


@dataclass(frozen=True)
class LoopResult:
    """The history's last rows, and with them the consensus error, come with the next reduction."""

    reason: Reason
    x: Vector  # In the problem's variables.
    progress: Progress
    exchange: str  # The transport that was in force.
    startup: dict[str, RoundCounter]  # The rounds that `init` made.
    rounds: Cost  # Of the rounds that the iterations made.
    timeline: Timeline | None
    view: View
    bounds: Errors | None  # On rank 0.


def drive(task: Task, method: Method, settings: RunSettings, hooks: Hooks) -> LoopResult:
    """Collective. Run a method that has been prepared, until the monitor stops it."""
    loop = _Loop(task, method, settings, hooks)
    monitor, net = loop.monitor, loop.net
    # Overflow is how divergence shows, and the monitor reports that once.
    with np.errstate(all="ignore"), unshared_errors():
        progress, startup = loop.start()
        last = loop.run(progress)
        x = last.result
        if x is None:
            x = monitor.view.in_problem(progress.monitor.observed.mean, accurately=True)
    net.free()
    assert last.stop
    return LoopResult(
        reason=last.stop,
        x=x,
        progress=replace(progress, accounts=loop.with_monitor_traffic(progress.accounts)),
        exchange=net.transport,
        startup=startup,
        rounds=net.cost(net.tallies),
        timeline=loop.timeline,
        view=monitor.view,
        bounds=monitor.bounds,
    )


class _Loop:
    def __init__(self, task: Task, method: Method, settings: RunSettings, hooks: Hooks) -> None:
        self.task, self.method, self.hooks = task, method, hooks
        self.world = world = task.variables.world
        network, start = settings.network, task.start
        world.ledger.begin(Phase.START)
        self.monitor = Monitor(
            task.variables,
            start,
            task.reference,
            settings,
            hooks.on_rows,
            hooks.callback is not None,
            task.started,
            method,
        )
        world.confirm()
        self.net = network.on(task.topology).exchange(world, network.exchange, method.centralized)
        slow_rank, factor = network.slow_node or (None, 1.0)
        self.step = slowed(method.step, factor, self.net) if slow_rank == world.rank else method.step
        self.timeline = Timeline() if settings.trace else None
        share = start.term.times(1 / world.size) if start.term else None
        self.node = Node(start.f, self.net, world.rank, start.x0, start.v0, share, start.info.memory)
        self.request: Reason | None = None
        self.lag = 0  # The iterations that a reduction overlaps. At 0 the method pauses for every reduction.

    def start(self) -> tuple[Progress, dict[str, RoundCounter]]:
        """The progress before the first iteration or at a checkpoint, and the rounds that `init` made."""
        net, recorder = self.net, self.monitor.recorder
        progress = Progress(0, self.method.init(self.node), self.monitor.state, Accounts(), net.memory)
        if self.hooks.restore:
            self.hooks.restore(progress)
            saved: dict[str, Any] = progress.accounts.rounds
            progress.accounts.rounds = {kind: RoundCounter(**fields) for kind, fields in saved.items()}
            net.memory = progress.carried
        recorder.start_from(progress.state.x)
        if not self.hooks.restore:
            recorder.record(progress.state.x, (0.0, 0, 0, 0, 0))
        startup = net.restart_accounts(progress.accounts.rounds)
        progress.accounts.rounds = net.tallies
        self.world.ledger.charge(net.cost(startup))
        return progress, startup

    def run(self, progress: Progress) -> Plan:
        accounts, world = progress.accounts, self.world
        world.ledger.switch(Phase.ITERATIONS)
        plan = self.monitor.begin(progress.iteration)  # This also lets all ranks start their clocks together.
        world.sleeping = False
        resumed = perf_counter()
        while not plan.stop:
            self._iterate(progress, plan.at)
            plan = self._consult(progress, plan)
            if plan.stop or plan.checkpoint:
                self._timed(accounts, self._measure_waiting)
                accounts.wall += perf_counter() - resumed
                if plan.checkpoint and self.hooks.save:
                    self._save(progress, self.hooks.save)
                resumed = perf_counter()
        world.sleeping = True
        world.ledger.switch(Phase.RESULT)
        return plan

    def with_monitor_traffic(self, accounts: Accounts) -> Accounts:
        """A copy, with this job's traffic of the monitor added to that of the jobs which it resumes."""
        own = self.world.ledger.accounts[Phase.ITERATIONS]
        calls, nbytes = accounts.monitor_calls + own.collectives, accounts.monitor_bytes + own.bytes_sent
        return replace(accounts, monitor_calls=calls, monitor_bytes=nbytes)

    def _consult(self, progress: Progress, plan: Plan) -> Plan:
        """Get the monitor's next plan, either in a pause or while the next `lag` iterations run."""
        k, monitor, accounts = progress.iteration, self.monitor, progress.accounts
        request = Reason.SIGNAL if self.task.stop_request.signal else self.request
        if len(self.net.log) >= _MOST_LOG_ENTRIES:
            self._timed(accounts, self._measure_waiting)
        if plan.pause or not self.lag or k + self.lag > plan.horizon:
            return self._timed(accounts, monitor.pause, k, request, self.lag, plan.linearize)
        pending = self._timed(accounts, monitor.launch, k, request, self.lag)
        self.net.after_round = self.world.tick
        self._iterate(progress, k + self.lag)
        self.net.after_round = None
        return self._timed(accounts, monitor.collect, pending)

    def _iterate(self, progress: Progress, until: int) -> None:
        if progress.iteration >= until:
            return
        net, world = self.net, self.world
        state, accounts = progress.state, progress.accounts
        record, callback = self.monitor.recorder.record, self.hooks.callback
        hessians, began = ACTIVITY.hessians, perf_counter()
        while progress.iteration < until:
            hops, hidden, gradients = net.hops, world.hidden_seconds, ACTIVITY.gradients
            if not net.reliable:
                net.begin(progress.iteration)
            self.step(self.node, state)
            stepped, hidden = perf_counter(), world.hidden_seconds - hidden
            accounts.method += stepped - began - hidden
            accounts.gradients += ACTIVITY.gradients - gradients
            progress.iteration += 1
            ACTIVITY.completed += 1
            record(
                state.x,
                (accounts.method, net.vector_rounds, net.bytes_sent, net.scalar_rounds, accounts.gradients),
            )
            if self.timeline:
                self.timeline.add_span("iteration", began, stepped)
            if callback and callback(progress.iteration, self._in_original(state.x)):
                self.request = Reason.CALLBACK
            began = perf_counter()
            accounts.monitor += began - stepped + hidden
        accounts.hessians += ACTIVITY.hessians - hessians
        if net.reliable:  # Do not overlap reductions with rounds while links can be down.
            self.lag = math.ceil(2 * world.tree.height / max(net.hops - hops, 1))

    def _timed(self, accounts: Accounts, work: Callable[..., Any], *arguments: Any) -> Any:
        """Do some work of the monitor, on its clock."""
        began = perf_counter()
        result = work(*arguments)
        ended = perf_counter()
        accounts.monitor += ended - began
        if self.timeline:
            self.timeline.add_span("monitor", began, ended)
        return result

    def _in_original(self, x: Vector) -> Vector:
        return self.task.variables.problem.to_original(self.monitor.view.in_problem(x))

    def _measure_waiting(self) -> None:
        rounds = measure_waiting(self.net, self.world.ledger)
        if self.timeline:
            self.timeline.add_rounds(rounds, self.net.kinds)

    def _save(self, progress: Progress, save: Callable[[Progress], None]) -> None:
        began, accounts, ledger = perf_counter(), progress.accounts, self.world.ledger
        ledger.switch(Phase.CHECKPOINTS)
        self.world.flush()  # The history must be whole up to here.
        accounts.checkpoints += 1
        stored = replace(self.with_monitor_traffic(accounts), earlier=accounts.earlier + ledger.total())
        save(replace(progress, accounts=stored))
        ledger.switch(Phase.ITERATIONS)
        accounts.checkpoint += perf_counter() - began
        if self.timeline:
            self.timeline.add_span("checkpoint", began, perf_counter())
