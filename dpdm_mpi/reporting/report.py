"""Turns run folders into a folder of figures and a web page. MPI is never started."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.link_files import LinkFile
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.job.session import Listener
from dpdm_mpi.options import number, option, text, texts
from dpdm_mpi.reporting.cv_figure import cv_figure
from dpdm_mpi.reporting.drawing import require_matplotlib
from dpdm_mpi.reporting.framing import Framing, some_of
from dpdm_mpi.reporting.grouping import Group, groups_of, sweeps_of
from dpdm_mpi.reporting.latex import latex
from dpdm_mpi.reporting.naming import label_words, relabelled
from dpdm_mpi.reporting.page import SIGNATURE, Block, Folded, Picture, Section, page
from dpdm_mpi.reporting.tables import COST_COLUMNS, Table, cost_tables, cv_table, fit_tables, score_tables
from dpdm_mpi.results.cv_files import Curves, read_curves
from dpdm_mpi.results.files import atomically
from dpdm_mpi.results.records import find_records
from dpdm_mpi.studies.critical_path import CriticalPath, critical_path, emulated_links, graph_of
from dpdm_mpi.studies.entries import distinct, file_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAGE = "index.html"
_MAX_DPI = 1200


@dataclass(frozen=True)
class Layout(Framing):
    """Report"""

    out: str | None = option(None, text, "DIR", "default: FOLDER/report, or report for several folders")
    title: str = option("dpdm-mpi runs", text, "TEXT", "of the page")
    dpi: int = option(200, number(int, 30), "DPI", "of the PNG files")
    links: Any = option(None, LinkFile.read, "FILE", "draw the runs' costs on these links, as from calibrate")
    labels: tuple[str, ...] = option(
        (), label_words, "NAME=LABEL...", "rename entries, e.g. 'gt=Gradient tracking'"
    )
    order: tuple[str, ...] = option((), texts, "NAME...", "list these entries first, in tables and legends")
    columns: tuple[str, ...] = option(
        COST_COLUMNS, some_of(COST_COLUMNS), "COLUMN...", "of the table of costs"
    )


def write_report(roots: Sequence[Path], layout: Layout, listener: Listener) -> Path:
    """Write a report of all runs in or below the folders `roots`, and return the path of its page."""
    if layout.dpi > _MAX_DPI:
        cause = f"must be at most {_MAX_DPI}; the PDF files have no limit of resolution"
        raise InputError(cause, setting="dpi")
    out = Path(layout.out or (roots[0] / "report" if len(roots) == 1 else "report"))
    require_matplotlib("plots need")
    from dpdm_mpi.reporting import plots

    warnings: list[str] = []
    records = find_records(roots, warnings.append)
    for warning in warnings:
        listener.on_warning(warning)
    if not records:
        raise InputError(f"found no run in {', '.join(map(str, roots))}; a run's folder holds history.csv")
    groups = relabelled(groups_of(records), layout.labels, layout.order)
    sweeps = sweeps_of(groups)
    stems = distinct(map(file_name, [*(group.name for group in groups), *(sweep.name for sweep in sweeps)]))
    sections = []
    try:
        _prepare_folder(out, listener)
        with plots.look():
            for group, stem in zip(groups, stems, strict=False):
                blocks = _blocks(group, _Files(out / stem, layout, listener))
                sections.append(Section(group.name, group.title, blocks, group.curves))
            for sweep, stem in zip(sweeps, stems[len(groups) :], strict=True):
                figure = plots.sweep(sweep, not layout.no_headings)
                picture = _Files(out / stem, layout, listener).picture(figure, "Costs to reach the tolerance")
                sections.append(Section(sweep.name, sweep.title, [picture]))
        _write_text(out / PAGE, page(layout.title, sections, warnings))
    except OSError as error:
        raise InputError(f"cannot write the report to {out}: {error.strerror}") from error
    listener.on_note("page", str(out / PAGE))
    return out / PAGE


@dataclass
class _Files:
    """Writes the figures and tables of one section, to files whose names begin with `stem`."""

    stem: Path
    layout: Layout
    listener: Listener
    uses: Counter[tuple[str, str]] = field(default_factory=Counter)

    def _path(self, kind: str, form: str) -> str:
        """The path without its extension. Further files of one kind and form are numbered from 2."""
        self.uses[kind, form] += 1
        path = f"{self.stem}-{kind}" if kind else str(self.stem)
        return path if self.uses[kind, form] == 1 else f"{path}-{self.uses[kind, form]}"

    def picture(self, figure: "Figure", caption: str, kind: str = "") -> Picture:
        from dpdm_mpi.reporting import plots

        for axes in figure.axes if self.layout.no_headings else ():
            axes.set_title("", loc="right")
        path = self._path(kind, "figure")
        png = plots.save(figure, Path(path), self.layout.dpi)
        self.listener.on_note("figure", f"{path}.png, and .pdf")
        return Picture(caption, png)

    def tables(self, tables: list[Table]) -> list[Table]:
        for table in tables:
            path = Path(f"{self._path(table.kind, 'table')}.tex")
            _write_text(path, latex(table))
            self.listener.on_note("table", str(path))
        return tables


def _write_text(path: Path, content: str) -> None:
    with atomically(path, "wb", shared=True) as file:
        file.write(content.encode(errors="replace"))  # A folder's name need not be valid Unicode.


def _blocks(group: Group, files: _Files) -> list[Block]:
    """What a single fit found comes before its costs. In a comparison the costs come first."""
    findings, costs = _findings(group, files), _costs(group, files)
    return [*findings, *costs] if len(group.curves) == 1 else [*costs, *findings]


def _findings(group: Group, files: _Files) -> list[Block]:
    blocks: list[Block] = []
    for validation in _cross_validations(group, files.listener):
        blocks.append(files.picture(cv_figure(validation), "The choice of the penalty", "cv"))
        blocks.append(Folded("The held-out loss at each penalty", files.tables([cv_table(validation)])))
    # Runs of one problem should agree, so all fits but the first that converged are folded away.
    curves = sorted(group.curves, key=lambda curve: not curve.costs.converged)
    fits = {curve.costs.label: tables for curve in curves if (tables := fit_tables(curve))}
    later: list[Block] = []
    for k, (label, tables) in enumerate(fits.items()):
        if len(fits) > 1:
            tables = [replace(table, caption=f"{table.caption}: {label}") for table in tables]
        coefficients, *sites = files.tables(tables)
        if k == 0:
            blocks.append(coefficients)
            later += sites
        else:
            later.append(Folded(f"The fit by {label}", tables))
    return [*blocks, *files.tables(score_tables(group)), *later]


def _costs(group: Group, files: _Files) -> list[Block]:
    from dpdm_mpi.reporting import plots
    from dpdm_mpi.reporting.link_map import link_map

    layout, headings = files.layout, not files.layout.no_headings
    blocks: list[Block] = [*files.tables(cost_tables(group, layout.columns))]
    blocks.append(files.picture(plots.convergence(group, layout), "Convergence", "convergence"))
    if figure := plots.breakdown(group, headings):
        blocks.append(files.picture(figure, "Where the time went", "time"))
    for label, path in _critical_paths(group, layout.links).items():
        title = f"{label}: {path.method_seconds:.3g} s in the method, by the model"
        figure = link_map(path, title if headings else "")
        blocks.append(files.picture(figure, f"Links and critical path: {label}", "links"))
    return blocks


def _cross_validations(group: Group, listener: Listener) -> list[Curves]:
    found = []
    for curve in group.curves:
        try:
            found.append(read_curves(curve.record.path))
        except InputError as error:
            listener.on_warning(f"left out: {error}")
    return [curves for curves in found if curves]


def _critical_paths(group: Group, file: LinkFile | None) -> dict[str, CriticalPath]:
    paths: dict[str, CriticalPath] = {}
    for curve in group.curves:
        if (summary := curve.record.summary) and summary.graph.edges:
            links = file.costs(graph_of(summary), Link()) if file else emulated_links(summary)
            if links:
                paths[curve.costs.label] = critical_path(summary, links, Link())
    return paths


def _prepare_folder(out: Path, listener: Listener) -> None:
    """Create the output folder. Refuse to replace a page in it that is not an earlier report."""
    if out.exists() and not out.is_dir():
        raise InputError(f"cannot write the report to {out}: it is not a folder")
    out.mkdir(parents=True, exist_ok=True)
    if (out / PAGE).exists():
        with (out / PAGE).open("rb") as file:
            if SIGNATURE.encode() not in file.read(500):
                raise InputError(f"{out / PAGE} is not a report of dpdm's; choose another {spell('out')}")
        listener.on_note("replacing", f"the earlier report in {out}")
