"""The ranks' side of `launching.solves`: many runs in one launch, with each file read once."""

import json
import sys
from functools import cache
from time import perf_counter

import numpy as np
from mpi4py import MPI

import dpdm_mpi

LOADING = ("data", "problem", "dim", "preset", "loss_scale", "partition", "reg", "label", "intercept")


@cache
def loaded(options: str) -> object:
    given = json.loads(options)
    return dpdm_mpi.load(given.pop("data", None), **given)


found = []
for case in json.loads(sys.argv[1]):
    if not case.get("neighbors_only"):  # There the loading is part of what is measured.
        problem = loaded(json.dumps({name: case.pop(name) for name in LOADING if name in case}))
        case = {"grad": problem, "reference": "compute"} | case
    MPI.COMM_WORLD.Barrier()
    began, result = perf_counter(), dpdm_mpi.solve(**case)
    more = {"call_seconds": perf_counter() - began}
    within = np.flatnonzero(result.history["relative_error"] <= case.get("tol", 1e-10))
    row = {name: column[within[0] if len(within) else -1] for name, column in result.history.items()}
    found.append(result.summary | more | {"at_tolerance": row})
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
