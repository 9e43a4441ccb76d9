"""The paper's DPDM on the summed loss of real data, with no steps given.

    python benchmarks/real_data.py DATA_FOLDER [SECTION...]

A cell is the number of iterations to a relative error of 1e-10, or else the error at which the run ended. The
counts do not depend on the machine's load.
"""

from pathlib import Path
from typing import Any

from launching import HERE, PAPER_SETS, run_sections, solves, table

EXAMPLES = HERE.parent / "examples"


def outcome(run: dict[str, Any]) -> str:
    error = run["relative_error"]
    if run["status"] == "diverged":
        return "diverged"
    if error > 1:  # The start has an error below 1.
        return f"rose to {error:.3g}"
    return str(run["iterations"]) if run["status"] == "converged" else f"{error:.0e}"


def preconditioned(data: Path) -> None:
    variants: dict[str, dict[str, Any]] = {
        "no preconditioner": {},
        "preconditioned, θ = 0": {"precondition": True, "theta": 0},
        "preconditioned, θ derived": {"precondition": True},
    }
    shared = {"method": "dpdm", "topology": "paper-d036", "max_iter": 1000}
    rows = []
    for name, more in variants.items():
        runs = solves(10, [{"data": data / f"{each}.bz2"} | shared | more for each in PAPER_SETS])
        rows.append([name, *map(outcome, runs)])
    table("At most 1,000 iterations on 10 ranks", ["", *PAPER_SETS], rows)


def derived(data: Path) -> None:
    """No cell should say "diverged" or "rose"."""
    cases: dict[str, dict[str, Any]] = {name: {"data": data / f"{name}.bz2"} for name in PAPER_SETS}
    cases |= {
        "australian": {"data": data / "australian.bz2"},
        "abalone": {"data": data / "abalone.bz2", "problem": "ridge"},
        "news20": {"data": data / "news20_10v10.bz2", "max_iter": 300},
        "train.svm": {"data": EXAMPLES / "train.svm"},
        "pumps.csv": {"data": EXAMPLES / "pumps.csv", "label": "failed", "intercept": True},
    }
    runs = [{"method": "dpdm", "max_iter": 1000} | case for case in cases.values()]
    rows = [[ranks, *map(outcome, solves(ranks, runs))] for ranks in range(2, 11)]
    table("At most 1,000 iterations, or 300 on news20, with no preconditioner", ["ranks", *cases], rows)


if __name__ == "__main__":
    run_sections(__doc__, preconditioned, derived)
