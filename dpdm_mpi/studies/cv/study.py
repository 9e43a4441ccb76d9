"""Cross-validation from its request to the final fit, for the command and for Python.

The whole path is fitted to all rows first. Each fold then follows that path, since its solutions differ from
those to all rows by an amount that changes slowly. Only one fold's rows are copied at a time.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from time import perf_counter

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.errors import spell
from dpdm_mpi.job.automatic import resolve
from dpdm_mpi.job.job import Job, build_job
from dpdm_mpi.job.run import Solution, run
from dpdm_mpi.job.session import Session
from dpdm_mpi.problems.from_data import DataProblem
from dpdm_mpi.problems.subsets import on_rows, penalised, summed_losses
from dpdm_mpi.problems.term_spec import TermSpec
from dpdm_mpi.results.checkpoint import Checkpoints
from dpdm_mpi.results.cv_files import Curves, best_row, write_curves
from dpdm_mpi.results.folder import RunFolder
from dpdm_mpi.studies.compare import check_room
from dpdm_mpi.studies.cv.fitter import Fitter, job_for
from dpdm_mpi.studies.cv.folds import Split, split
from dpdm_mpi.studies.cv.penalties import Setting, automatic_paths, fitting_order, stride
from dpdm_mpi.studies.cv.request import AUTO, SITES, CVRequest
from dpdm_mpi.studies.cv.verdict import edge_warnings, loss_table, table_lines
from dpdm_mpi.textio import counted

_MOST_STORED_COEFFICIENTS = 200  # In cv_path.csv. More would not show in a figure.
_SECONDS_BETWEEN_NOTES = 10.0  # Of progress within one fold.


@dataclass(frozen=True)
class Outcome:
    """The same on every rank, but for the final fit's `local_x`."""

    curves: Curves
    path: Matrix  # The coefficients of the fit to all rows, for each row of the table.
    best: Setting | None  # None if every setting had a fit that did not converge. Then nothing is stored.
    solution: Solution | None
    failures: list[str]  # One for each setting that has no loss.

    @property
    def success(self) -> bool:
        return bool(self.solution and self.solution.summary.success and not self.failures)


def cross_validate(request: CVRequest, session: Session) -> Outcome:
    """Collective. Raises Interrupted if a signal comes before the final fit."""
    # A script's own signal handlers are left alone.
    stoppable = session.stop_request.while_solving if session.command is not None else nullcontext
    with session.folder() as folder:
        if folder:
            session.world.from_root(partial(check_room, folder.path, [], request.output.overwrite))
        study = _Study(request, build_job(request.job, session))
        with stoppable():
            return study.run(folder)


