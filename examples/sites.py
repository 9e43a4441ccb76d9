"""From a CSV file at each site to predictions for new rows. No row leaves its rank.

    mpiexec -n 3 python examples/sites.py

The same with the command, once the files are there:

    mpiexec -n 3 dpdm --data 'runs/sites/site{rank}.csv' --label failed --intercept --out by-command
    dpdm predict by-command --data runs/sites/new.csv --out predictions.csv
"""

from pathlib import Path

from mpi4py import MPI

import dpdm_mpi

rank, size, folder = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size, Path("runs/sites")

# Stand-ins for the files that the sites would have.
header, *rows = Path(__file__).with_name("pumps.csv").read_text().splitlines(keepends=True)
folder.mkdir(parents=True, exist_ok=True)
(folder / f"site{rank}.csv").write_text("".join([header, *rows[40 + rank :: size]]))

problem = dpdm_mpi.load(folder / "site{rank}.csv", label="failed", intercept=True)
result = dpdm_mpi.solve(problem, out=folder / "fit", overwrite=True)

# From here on, any one process that has the run folder will do.
if rank == 0:
    (folder / "new.csv").write_text("".join([header, *rows[:40]]))
    done = dpdm_mpi.predict(folder / "fit", folder / "new.csv", folder / "predictions.csv")
    print(result.message)
    print(f"{done.rows} predictions in {folder / 'predictions.csv'}: {done.scores}")
raise SystemExit(0 if result.success else 3)
