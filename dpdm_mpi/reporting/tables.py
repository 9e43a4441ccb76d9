"""The tables of a report, as text that the web page and the LaTeX files both set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dpdm_mpi.reporting.grouping import Curve, Group
from dpdm_mpi.results.coefficients import shown
from dpdm_mpi.results.cv_files import Curves, best_row
from dpdm_mpi.results.folder import CV_TABLE
from dpdm_mpi.results.summary import Summary
from dpdm_mpi.studies.costs import HEADINGS, TUNING_HEADINGS, cells, notes, tuning_cells

# The columns of the table of costs that a user can choose. The method's label always comes first.
COST_COLUMNS = tuple(heading.replace(" ", "-") for heading in HEADINGS[1:])
_MOST_COEFFICIENTS = 200


@dataclass(frozen=True)
class Table:
    kind: str  # The last part of its file's name.
    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    text_columns: Sequence[int] = (0,)  # These hold words, and the other columns hold numbers.


def cost_tables(group: Group, columns: Sequence[str]) -> list[Table]:
    """The costs of a group's runs and, if they were tuned, what the searches found."""
    rows = [*(curve.costs for curve in group.curves), *group.refused]
    chosen = [0, *(1 + COST_COLUMNS.index(name) for name in columns)]
    headings, *body = ([line[k] for k in chosen] for line in (HEADINGS, *map(cells, rows)))
    words = [k for k, heading in enumerate(headings) if heading in ("method", "status")]
    tolerances = {row.tol for row in rows if row.tol}
    caption = f"Costs to reach the tolerance of {min(tolerances):g}" if len(tolerances) == 1 else "Costs"
    remarks = notes(rows, with_job="job-hops" in columns or "job-seconds" in columns)
    if any((curve.record.path / CV_TABLE).exists() for curve in group.curves):
        remarks.append("of a cross-validation, only job hops and job seconds count more than the final fit")
    tables = [Table("costs", caption, headings, body, remarks, words)]
    if tuned := [tuning_cells(row) for row in rows if row.tuning_budget]:
        remarks = ["a search ends before its budget is spent if no nearby setting is better"]
        if any(row.seeds > 1 for row in rows):
            remarks.append("each seed was tuned separately; settings are ranges, and the rest are medians")
        tables.append(Table("tuning", "Tuning", TUNING_HEADINGS, tuned, remarks, (0, 1)))
    return tables


def score_tables(group: Group) -> list[Table]:
    """The scores of each fit, and below them those of the best constant prediction."""
    fits: dict[tuple[str, ...], dict[str, Any]] = {}
    constants: dict[tuple[str, ...], dict[str, Any]] = {}
    for curve in group.curves:
        summary = curve.record.summary
        for part, scores in summary.scores.items() if summary and summary.status != "diverged" else ():
            fits[curve.costs.label, part] = scores
            if "constant" in scores:
                constants["the best constant", part] = {"rows": scores["rows"], **scores["constant"]}
    return _score_table("scores", "Mean scores", ["fit", "data"], fits | constants)


def fit_tables(curve: Curve) -> list[Table]:
    """The coefficients of a fit to data, and each site's scores. Other runs have neither."""
    summary = curve.record.summary
    if not (summary and (fit := shown(curve.record.path, summary, _MOST_COEFFICIENTS))):
        return []
    return [Table("coefficients", "Coefficients", fit.rows[0], fit.rows[1:], fit.notes), *_sites(summary)]


def _sites(summary: Summary) -> list[Table]:
    sites: dict[tuple[str, ...], dict[str, Any]] = {
        (f"rank {rank.rank} on {rank.host}", part): scores
        for rank in summary.ranks
        for part, scores in (rank.scores or {}).items()
    }
    return _score_table("sites", "Mean scores at each site", ["site", "data"], sites)


def _score_table(
    kind: str, caption: str, keys: list[str], scores: dict[tuple[str, ...], dict[str, Any]]
) -> list[Table]:
    """A table with a column for each score, or no table if there are no scores."""
    if not scores:
        return []
    found = dict.fromkeys(["rows", *(name for some in scores.values() for name in some)])
    names = [name for name in found if name not in ("constant", "auc_error")]
    rows = [[*key, *(_score_cell(some, name) for name in names)] for key, some in scores.items()]
    headings = [*keys, *(name.replace("_", " ") for name in names)]
    return [Table(kind, caption, headings, rows, text_columns=range(len(keys)))]


def _score_cell(scores: dict[str, Any], name: str) -> str:
    value, error = scores.get(name), scores.get(f"{name}_error")
    if not isinstance(value, int | float):
        return "-"
    text = f"{value:,}" if isinstance(value, int) else f"{value:#.4g}".removesuffix(".")
    return f"{text} ± {error:.1g}" if error else text


def cv_table(curves: Curves) -> Table:
    """The held-out loss at each setting of the penalties."""
    table, best = curves.table, best_row(curves.table)
    forms = {"l1": ".4g", "reg": ".4g", "loss": "#.5g", "loss_se": "#.2g", "nonzero": ".0f"}
    rows = []
    for k in range(len(table["loss"])):
        row = [
            format(table[name][k], f) if math.isfinite(table[name][k]) else "-" for name, f in forms.items()
        ]
        rows.append([*row, "best" if k == best else ""])
    headings = ["L1 penalty", "L2 penalty", "held-out loss", "standard error", "non-zero", ""]
    failed = not all(map(math.isfinite, table["loss"]))
    remarks = ["a setting has no loss if one of its fits did not converge"] if failed else []
    return Table("cv", "Cross-validation", headings, rows, remarks, (5,))
