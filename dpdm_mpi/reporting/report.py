"""Turns run folders into a folder of figures and a web page. MPI is never started."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.link_files import LinkFile
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.job.session import Listener
from dpdm_mpi.options import number, option, text
from dpdm_mpi.reporting.cv_figure import cv_figure
from dpdm_mpi.reporting.drawing import require_matplotlib
from dpdm_mpi.reporting.framing import Framing
from dpdm_mpi.reporting.grouping import Group, groups_of, sweeps_of
from dpdm_mpi.reporting.page import SIGNATURE, Section, page
from dpdm_mpi.results.cv_files import Curves, read_curves
from dpdm_mpi.results.files import atomically
from dpdm_mpi.results.records import find_records
from dpdm_mpi.studies.costs import Costs
from dpdm_mpi.studies.critical_path import CriticalPath, critical_path, emulated_links, graph_of
from dpdm_mpi.studies.entries import distinct, file_name
from dpdm_mpi.studies.tables import read_comparison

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


def write_report(roots: Sequence[Path], layout: Layout, listener: Listener) -> Path:
    """Write a report of all runs in or below the folders `roots`, and return the path of its page."""
    if layout.dpi > _MAX_DPI:
        cause = f"must be at most {_MAX_DPI}; the PDF files have no limit of resolution"
        raise InputError(cause, setting="dpi")
    out = Path(layout.out or (roots[0] / "report" if len(roots) == 1 else "report"))
    headings = not layout.no_headings
    require_matplotlib("plots need")
    from dpdm_mpi.reporting import plots
    from dpdm_mpi.reporting.link_map import link_map

    warnings: list[str] = []
    records = find_records(roots, warnings.append)
    for warning in warnings:
        listener.on_warning(warning)
    if not records:
        raise InputError(f"found no run in {', '.join(map(str, roots))}; a run's folder holds history.csv")
    groups = groups_of(records)
    sweeps = sweeps_of(groups)
    stems = distinct(map(file_name, [*(group.name for group in groups), *(sweep.name for sweep in sweeps)]))

    def save(figure: "Figure", stem: str) -> bytes:
        for axes in figure.axes if layout.no_headings else ():
            axes.set_title("", loc="right")
        png = plots.save(figure, out / stem, layout.dpi)
        listener.on_note("figure", f"{out / stem}.png, and .pdf")
        return png

    sections = []
    try:
        _prepare_folder(out, listener)
        with plots.look():
            for group, stem in zip(groups, stems, strict=False):
                pictures = []
                for k, curves in enumerate(_cross_validations(group, listener)):
                    name = f"{stem}-cv-{k + 1}" if k else f"{stem}-cv"
                    pictures.append(("cross-validation", save(cv_figure(curves), name)))
                errors = plots.convergence(group, layout)
                pictures.append(("convergence", save(errors, f"{stem}-convergence")))
                if figure := plots.breakdown(group, headings):
                    pictures.append(("time breakdown", save(figure, f"{stem}-time")))
                for k, (label, path) in enumerate(_critical_paths(group, layout.links).items()):
                    title = f"{label}: {path.method_seconds:.3g} s in the method, by the model"
                    figure = link_map(path, title if headings else "")
                    name = f"{stem}-links-{k + 1}" if k else f"{stem}-links"
                    pictures.append(("links and critical path", save(figure, name)))
                sections.append(Section(group.name, group.title, pictures, group.curves, _refused(group)))
            for sweep, stem in zip(sweeps, stems[len(groups) :], strict=True):
                picture = save(plots.sweep(sweep, headings), stem)
                sections.append(Section(sweep.name, sweep.title, [("costs to the tolerance", picture)]))
        with atomically(out / PAGE, "wb", shared=True) as file:  # A folder's name need not be valid Unicode.
            file.write(page(layout.title, sections, warnings).encode(errors="replace"))
    except OSError as error:
        raise InputError(f"cannot write the report to {out}: {error.strerror}") from error
    listener.on_note("page", str(out / PAGE))
    return out / PAGE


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


def _refused(group: Group) -> list[Costs]:
    """Return the rows of methods that could not start. They have no folder, only a row in a comparison."""
    folders = dict.fromkeys(curve.record.path.parent for curve in group.curves if curve.record.study)
    return [row for folder in folders for row in read_comparison(folder) if row.status == "refused"]
