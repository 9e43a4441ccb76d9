"""The time of a path of 20 penalties with 5 folds on a9a, over that of one cold fit. The aim is 25 at most.

    python benchmarks/cross_validation.py DATA_FOLDER [RANKS]

Both sides are calls from Python on rows that have been read, with the default method and no z*. The cold time
is the median over every fourth penalty of the path. The exit code is 1 if a ratio is above the aim.
"""

import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from launching import python, table

AIM = 25
REPEATS = 3


def on_ranks(data: str) -> None:
    from mpi4py import MPI

    import dpdm_mpi

    def timed(call: Callable[[], Any]) -> tuple[float, Any]:
        MPI.COMM_WORLD.Barrier()
        began = time.perf_counter()
        result = call()
        assert result.success
        return time.perf_counter() - began, result

    def cold_fit(penalty: str, value: float) -> Callable[[], Any]:
        if penalty == "l1":
            return partial(dpdm_mpi.solve, problem, l1=value)
        return partial(dpdm_mpi.solve, dpdm_mpi.load((X, y), intercept=True, reg=value))

    warnings.simplefilter("ignore")
    problem = dpdm_mpi.load(data, intercept=True)
    dataset = problem._problem.dataset  # So that another L2 penalty needs no second reading of the file.
    X, y = dataset.design.X, dataset.shard.targets
    dpdm_mpi.solve(problem)  # The imports are not to be timed.
    rows = []
    for penalty in ("reg", "l1"):
        whole, cold = [], []
        for _ in range(REPEATS):
            seconds, found = timed(partial(dpdm_mpi.cross_validate, problem, **{penalty: "auto"}))
            whole.append(seconds)
            cold += [timed(cold_fit(penalty, value))[0] for value in found.table[penalty][2::4]]
        study = found.fit.summary["study"]["cross_validation"]
        times = statistics.median(whole), statistics.median(cold)
        counts = study["fits"], study["iterations"]
        rows.append([penalty, found.fit.summary["method"], *counts, *times, times[0] / times[1]])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(rows))


def main(folder: str, ranks: str = "2") -> int:
    rows = json.loads(python(int(ranks), __file__, "--on-ranks", Path(folder, "a9a.bz2"))[0])
    header = ["path", "method", "fits", "iterations", "seconds", "a cold fit's seconds", "ratio"]
    table(f"Cross-validation on a9a, {ranks} ranks", header, rows)
    return int(any(row[-1] > AIM for row in rows))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    sys.exit(on_ranks(sys.argv[2]) if sys.argv[1] == "--on-ranks" else main(*sys.argv[1:]))
