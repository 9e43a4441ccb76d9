"""Iterations of an untuned multinomial fit with 25 classes and 20 features, to a relative error of 1e-10.

EXTRA, and ADMM at the best of a few penalties, run on the last case.

mpiexec -n 10 python benchmarks/multinomial.py
"""

import numpy as np
from mpi4py import MPI

import dpdm_mpi

ROWS, FEATURES, CLASSES = 5000, 20, 25
comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)
X = rng.standard_normal((ROWS, FEATURES))
margins = X @ rng.standard_normal((FEATURES, CLASSES))
noise = rng.gumbel(size=margins.shape)

for signal in (0.3, 1.0):
    y = (signal * margins + noise).argmax(axis=1)
    for partition, order in (("shuffled", np.arange(ROWS)), ("by label", np.argsort(y, kind="stable"))):
        own = np.array_split(order, comm.size)[comm.rank]
        problem = dpdm_mpi.load((X[own], y[own]), problem="multinomial", intercept=True)
        result = dpdm_mpi.solve(
            problem, topology="paper-d036", method="dpdm-edge", reference="compute", max_iter=1000
        )
        if comm.rank == 0:
            accuracy = result.summary["scores"]["train"]["accuracy"]
            print(f"accuracy {accuracy:.2f}, {partition}: {result.message}", flush=True)

rows = dpdm_mpi.compare(
    problem,
    ["extra", *(f"admm:penalty={penalty}" for penalty in (2, 4, 8))],
    topology="paper-d036",
    reference="compute",
    max_iter=1000,
)
if comm.rank == 0:
    print(*(f"{row.label}: {row.message}" for row in rows), sep="\n")
