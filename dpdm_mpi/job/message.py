"""The sentence that says how a run ended, and what to do about it."""

from dpdm_mpi.errors import spell
from dpdm_mpi.job.job import Job
from dpdm_mpi.loop.stopping import Reason
from dpdm_mpi.methods.base import Method

_MOST_NAMES = 8  # Of columns, in one message.


def message(job: Job, method: Method, reason: Reason, k: int, tol: float, reached: str) -> str:
    """`k` is the number of iterations, and `reached` the error in words."""
    edge = spell("method", "dpdm-edge")
    is_edge = method.name == "dpdm-edge"
    untuned = method.takes_scaling  # It has no steps to shorten, and minds no units.
    if reason is Reason.TOLERANCE:
        return f"converged in {k} iterations, {reached}"
    if reason is Reason.ITERATIONS and not tol:
        return f"ran the {k} iterations asked for, {reached}"
    if reason is Reason.ITERATIONS:
        if k >= method.iterations_that_fit(job.problem.objective.dim, job.variables.memory):
            return f"stopped after {k} iterations, {reached}, since {job.out_of_room(method)}"
        other = "" if is_edge else f", or try {edge}"
        return f"out of iterations after {k}, {reached}; raise {spell('max_iter')}{other}"
    if reason is Reason.STALLED:
        advice = ""
        if not (untuned or job.variables.scaling.identity):
            advice += f". Try {edge}, which takes care of units"
        if job.problem.warm:
            advice += ". A start far from the solution costs digits, which a restart from this result regains"
        return (
            f"stopped making progress after {k} iterations, {reached}. A tolerance of {tol:g} is out of "
            "reach: double precision limits the accuracy, the minimiser is not unique, or the method is "
            f"inexact{advice}"
        )
    if reason in (Reason.SEPARABLE, Reason.NOT_UNIQUE):
        return f"stopped after {k} iterations: {_no_minimiser(job, reason)}"
    if reason is Reason.DIVERGED:
        advice = (
            "check that the gradient is that of a smooth, strongly convex function"
            if untuned
            else f"the steps are too long for this problem and graph: shorten them, or use {edge}, which "
            "needs none. Derived steps rest on an estimate of the curvature"
        )
        return f"diverged within {k} iterations; {advice}"
    causes = {Reason.SIGNAL: "a signal", Reason.TIME: spell("max_seconds"), Reason.CALLBACK: "the callback"}
    return f"stopped by {causes[reason]} after {k} iterations, {reached}"


def _no_minimiser(job: Job, reason: Reason) -> str:
    problem, scaling = job.problem, job.variables.scaling
    if not problem.spec.data:
        return "the objective is flat along some direction, so it has no unique minimiser; add a penalty on x"
    # On a column in large units a penalty has next to no effect, until the column is standardised.
    awkward = not (scaling.identity or problem.spec.standardize)
    penalty = f"{spell('reg', 1)} with {spell('standardize', True)}" if awkward else spell("reg", 1)
    if reason is Reason.SEPARABLE:
        cause = problem.spec.family.no_minimiser
        return f"{cause}; a penalty is needed, such as {penalty}"
    if not scaling.ambiguous and problem.spec.reg:
        fix = spell("standardize", True) if awkward else f"a larger {spell('reg')}"
        cause = "only the penalty settles some weights, and beside their columns' size it is lost in rounding"
        return f"{cause}; use {fix}"
    if not scaling.ambiguous:
        cause = "the data leave some weights open, as a category's levels do beside an intercept"
        return f"{cause}, so no minimiser is unique; add a penalty, as {penalty}"
    names = [problem.name_of(column) for column in scaling.ambiguous]
    shown = ", ".join(names[:_MOST_NAMES]) + (" and more" if len(names) > _MOST_NAMES else "")
    fix = f"add a penalty, such as {penalty}"
    if problem.details["schema"].get("columns"):
        fix = f"leave that out with {spell('drop_columns', ','.join(names))}, or {fix}"
    return (
        f"there is no unique minimiser, since the other columns add up to {shown}. "
        f"The result is a best fit with no weight there; {fix}"
    )
