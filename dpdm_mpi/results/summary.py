"""summary.json as typed records. A field with a default is one that a summary may lack."""

from dataclasses import dataclass
from typing import Any

from dpdm_mpi.comm.exchange import RoundCounter
from dpdm_mpi.problems.probes import Probes
from dpdm_mpi.textio import counted

FORMAT_VERSION = 1  # It covers the whole run folder.


@dataclass
class Seconds:
    solve: float
    compute: float
    communication: float
    waiting: float
    transfer: float
    monitor: float
    checkpoint: float
    setup: float | None = None


@dataclass(frozen=True)
class Traffic:
    vector_rounds: int
    scalar_rounds: int
    messages: int
    bytes_sent: int
    volume: float
    global_rounds: int
    global_bytes: int
    by_kind: dict[str, RoundCounter]
    setup: dict[str, int]
    monitor: dict[str, int]


@dataclass
class Timing:
    oversubscribed: bool
    emulated_link: dict[str, Any] | None
    exchange: str
    slowest_rank: int
    over_ranks: dict[str, dict[str, float]]  # For each part of Seconds: min, q1, median, q3 and max.
    checkpoints: int
    repeats: dict[str, Any] | None = None
    links: list[dict[str, Any]] | None = None  # Each edge's, where they were emulated one by one.


@dataclass(frozen=True)
class RankSummary:
    rank: int
    host: str
    seconds: Seconds
    rounds: dict[str, RoundCounter]
    bytes_sent: int
    startup_rounds: int
    startup_bytes: int
    setup_bytes: int
    monitor_bytes: int
    peak_memory_bytes: int
    scores: dict[str, dict[str, Any]] | None = None  # Of a fit, on this rank's own rows.


@dataclass(frozen=True)
class Spending:
    hops: int
    bytes_sent: int
    gradients: float
    hessians: float
    seconds: float


@dataclass(frozen=True)
class Total(Spending):
    """What the whole job spent, up to the result. docs/timing.md defines each field."""

    path_bytes: int
    collectives: int
    method: Spending
    hops_estimated: bool | None = None  # Some messages ignored the graph. None in older summaries.
    opening_hops: int | None = None  # Estimated, for the calls before the job's clock. Not in `hops`.


@dataclass(frozen=True)
class Settings:
    method: dict[str, Any]
    problem: dict[str, Any]
    run: dict[str, Any]
    reference: dict[str, Any]


@dataclass(frozen=True)
class GraphSummary:
    name: str
    nodes: int
    edges: list[list[int]]
    weighting: str
    edge_weights: list[float]
    labels: list[str]
    sigma: float
    rho: float
    kappa_g: float
    diameter: int


@dataclass(frozen=True)
class StandardErrors:
    """How the errors in coefficients.csv were found."""

    kind: str  # "model" or "robust"
    dispersion: float | None = None  # Where it was estimated.
    degrees_of_freedom: float | None = None  # Of Student's t. Without them, the tests are normal.
    withheld: str | None = None  # Why there are no errors, if there are none.


@dataclass(frozen=True)
class Summary:
    format_version: int
    status: str
    reason: str
    message: str
    method: str
    iterations: int
    relative_error: float | None
    estimated_error: float | None
    consensus_error: float | None
    communication: Traffic
    seconds: Seconds
    timing: Timing
    memory: dict[str, int]
    settings: Settings
    graph: GraphSummary
    versions: dict[str, str]
    mpi_library: str
    hosts: list[dict[str, Any]]
    blas_threads: Any
    finished: str
    ranks: list[RankSummary]
    scores: dict[str, dict[str, Any]]
    resumed_from: int | None
    total: Total | None = None
    hessian_error: float | None = None
    reconstructed: bool = False  # The method's rule was not checked against its paper.
    identity: dict[str, Any] | None = None
    probes: dict[str, Probes] | None = None  # Of a user's functions, at the "start" and at the "iterate".
    command: list[str] | None = None
    study: dict[str, Any] | None = None  # What `compare`, `tune` or `reproduce` noted of the run.
    standard_errors: StandardErrors | None = None
    left_out: list[int] | None = (
        None  # Coefficients held at 0, since their columns add nothing to the others.
    )
    intercept_gain: float | None = None  # The share of the loss that a missing intercept would remove.
    warnings: list[str] | None = None  # On the data, such as a site's file that no rank has read.

    @property
    def tol(self) -> float:
        return self.settings.run.get("tol", 0.0)

    @property
    def error_limit(self) -> float:
        """The largest relative error that the solution of a converged run can have."""
        errors = [self.relative_error, self.estimated_error, self.settings.reference.get("accuracy")]
        return self.tol + sum(filter(None, errors))

    @property
    def success(self) -> bool:
        """Converged, or ran the iterations that a tolerance of 0 asks for."""
        return self.status == "converged" or (self.status == "max_iter" and not self.tol)


def score_texts(scores: dict[str, Any]) -> list[str]:
    """One entry of `Summary.scores` in words: the fit's scores and, where they are known, a constant's."""

    def named(values: dict[str, Any]) -> str:
        known = {key: value for key, value in values.items() if isinstance(value, float)}
        error = known.pop("auc_error", 0)
        text = ", ".join(f"{key} {value:.6g}" for key, value in known.items())
        return f"{text} ± {error:.1g}" if error > 0 else text

    own = f"mean {named(scores)}, on {counted(scores['rows'], 'row')}"
    return [own, f"the best constant: {named(scores['constant'])}"] if "constant" in scores else [own]
