"""dpdm-edge with no settings at all, on 10 ranks and paper-d036.

    python benchmarks/untuned.py DATA_FOLDER [SECTION...]

The counts do not depend on the machine's load.
"""

from pathlib import Path
from typing import Any

from launching import PAPER_SETS, run_sections, solves, table


def converged(data: Path, cases: list[tuple[str, dict[str, Any]]]) -> list[dict[str, Any]]:
    def options(name: str, more: dict[str, Any]) -> dict[str, Any]:
        method = "dpdm" if "preset" in more else "dpdm-edge"
        return {"data": data / f"{name}.bz2", "topology": "paper-d036", "method": method} | more

    runs = solves(10, [options(*case) for case in cases])
    assert all(run["status"] == "converged" for run in runs), [run["message"] for run in runs]
    return runs


def summed(data: Path) -> None:
    cases = {name: {} for name in (*PAPER_SETS, "australian")} | {"abalone": {"problem": "ridge"}}
    rows = []
    for partition in ("round-robin", "by-label"):
        runs = converged(data, [(name, more | {"partition": partition}) for name, more in cases.items()])
        rows.append([partition, *(run["iterations"] for run in runs)])
    table("Iterations, and so rounds, to 1e-10 on the summed loss", ["partition", *cases], rows)


def node_mean(data: Path) -> None:
    cases = [(name, more) for name in PAPER_SETS for more in ({"preset": name}, {"loss_scale": "node-mean"})]
    traffic, rows = [run["communication"] for run in converged(data, cases)], []
    for name, tuned, ours in zip(PAPER_SETS, traffic[::2], traffic[1::2], strict=True):
        rounds = f"{tuned['vector_rounds']} + {tuned['scalar_rounds']}"
        rows.append(
            [name, rounds, ours["vector_rounds"], tuned["bytes_sent"] / 1e6, ours["bytes_sent"] / 1e6]
        )
    header = ["data", "DPDM's vector + scalar rounds", "dpdm-edge's rounds", "DPDM's MB", "dpdm-edge's MB"]
    table("The paper's node-mean problems to 1e-10", header, rows)


def wide(data: Path) -> None:
    (run,) = converged(data, [("news20_10v10", {"tol": 1e-6})])
    row = [run["iterations"], run["relative_error"], round(run["memory"]["peak_bytes"] / 1e6)]
    table("news20_10v10, p = 62061", ["iterations", "relative error", "peak MB a rank"], [row])


if __name__ == "__main__":
    run_sections(__doc__, summed, node_mean, wide)
