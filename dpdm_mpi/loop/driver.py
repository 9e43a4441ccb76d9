"""The one loop that runs every method, and the clocks around it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.central.variables import View
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.comm.bill import Bill
from dpdm_mpi.comm.emulation import hold
from dpdm_mpi.comm.exchange import Exchange, RoundCounter
from dpdm_mpi.comm.imperfect import open_exchange
from dpdm_mpi.comm.waiting import WaitAuditor
from dpdm_mpi.errors import unshared_errors
from dpdm_mpi.job.job import Job
from dpdm_mpi.loop.monitor import Monitor, MonitorState, Plan
from dpdm_mpi.loop.settings import RunSettings
from dpdm_mpi.loop.stopping import Errors, Reason
from dpdm_mpi.methods.base import Method, Node
from dpdm_mpi.results.history import Row
from dpdm_mpi.results.trace import Timeline

_LOG_ENTRIES = 3 * 1024


@dataclass
class Accounts:
    """One rank's seconds and traffic. `wall` has a clock of its own: the parts are not fitted to it."""

    wall: float = 0.0  # Without checkpoints.
    method: float = 0.0  # Inside `step`: compute and communication.
    monitor: float = 0.0
    checkpoint: float = 0.0
    checkpoints: int = 0
    monitor_calls: int = 0
    monitor_bytes: int = 0
    gradients: int = 0  # The method's.
    hessians: int = 0
    rounds: dict[str, RoundCounter] = field(default_factory=dict)
    earlier: Bill = field(default_factory=Bill)  # Of the jobs that this one goes on from, less those rounds.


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
    """The history's last rows, and with them the consensus error, come with the next sweep."""

    reason: Reason
    x: Vector  # In the problem's variables.
    progress: Progress
    exchange: str  # The transport that was in force.
    startup: dict[str, RoundCounter]  # The rounds that `init` made.
    rounds: Bill  # The method's.
    setup: Bill  # Up to the first iteration.
    timeline: Timeline | None
    view: View
    bounds: Errors | None  # On rank 0.


def drive(job: Job, method: Method, settings: RunSettings, hooks: Hooks) -> LoopResult:
    """Collective. `method` has been prepared."""
    loop, world = _Loop(job, method, settings, hooks), job.world
    # Overflow is how divergence shows, and the monitor reports that once.
    with np.errstate(all="ignore"), unshared_errors():
        net, recorder = loop.net, loop.monitor.recorder
        progress = Progress(0, method.init(loop.node), loop.monitor.state, Accounts(), net.memory)
        if hooks.restore:
            hooks.restore(progress)
            saved: dict[str, Any] = progress.accounts.rounds
            progress.accounts.rounds = {kind: RoundCounter(**fields) for kind, fields in saved.items()}
            net.memory = progress.carried
        recorder.start_from(progress.state.x)
        if not hooks.restore:
            recorder.record(progress.state.x, (0.0, 0, 0, 0, 0))
        startup = net.restart_accounts(progress.accounts.rounds)
        progress.accounts.rounds = net.tallies
        world.spent += net.bill(startup)
        setup = job.session.bill()
        last = loop.run(progress)
    net.free()
    monitor = loop.monitor
    assert last.stop
    mean = progress.monitor.observed.mean
    with np.errstate(all="ignore"):
        x = monitor.view.in_problem(mean, accurately=True) if last.result is None else last.result
    return LoopResult(
        last.stop,
        x,
        progress,
        net.transport,
        startup,
        net.bill(net.tallies),
        setup,
        loop.timeline,
        monitor.view,
        monitor.bounds,
    )


def _slowed(step: Callable[[Node, Any], None], factor: float, net: Exchange) -> Callable[[Node, Any], None]:
    def slow_step(node: Node, state: Any) -> None:
        began, logged = perf_counter(), len(net.log)
        step(node, state)
        in_rounds = sum(net.log[logged + 2 :: 3]) - sum(net.log[logged + 1 :: 3])
        hold((factor - 1) * (perf_counter() - began - in_rounds))

    return slow_step


