"""Writes a report as one HTML page that needs no other file, script or server."""

import base64
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

from dpdm_mpi.reporting.grouping import Curve
from dpdm_mpi.reporting.tables import Table

# This tag marks a page as an earlier report, which may be replaced.
SIGNATURE = '<meta name="generator" content="dpdm report">'
# A first column with longer texts scrolls with the rest, since it would fill a phone's screen.
_MAX_PINNED_LETTERS = 18
_MAX_UNBROKEN_LETTERS = 30  # A line of a phone holds about this many, so longer words in prose must break.
# A box's four backgrounds make a shadow at each side beyond which there is more to scroll to.
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 74rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.7em }
h2 { margin: 2.5rem 0 .4rem; border-bottom: 1px solid #ccc }
h3 { font-size: 1em; margin: 1.6rem 0 .3rem }
p { max-width: 52rem; margin: .4rem 0 }
.box { overflow-x: auto; margin-bottom: .5rem;
       background: linear-gradient(to right, #fff 50%, #fff0) left / 3rem 100% no-repeat local,
                   linear-gradient(to left, #fff 50%, #fff0) right / 3rem 100% no-repeat local,
                   linear-gradient(to right, #0003, #0000) left / .8rem 100% no-repeat,
                   linear-gradient(to left, #0003, #0000) right / .8rem 100% no-repeat }
img { display: block; width: 100%; min-width: 36rem; max-width: 58rem; mix-blend-mode: multiply }
table { border-collapse: collapse; font-size: .93em; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #e4e4e4; text-align: right; white-space: nowrap }
th { border-bottom-color: #888; white-space: normal; vertical-align: bottom }
.word { white-space: nowrap }
.text { text-align: left }
.pinned tr > :first-child { position: sticky; left: 0; background: #fff }
summary { cursor: pointer; margin-top: 1.2rem; font-weight: 600 }
.note, dd { color: #555; font-size: .9em; margin: .15rem 0 }
dd { margin-left: 1.5rem }
dt { margin-top: .6rem; font-weight: 600 }
@media print { .box { overflow: visible; background: none } table { font-size: 7pt } img { min-width: 0 } }
"""


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes


@dataclass(frozen=True)
class Folded:
    """Tables that the reader sees after a click on the caption."""

    caption: str
    tables: Sequence[Table]


Block = Table | Picture | Folded


@dataclass(frozen=True)
class Section:
    name: str
    title: str
    blocks: Sequence[Block]
    curves: Sequence[Curve] = ()


def _elements(tag: str, texts: Iterable[str], attributes: str = "") -> str:
    """Return an HTML element for each text."""
    return "".join(f"<{tag}{attributes}>{escape(text)}</{tag}>" for text in texts)


def _prose(tag: str, texts: Iterable[str], attributes: str = "") -> str:
    """Like `_elements`, for text that may wrap. It keeps a line from ending inside `1e-10` or `p-value`."""

    def kept_whole(word: str) -> str:
        fragile = "-" in word and len(word) <= _MAX_UNBROKEN_LETTERS
        return _elements("span", [word], ' class="word"') if fragile else escape(word)

    return "".join(f"<{tag}{attributes}>{' '.join(map(kept_whole, text.split()))}</{tag}>" for text in texts)


def _boxed(caption: str, content: str) -> str:
    """Put content under a heading, in a box that scrolls sideways, by keyboard too, if it is too narrow."""
    box = f'<div class="box" role="region" aria-label="{escape(caption)}" tabindex="0">{content}</div>'
    return _prose("h3", [caption]) + box


def _table(table: Table) -> str:
    classes = [' class="text"' if k in table.text_columns else "" for k in range(len(table.headings))]
    head = "".join(_prose("th", [text], kind) for text, kind in zip(table.headings, classes, strict=True))

    def line(row: Sequence[str]) -> str:
        return "".join(_elements("td", [text], kind) for text, kind in zip(row, classes, strict=True))

    pinned = ' class="pinned"' if all(len(row[0]) <= _MAX_PINNED_LETTERS for row in table.rows) else ""
    body = "\n".join(f"<tr>{line(row)}</tr>" for row in table.rows)
    content = f"<table{pinned}><thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody></table>"
    return _boxed(table.caption, content) + _prose("p", table.notes, ' class="note"')


def _block(block: Block) -> str:
    if isinstance(block, Table):
        return _table(block)
    if isinstance(block, Folded):
        return f"<details>{_prose('summary', [block.caption])}{''.join(map(_table, block.tables))}</details>"
    source = f"data:image/png;base64,{base64.b64encode(block.png).decode()}"
    return _boxed(block.caption, f'<img alt="{escape(block.caption)}" src="{source}">')


def _run_details(curve: Curve) -> str:
    summary = curve.record.summary
    facts = [curve.costs.message, *(f"folder: {record.path}" for record in curve.records)]
    if summary:
        settings = ", ".join(f"{key} {value}" for key, value in summary.settings.method.items())
        facts.append(f"on the first seed: {settings}" if curve.other_seeds else settings)
        facts.append(f"tolerance {summary.tol:g}; {summary.mpi_library}")
    if summary and summary.command is not None:
        facts.append(shlex.join(["dpdm", *summary.command]))
    return _elements("dt", [curve.costs.label]) + _elements("dd", facts)


def _section(section: Section, anchor: str) -> str:
    parts = [_prose("h2", [section.name], f' id="{anchor}"'), _prose("p", [section.title])]
    parts += map(_block, section.blocks)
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
{_prose("h1", [title])}
{_prose("p", warnings, ' class="note"')}
{f"<ul>{links}</ul>" if len(sections) > 1 else ""}
{body}
<h2>How to read the costs</h2>
<p>Costs are counted up to the first iteration within tolerance. A <em>round</em> is one exchange of vectors
between neighbours, and a <em>scalar round</em> is one of single numbers. Rounds and gradients are means over
the ranks. <em>Volume</em> is how many numbers were sent, with each edge counted once. A <em>hop</em> is one
crossing of a link that is waited for. Seconds leave out the time spent on measuring the error.</p>
<p>The folder of this page has each figure as PDF and PNG, and each table as LaTeX.</p>
</body></html>
"""