class _Study:
    def __init__(self, request: CVRequest, job: Job) -> None:
        assert isinstance(job.problem, DataProblem)
        self.request, self.job, self.problem = request, job, job.problem
        self.listener, self.method = job.session.listener, resolve(request.methods[0], job).build()
        self.settings = replace(request.settings, tol=request.plan.fold_tol, trace=False)
        self.failures: dict[Setting, str] = {}
        self.fits = self.iterations = 0

    def run(self, folder: RunFolder | None) -> Outcome:
        folds = split(self.problem, self.request.plan.folds, self.job.world)
        self._announce()
        l1, reg = self._penalties()
        order = fitting_order(l1, reg)
        parts = counted(len(folds.folds), "site" if self.request.plan.folds == SITES else "fold")
        self.listener.on_note("cv", f"{counted(len(order), 'setting')}; leaving out each of {parts} in turn")
        path = self._follow(self.problem, order, "all rows")
        losses = self._held_out_losses(folds, order, path)

        settings = [Setting(*pair) for pair in product(l1, reg)]  # The table keeps the user's order.
        rows = [order.index(setting) for setting in settings]
        path, losses = path[rows], losses[:, rows]
        failed = np.array([setting in self.failures for setting in settings])
        losses[:, failed] = np.nan
        coefficients = np.flatnonzero(~self.problem.objective.intercepts)
        weights = np.array([fold.weight for fold in folds.folds])
        table = loss_table(settings, losses, weights, np.count_nonzero(path[:, coefficients], axis=1))
        curves = self._curves(table, path, coefficients)
        best = self.job.world.bcast(best_row(table))
        self._tell(table, best)
        failures = list(self.failures.values())
        if best is None:
            return Outcome(curves, path, None, None, failures)
        solution = self._final_fit(settings[best], path[best], folder)
        if folder:
            self.job.world.from_root(partial(write_curves, folder.path, curves))
        return Outcome(curves, path, settings[best], solution, failures)

    def _announce(self) -> None:
        """Describe the job without its penalties, after checking that the method can do it."""
        self.job.prepare(self.method)
        spec, term = self.problem.spec, self.problem.term_spec
        title = self.problem.title.replace(f", reg {spec.reg:g}", "").replace(f", l1 {term.l1:g}", "")
        replace(self.job, problem=replace(self.problem, title=title)).announce(self.settings)

    def _term(self, setting: Setting) -> TermSpec:
        return replace(self.request.job.term, l1=setting.l1)

    def _penalties(self) -> tuple[Sequence[float], Sequence[float]]:
        plan, problem = self.request.plan, self.problem
        if AUTO not in (plan.l1, plan.reg):
            return plan.l1, plan.reg
        plain = penalised(problem, 1.0, TermSpec())
        null = plain.x0
        if plan.l1 == AUTO and problem.spec.intercept:
            # The L1 path starts where the first coefficient leaves 0, which depends on the fitted intercept.
            fit = Fitter(self.job, problem, self.method, self.settings).fit(
                1.0, TermSpec(bounds=(0, 0)), None
            )
            null = null if fit.failure else problem.from_original(fit.coefficients)
        l1, reg = automatic_paths(plain, null, plan.auto_length, self.job.world)
        return l1 if plan.l1 == AUTO else plan.l1, reg if plan.reg == AUTO else plan.reg

    def _held_out_losses(self, folds: Split, order: list[Setting], path: Matrix) -> Matrix:
        """The summed loss of each fold's rows, for each setting."""
        own = []
        for fold in folds.folds:
            held_out = folds.held_out(fold)
            training = on_rows(self.problem, ~held_out, self.job.world)
            fits = self._follow(training, order, f"without {fold.name}", path)
            del training
            own.append(summed_losses(self.problem, held_out, fits))
        return self.job.world.sum(own)

    def _follow(
        self, problem: DataProblem, order: list[Setting], name: str, guide: Matrix | None = None
    ) -> Matrix:
        """The coefficients for each setting, or NaN. `guide` is the same path for similar rows."""
        fitter = Fitter(self.job, problem, self.method, self.settings)
        path = np.full((len(order), problem.objective.dim), np.nan)
        done: list[int] = []
        began = noted = perf_counter()
        iterations = self.iterations
        for k, setting in enumerate(order):
            if setting in self.failures:  # It can have no loss, and would probably run to the limit again.
                continue
            start = _start(order, path, guide, done[-2:], k)
            if start is None and self.problem.warm:
                start = self.problem.to_original(self.problem.x0)
            fit = fitter.fit(setting.reg, self._term(setting), start)
            self.fits += 1
            self.iterations += fit.iterations
            if fit.failure:
                self.failures[setting] = (
                    f"{setting} has no loss, since its fit ({name}) failed: {fit.failure}"
                )
                self.listener.on_warning(self.failures[setting])
            else:
                path[k] = fit.coefficients
                done.append(k)
            if perf_counter() - noted > _SECONDS_BETWEEN_NOTES:
                noted = perf_counter()
                self.listener.on_note("progress", f"{name}: setting {k + 1} of {len(order)}, {setting}")
        spent = f"{counted(self.iterations - iterations, 'iteration')}, {perf_counter() - began:.3g} s"
        self.listener.on_note("progress", f"{name}: {len(done)} of {len(order)} fits converged, {spent}")
        return path

    def _curves(self, table: dict[str, Vector], path: Matrix, coefficients: np.ndarray) -> Curves:
        sizes = np.nan_to_num(np.abs(path[:, coefficients])).max(axis=0)
        largest = coefficients[np.argsort(-sizes, kind="stable")[:_MOST_STORED_COEFFICIENTS]].tolist()
        names, dim = self.problem.names, self.problem.objective.design.dim
        labels = [names[j] if names else f"column {j % dim + 1}" for j in largest]
        if not names and (classes := self.problem.schema.classes and self.problem.schema.class_names):
            labels = [f"{classes[j // dim]}: {label}" for j, label in zip(largest, labels, strict=True)]
        return Curves(table, labels, path[:, largest])

    def _tell(self, table: dict[str, Vector], best: int | None) -> None:
        for k, text in enumerate(table_lines(table, best)):
            self.listener.on_note("" if k else "held out", text)
        if best is None:
            self.listener.on_warning("no setting has a finite held-out loss, so there is no final fit")
            return
        flags = [spell(name, float(table[name][best])) for name in ("l1", "reg") if table[name].any()]
        loss = f"held-out loss {table['loss'][best]:.6g} ± {table['loss_se'][best]:.2g}"
        self.listener.on_note("best", f"{' '.join(flags) or spell('reg', 0)}, {loss}")
        for warning in edge_warnings(table, best):
            self.listener.on_warning(warning)

    def _final_fit(self, best: Setting, start: Vector, folder: RunFolder | None) -> Solution:
        """An ordinary run, whose total includes all that came before."""
        request = self.request
        job = job_for(self.job, penalised(self.problem, best.reg, self._term(best)), start)
        method = job.prepare(self.method)
        self.listener.on_method(self.method, method)
        job = job.with_reference(request.job.reference)
        job.announce_scaling(method)
        store = Checkpoints(folder, job.world, partial(job.identity, self.method)) if folder else None
        noted = {
            "folds": request.plan.folds,
            "fold_tol": request.plan.fold_tol,
            "fits": self.fits,
            "iterations": self.iterations,
            "failures": list(self.failures.values()),
        }
        study = {"cross_validation": noted}
        return run(job, method, request.settings, store, self.listener.on_rows, study=study)


def _start(
    order: list[Setting], path: Matrix, guide: Matrix | None, done: list[int], k: int
) -> Vector | None:
    """A guess at row k of the path, whose distance from the guide is extrapolated from the rows `done`."""
    if not done:
        return None if guide is None else guide[k]
    gaps = path[done] if guide is None else path[done] - guide[done]
    guess = gaps[-1]
    if len(done) == 2:
        guess = guess + stride(order[done[0]], order[done[1]], order[k]) * (gaps[1] - gaps[0])
    return guess if guide is None else guide[k] + guess
