"""From the folds' losses to the table of cv.csv, and what the user is told about that table."""

from collections.abc import Sequence

import numpy as np

from dpdm_mpi.arrays import Matrix, Vector
from dpdm_mpi.errors import spell
from dpdm_mpi.results.cv_files import COLUMNS
from dpdm_mpi.studies.costs import aligned
from dpdm_mpi.studies.cv.penalties import Setting


@np.errstate(all="ignore")
def loss_table(
    settings: Sequence[Setting], losses: Matrix, weights: Vector, nonzero: Vector
) -> dict[str, Vector]:
    """`losses` has each fold's summed loss for each setting, and `weights` each fold's total weight."""
    mean = losses.sum(axis=0) / weights.sum()
    variance = weights.dot((losses / weights[:, None] - mean) ** 2) / weights.sum()
    l1, reg = np.array(settings).T
    return dict(zip(COLUMNS, (l1, reg, mean, np.sqrt(variance / (len(weights) - 1)), nonzero), strict=True))


def table_lines(table: dict[str, Vector], best: int | None) -> list[str]:
    rows, remarks = [list(COLUMNS)], [""]
    for k, (l1, reg, loss, error, nonzero) in enumerate(zip(*table.values(), strict=True)):
        rows.append([f"{l1:g}", f"{reg:g}", f"{loss:#.6g}", f"{error:#.2g}", f"{nonzero:.0f}"])
        remarks.append("  best" if k == best else "  not converged" if np.isnan(loss) else "")
    return ["  ".join(row) + remark for row, remark in zip(aligned(rows, 0), remarks, strict=True)]


def edge_warnings(table: dict[str, Vector], best: int) -> list[str]:
    """A warning for each penalty whose best value is at an end of those that have a loss."""
    warnings = []
    for name in ("l1", "reg"):
        value, tried = float(table[name][best]), table[name][np.isfinite(table["loss"])]
        where = f"the best setting, {spell(name, value)}, is at an end of the path"
        if tried.min() == tried.max() or value == 0:  # There is no path, or nothing lies beyond.
            continue
        if value == tried.min():
            warnings.append(f"{where}; a smaller penalty may do better")
        elif value == tried.max() and table["nonzero"][best]:
            warnings.append(f"{where}; a larger penalty may do better")
        elif value == tried.max():
            warnings.append(f"{where}, where every coefficient is 0; no column improved the held-out loss")
    return warnings
