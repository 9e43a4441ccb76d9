"""Writes a report as one HTML page that needs no other file, script or server."""

import base64
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

from dpdm_mpi.reporting.grouping import Curve
from dpdm_mpi.results.coefficients import shown
from dpdm_mpi.results.summary import Summary, score_texts
from dpdm_mpi.studies.costs import HEADINGS, Costs, cells, notes

# This tag marks a page as an earlier report, which may be replaced.
SIGNATURE = '<meta name="generator" content="dpdm report">'
_MOST_COEFFICIENTS = 200
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
img { display: block; max-width: 100%; margin: 1rem auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0 }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e4e4e4; text-align: right }
th:nth-child(-n+2), td:nth-child(-n+2), .scores td { text-align: left }
.numbers tr > :nth-child(2) { text-align: right }
summary { cursor: pointer }
.note, dd { color: #555; font-size: .9em; margin: .15rem 0 }
dd { margin-left: 1.5rem }
dt { margin-top: .6rem; font-weight: 600 }
"""


@dataclass(frozen=True)
class Section:
    name: str
    title: str
    pictures: list[tuple[str, bytes]]  # Each picture's description and PNG data.
    curves: Sequence[Curve] = ()
    refused: Sequence[Costs] = ()


def _elements(tag: str, texts: Iterable[str], attributes: str = "") -> str:
    """Return an HTML element for each text."""
    return "".join(f"<{tag}{attributes}>{escape(text)}</{tag}>" for text in texts)


def _table(rows: Iterable[str], attributes: str = "") -> str:
    return f"<table{attributes}>" + "\n".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _run_details(curve: Curve) -> str:
    summary = curve.record.summary
    facts = [curve.costs.message, f"folder: {curve.record.path}"]
    if summary:
        facts.append(", ".join(f"{key} {value}" for key, value in summary.settings.method.items()))
        facts.append(f"tolerance {summary.tol:g}; {summary.mpi_library}")
    if summary and summary.command is not None:
        facts.append(shlex.join(["dpdm", *summary.command]))
    return _elements("dt", [curve.costs.label]) + _elements("dd", facts)


def _scores(curves: Sequence[Curve]) -> str:
    summaries = [(curve.costs.label, curve.record.summary) for curve in curves]
    rows = [
        _elements("td", [label, name, *score_texts(scores)])
        for label, summary in summaries
        if summary and summary.status != "diverged"
        for name, scores in summary.scores.items()
    ]
    return _table(rows, ' class="scores"') if rows else ""


def _numbers(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table whose first column names the rows."""
    return _table([_elements("th", headings), *(_elements("td", row) for row in rows)], ' class="numbers"')


def _sites(summary: Summary) -> str:
    """A table of each rank's rows and scores, if the run recorded them."""
    sites = {
        f"rank {rank.rank} on {rank.host}": {
            f"{part} {name}": value
            for part, scores in rank.scores.items()
            for name, value in scores.items()
            if name != "auc_error"
        }
        for rank in summary.ranks
        if rank.scores
    }
    headings = list(dict.fromkeys(key for own in sites.values() for key in own))
    rows = [[site, *(_score_cell(own.get(key)) for key in headings)] for site, own in sites.items()]
    return _numbers(["site", *headings], rows) if rows else ""


def _score_cell(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"


def _fits(curves: Sequence[Curve]) -> str:
    """Each fit's coefficients and sites. Runs of one problem should agree, so only the first starts open."""
    parts: list[str] = []
    for curve in sorted(curves, key=lambda curve: curve.costs.status != "converged"):
        summary = curve.record.summary
        if summary and (table := shown(curve.record.path, summary, _MOST_COEFFICIENTS)):
            title = _elements("summary", [f"The fit by {curve.costs.label}"])
            notes = _elements("p", table.notes, ' class="note"')
            body = _numbers(table.rows[0], table.rows[1:]) + notes + _sites(summary)
            parts.append(f"<details{'' if parts else ' open'}>{title}{body}</details>")
    return "\n".join(parts)


def _section(section: Section, anchor: str) -> str:
    parts = [f'<h2 id="{anchor}">{escape(section.name)}</h2>', _elements("p", [section.title])]
    if rows := [*(curve.costs for curve in section.curves), *section.refused]:
        lines = [_elements("th", HEADINGS), *(_elements("td", cells(row)) for row in rows)]
        parts.append(_table(lines))
        parts.append(_elements("p", notes(rows), ' class="note"'))
    parts += [_scores(section.curves), _fits(section.curves)]
    for meaning, png in section.pictures:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        parts.append(f'<img alt="{escape(meaning)}" src="{source}">')
    if section.curves:
        listing = "\n".join(map(_run_details, section.curves))
        parts.append(f"<details><summary>Settings and commands</summary><dl>{listing}</dl></details>")
    return "\n".join(parts)


def page(title: str, sections: Sequence[Section], warnings: Sequence[str]) -> str:
    links = "".join(f'<li><a href="#s{k}">{escape(s.name)}</a></li>' for k, s in enumerate(sections))
    body = "\n".join(_section(section, f"s{k}") for k, section in enumerate(sections))
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
{SIGNATURE}
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
<p>Tables give costs up to the first iteration within tolerance. Rounds are vector rounds a rank,
volume is the numbers sent on all edges, and seconds leave out the monitor.</p>
{_elements("p", warnings, ' class="note"')}
{f"<ul>{links}</ul>" if len(sections) > 1 else ""}
{body}
</body></html>
"""
