"""The sentence that says how a run ended, and what to do about it."""

from dpdm_mpi.errors import spell
from dpdm_mpi.job.automatic import resolve
from dpdm_mpi.job.job import Job
from dpdm_mpi.loop.stopping import Reason
from dpdm_mpi.methods.base import Method
from dpdm_mpi.methods.registry import MethodChoice

_MOST_NAMES = 8  # Of columns, in one message.


def message(job: Job, method: Method, reason: Reason, k: int, tol: float, reached: str) -> str:
    """`k` is the number of iterations, and `reached` the error in words."""
    if reason is Reason.TOLERANCE:
        return f"converged in {k} iterations, {reached}"
    if reason is Reason.ITERATIONS and not tol:
        return f"ran the {k} iterations asked for, {reached}"
    if reason is Reason.ITERATIONS:
        if k >= method.iterations_that_fit(job.problem.objective.dim, job.variables.memory):
            return f"stopped after {k} iterations, {reached}, since {job.out_of_room(method)}"
        usual = _usual_method(job)
        other = "" if method.name == usual else f", or try {spell('method', usual)}"
        return f"out of iterations after {k}, {reached}; raise {spell('max_iter')}{other}"
    if reason is Reason.STALLED:
        return f"stopped making progress after {k} iterations, {reached}. {_stalled(job, method, tol)}"
    if reason in (Reason.SEPARABLE, Reason.NOT_UNIQUE):
        return f"stopped after {k} iterations: {_no_minimiser(job, reason)}"
    if reason is Reason.DIVERGED:
        return f"diverged within {k} iterations, so the result is of no use. {_diverged(job, method)}"
    causes = {Reason.SIGNAL: "a signal", Reason.TIME: spell("max_seconds"), Reason.CALLBACK: "the callback"}
    return f"stopped by {causes[reason]} after {k} iterations, {reached}"


def _usual_method(job: Job) -> str:
    """The method that `auto` chooses for this job. It needs no step sizes, and minds no units."""
    return resolve(MethodChoice("auto"), job).name


def _stalled(job: Job, method: Method, tol: float) -> str:
    text = (
        f"A tolerance of {tol:g} is out of reach: rounding limits the accuracy, the minimiser is not unique, "
        "or the method only comes near it. If this error is small enough for you, raise the tolerance"
    )
    if not (method.takes_scaling or job.variables.scaling.identity):
        usual = spell("method", _usual_method(job))
        text += f". The variables differ widely in scale, so try {usual}, which rescales them"
    if job.problem.warm:
        text += f". A start far from the solution costs accuracy, so try this result as {spell('x0')}"
    return text


def _diverged(job: Job, method: Method) -> str:
    if not method.takes_scaling:  # The methods that rescale have no step sizes.
        return (
            "The steps are too long for this problem and graph, as even derived step sizes can be. "
            f"Give smaller ones, or use {spell('method', _usual_method(job))}, which needs none"
        )
    if not job.problem.spec.data:
        return "Check that the gradient is that of a smooth, strongly convex function"
    instead = "" if method.name == "dpdm-edge" else f", or {spell('method', 'dpdm-edge')}"
    return f"Look for extreme values in the data, and try a larger {spell('reg')}{instead}"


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
        cause = "the data leave some coefficients undetermined, and the penalty is too weak to determine them"
        return f"{cause}; use {fix}"
    if not scaling.ambiguous:
        cause = "the data leave some coefficients undetermined, as when one column repeats another"
        return f"there is no unique minimiser, since {cause}; add a penalty, such as {penalty}"
    names = [problem.name_of(column) for column in scaling.ambiguous]
    shown = ", ".join(names[:_MOST_NAMES]) + (" and more" if len(names) > _MOST_NAMES else "")
    fix = f"add a penalty, such as {penalty}"
    if problem.details["schema"].get("columns"):
        fix = f"drop what is redundant with {spell('drop_columns', ','.join(names))}, or {fix}"
    return (
        f"there is no unique minimiser, since {shown} can be computed from the other columns. "
        f"The result is one of the best fits, with a coefficient of 0 there; {fix}"
    )
