"""Section 4 of the paper as data: which methods run on which problem and graph, and for how long."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dpdm_mpi.methods.base import Preset
from dpdm_mpi.methods.registry import MethodChoice
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.studies.entries import Entry

NODES = 10
EXPERIMENTS = {
    "inner-steps": "GDPDM(S) on the quadratic",
    "conditioning": "the condition number, against first-order methods",
    "logistic": "logistic regression, against first- and second-order methods",
    "quasi-newton": "logistic regression, against quasi-Newton methods",
    "density": "the graph's density",
    "as-printed": "DPDM with the θ and the logistic objective as printed",
}
# The name of each file on the LIBSVM data page.
DATA_SETS = {"mushrooms": "mushrooms", "ijcnn1": "ijcnn1.bz2", "w8a": "w8a", "a9a": "a9a"}
_DATA_PAGE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"

# The steps (θ, β) for each graph density, in percent.
_STEPS_BY_DENSITY = {
    20: (0.28, 0.1),
    36: (0.28, 0.23),
    51: (0.26, 0.42),
    67: (0.25, 0.43),
    82: (0.26, 0.46),
    100: (0.25, 0.47),
}
# Gradient tracking needs about 31·κ_f iterations. This limit lets it finish at κ_f = 100, but not beyond.
_MAX_ITERATIONS = 3500
# D-BFGS does not converge to the exact solution, and its error levels off well before this limit.
_MAX_DBFGS_ITERATIONS = 500
_QUICK_ITERATIONS = 100


@dataclass(frozen=True)
class Scale:
    """The size of the experiments, which is the paper's unless `quick` is set."""

    quick: bool = False
    seed: int = 0
    data_sets: Sequence[str] = tuple(DATA_SETS)

    @property
    def tol(self) -> float:
        return 1e-4 if self.quick else 1e-10


@dataclass(frozen=True)
class Case:
    """One problem on one graph: a column of its experiment's table."""

    name: str
    problem: ProblemSpec  # Its data file is filled in later, from `data_set`.
    entries: tuple[Entry, ...]
    data_set: str | None = None
    graph: str = "paper-d036"
    max_iter: int = _MAX_ITERATIONS

    def cap(self, entry: Entry) -> int:
        return min(self.max_iter, _MAX_DBFGS_ITERATIONS) if entry.choice.name == "dbfgs" else self.max_iter


def cases(experiment: str, scale: Scale) -> list[Case]:
    found = _quadratic_cases(experiment, scale), _data_cases(experiment, scale)
    limit = {"max_iter": _QUICK_ITERATIONS} if scale.quick else {}
    return [replace(case, **limit) for some in found for case in some]  # type: ignore[arg-type]


def _entries(preset: Preset, labels: str, **given: Any) -> tuple[Entry, ...]:
    """Return the paper's methods with the paper's settings, followed by dpdm-edge and central-lbfgs.

    `labels` is written as in the paper, where `gdpdm(4)` is GDPDM with S = 4 inner steps.
    """
    entries = []
    for label in labels.split():
        name, _, steps = label.rstrip(")").partition("(")
        settings = given | ({"inner_steps": int(steps)} if steps else {})
        entries.append(Entry(label, MethodChoice(name, tuple(settings.items()), preset)))
    return (*entries, *(Entry(name, MethodChoice(name)) for name in ("dpdm-edge", "central-lbfgs")))


def _quadratic_cases(experiment: str, scale: Scale) -> Iterator[Case]:
    def case(name: str, cond: float, labels: str, dim: int = 1000, **given: Any) -> Case:
        problem = ProblemSpec(dim=min(dim, 50) if scale.quick else dim, cond=cond, seed=scale.seed)
        return Case(name, problem, _entries(Preset("quadratic", cond), labels, **given))

    if experiment == "inner-steps":
        yield case("cond 10", 10.0, "dpdm gdpdm(2) gdpdm(3) gdpdm(4) gdpdm+(4)")
    elif experiment == "conditioning":
        for cond in (10.0, 100.0) if scale.quick else (10.0, 100.0, 1e3, 1e4):
            yield case(f"cond {cond:g}", cond, "dpdm extra gt")
    elif experiment == "density":
        for density, (theta, beta) in _STEPS_BY_DENSITY.items():
            on_graph = case(f"density {density / 100:g}", 100.0, "dpdm", 50, theta=theta, beta=beta)
            yield replace(on_graph, graph=f"paper-d{density:03}")
    elif experiment == "as-printed":
        yield replace(case("theta 0.32", 100.0, "dpdm", theta=0.32), max_iter=1000)


def _data_cases(experiment: str, scale: Scale) -> Iterator[Case]:
    node_mean = ProblemSpec("logistic", loss_scale="node-mean")
    for name in scale.data_sets:
        if experiment == "logistic":
            labels = "dpdm gdpdm(2) gdpdm(4) gdpdm+(4) gt esom nt"
            yield Case(name, node_mean, _entries(Preset(name), labels), name)
        elif experiment == "quasi-newton" and name in ("ijcnn1", "a9a"):
            labels = "dpdm gdpdm+(4) dbfgs dr-lm-dfp d-lm-bfgs"
            yield Case(name, node_mean, _entries(Preset(name), labels), name)
        elif experiment == "as-printed":
            summed = ProblemSpec("logistic", loss_scale="sum")
            yield Case(f"{name} sum", summed, _entries(Preset(name), "dpdm"), name, max_iter=1000)


def find_data(folder: Path, name: str) -> Path | None:
    """Find a data set's file. NAME.t and NAME.tr do not count: on the LIBSVM page they are other samples."""
    stems = (name, "mushroom") if name == "mushrooms" else (name,)
    candidates = (
        folder / f"{stem}{kind}{compression}"
        for stem in stems
        for kind in ("", ".txt", ".svm", ".libsvm")
        for compression in ("", ".gz", ".bz2", ".xz")
    )
    return next((path for path in candidates if path.is_file()), None)


def data_address(name: str) -> str:
    return _DATA_PAGE + DATA_SETS[name]