class _Loop:
    def __init__(self, job: Job, method: Method, settings: RunSettings, hooks: Hooks) -> None:
        self.job, self.method, self.hooks, self.world = job, method, hooks, job.world
        world, network, start = job.world, settings.network, job.start(method)
        self.monitor = Monitor(
            job.variables,
            start,
            job.reference,
            settings,
            hooks.on_rows,
            hooks.callback is not None,
            job.session.started,
        )
        world.confirm()
        assert world.comm is not None
        options = {"centralized": method.centralized, "borrowed": world.along_edges}
        self.net = open_exchange(world.comm, network.on(job.topology), network.exchange, **options)
        slow_rank, factor = network.slow_node or (None, 1.0)
        self.step = _slowed(method.step, factor, self.net) if slow_rank == world.rank else method.step
        self.auditor, self.timeline = WaitAuditor(world, self.net), Timeline() if settings.trace else None
        share = start.term.times(1 / world.size) if start.term else None
        self.node = Node(start.f, self.net, world.rank, start.x0, start.v0, share)
        self.request: Reason | None = None
        self.lag = 0  # The iterations that a sweep takes.

    def run(self, progress: Progress) -> Plan:
        accounts, monitor, world = progress.accounts, self.monitor, self.world
        self._counted = world.bill()
        plan = monitor.begin(progress.iteration)  # Before the clock starts, which it aligns.
        world.sleeping, resumed = False, perf_counter()
        while not plan.stop:
            self._iterate(progress, plan.at)
            plan = self._consult(progress, plan)
            if plan.stop or plan.checkpoint:
                self._timed(accounts, self._settle, accounts)
                accounts.wall += (began := perf_counter()) - resumed
                if plan.checkpoint and self.hooks.save:
                    self._save(progress, self.hooks.save, began)
                resumed = perf_counter()
        world.sleeping = True
        return plan

    def _consult(self, progress: Progress, plan: Plan) -> Plan:
        k, monitor, accounts = progress.iteration, self.monitor, progress.accounts
        request = Reason.SIGNAL if self.job.session.stop_request.signal else self.request
        if len(self.net.log) >= _LOG_ENTRIES:
            self._timed(accounts, self._audit)
        if plan.pause or not self.lag or k + self.lag > plan.horizon:
            return self._timed(accounts, monitor.pause, k, request, self.lag)
        pending = self._timed(accounts, monitor.launch, k, request, self.lag)
        self.net.after_round = self.world.tick
        self._iterate(progress, k + self.lag)
        self.net.after_round = None
        return self._timed(accounts, monitor.collect, pending)

    def _iterate(self, progress: Progress, until: int) -> None:
        step, node, net, state, world = self.step, self.node, self.net, progress.state, self.world
        record, callback, accounts = self.monitor.recorder.record, self.hooks.callback, progress.accounts
        if progress.iteration >= until:
            return
        hessians, began = ACTIVITY.hessians, perf_counter()
        while progress.iteration < until:
            hops, hidden, gradients = net.hops, world.hidden_seconds, ACTIVITY.gradients
            if not net.reliable:
                net.begin(progress.iteration)
            step(node, state)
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
        if net.reliable or not world.along_edges:  # Else a sweep that rode along would meet dead links.
            self.lag = math.ceil(2 * world.tree.height / max(net.hops - hops, 1))

    def _timed(self, accounts: Accounts, work: Callable[..., Any], *arguments: Any) -> Any:
        began, result = perf_counter(), work(*arguments)
        accounts.monitor += (ended := perf_counter()) - began
        if self.timeline:
            self.timeline.add_span("monitor", began, ended)
        return result

    def _in_original(self, x: Vector) -> Vector:
        return self.job.problem.to_original(self.monitor.view.in_problem(x))

    def _audit(self) -> None:
        rounds = self.auditor.drain()
        if self.timeline:
            self.timeline.add_rounds(rounds, self.net.kinds)

    def _settle(self, accounts: Accounts) -> None:
        self._audit()
        since, self._counted = self.world.bill() - self._counted, self.world.bill()
        accounts.monitor_calls += since.collectives
        accounts.monitor_bytes += since.bytes_sent

    def _save(self, progress: Progress, save: Callable[[Progress], None], began: float) -> None:
        accounts, earlier = progress.accounts, progress.accounts.earlier
        self.world.flush()  # The history must be whole up to here.
        accounts.checkpoints += 1
        accounts.earlier = earlier + self.job.session.bill()
        save(progress)
        accounts.earlier, self._counted = earlier, self.world.bill()
        accounts.checkpoint += perf_counter() - began
        if self.timeline:
            self.timeline.add_span("checkpoint", began, perf_counter())
