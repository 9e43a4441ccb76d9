"""Writes a study's costs as tables: CSV and JSON for a comparison, CSV and Markdown for the paper's runs."""

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dpdm_mpi.results.files import atomically, from_json, write_json
from dpdm_mpi.results.weights_file import FORMULA_STARTS, as_text
from dpdm_mpi.studies.costs import HEADINGS, Costs, aligned, cells, figure, notes, settings_text

TABLE_VERSION = 1
TABLE_JSON, TABLE_CSV = "comparison.json", "comparison.csv"
SEEDS_CSV = "seeds.csv"
RESULTS_CSV, RESULTS_MD = "results.csv", "results.md"
CELL_LEGEND = "iterations / rounds / volume in millions / seconds"

# Maps each case's name to the costs of its runs.
Columns = Mapping[str, Sequence[Costs]]


def write_comparison(
    folder: Path,
    rows: Sequence[Costs],
    heading: Mapping[str, Any],
    by_seed: Mapping[int, Sequence[Costs]] | None = None,
) -> None:
    """If the rows are medians over seeds, `by_seed` has the single runs behind them."""
    records = [row.record() for row in rows]
    write_csv(folder / TABLE_CSV, records)
    table = {"format_version": TABLE_VERSION, **heading, "rows": records}
    if by_seed:
        table["runs"] = [{"seed": seed, **row.record()} for seed, runs in by_seed.items() for row in runs]
        write_csv(folder / SEEDS_CSV, table["runs"])
    write_json(folder / TABLE_JSON, table)


def read_comparison(folder: Path, key: str = "rows") -> list[Costs]:
    """Return a comparison's "rows", or its "runs" of each seed. There are none without a readable table."""
    try:
        return from_json(list[Costs], json.loads((folder / TABLE_JSON).read_text("utf-8"))[key])
    except (OSError, ValueError, KeyError, TypeError):
        return []


def write_results(folder: Path, results: Mapping[str, Columns], titles: Mapping[str, str]) -> None:
    """Write every run of every experiment, as CSV for programs and as Markdown for people."""
    records, parts = [], []
    for name, columns in results.items():
        parts.append(f"## {overview(name, titles[name], columns)}")
        for case, rows in columns.items():
            records += [{"experiment": name, "case": case, **row.record()} for row in rows]
            body = [[*cells(row), figure(row.compute_seconds, ".3g")] for row in rows]
            parts += [f"### {name}, {case}", _markdown([[*HEADINGS, "compute seconds"], *body], 2)]
    remarks = notes([row for columns in results.values() for some in columns.values() for row in some])
    if remarks:
        parts += ["## Notes", "\n".join(f"- {remark}".replace("*", r"\*") for remark in remarks)]
    write_csv(folder / RESULTS_CSV, records)
    with atomically(folder / RESULTS_MD) as file:
        file.write("\n\n".join(["# The paper's experiments", *parts]) + "\n")


def cell(row: Costs) -> str:
    """Sum up a run in one cell of a table: its costs as in CELL_LEGEND, or why it did not converge."""
    if row.converged:
        volume = figure(None if row.volume is None else row.volume / 1e6, ".3g")
        return f"{row.iterations} / {row.rounds:.0f} / {volume} / {row.seconds:.3g}"
    if row.status == "refused":
        return "refused"
    if row.status == "max_iter":
        return f"error {figure(row.relative_error, '.1e')} at {row.iterations}"
    return f"{row.status} by {row.iterations}"


def overview(name: str, title: str, columns: Columns) -> str:
    """Format an experiment as a table, with a row for each method and a column for each case."""
    by_label = [{row.label: cell(row) for row in rows} for rows in columns.values()]
    labels = dict.fromkeys(label for column in by_label for label in column)
    body = [[label, *(column.get(label, "") for column in by_label)] for label in labels]
    tols = sorted({row.tol for rows in columns.values() for row in rows if row.tol})
    legend = CELL_LEGEND + "".join(f", to {tol:g}" for tol in tols)
    return f"{name}: {title}\n\n{legend}\n\n{_markdown([['method', *columns], *body], 1)}"


def _markdown(rows: Sequence[Sequence[str]], text_columns: int) -> str:
    head, *body = aligned(rows, text_columns)
    rule = ["-" * (len(text) - 1) + ("-" if k < text_columns else ":") for k, text in enumerate(head)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with atomically(path) as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({key: _csv_cell(cell) for key, cell in row.items()})


def _csv_cell(cell: object) -> object:
    if isinstance(cell, dict):
        return settings_text(cell)
    # A spreadsheet must not run a label as a formula.
    if isinstance(cell, str) and cell.lstrip().startswith(tuple(FORMULA_STARTS)):
        return as_text(cell)
    return cell
