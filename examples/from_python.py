"""Load a file, solve with checkpoints, resume, and compare two methods.

    mpiexec -n 4 python examples/from_python.py

The solution in runs/example has the bits of

    mpiexec -n 4 dpdm --data examples/train.svm --intercept --topology ring --reference none
"""

from pathlib import Path

from mpi4py import MPI

import dpdm_mpi

problem = dpdm_mpi.load(Path(__file__).with_name("train.svm"), intercept=True)

# Stop early, as a batch job would at its time limit, and then go on from the last checkpoint.
first = dpdm_mpi.solve(problem, out="runs/example", overwrite=True, checkpoint_every=2, max_iter=4)
result = dpdm_mpi.solve(problem, out="runs/example", resume=True)

rows = dpdm_mpi.compare(problem, ["dpdm-edge", "nids"], tol=1e-8)

if MPI.COMM_WORLD.rank == 0:
    print(f"paused on purpose after {first.nit} iterations")
    print(f"resumed: {result.message}")
    for row in rows:
        print(f"{row.method}: {row.status}, {row.rounds:.0f} rounds, {row.bytes_sent} bytes")
raise SystemExit(0 if result.success else 3)
