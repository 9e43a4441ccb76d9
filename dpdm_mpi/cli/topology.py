"""Describe, save or draw a graph. This needs no MPI.

Examples:
  dpdm topology ring -n 6
  dpdm topology grid:2x5 --draw grid.png
"""

import json
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from dpdm_mpi.cli.flags import add_options, feature
from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.build import build_topology, shipped_graphs
from dpdm_mpi.graphs.generators import GENERATORS
from dpdm_mpi.graphs.io.writing import serialize
from dpdm_mpi.graphs.spec import GraphSpec, default_source
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.options import converted, number
from dpdm_mpi.reporting.drawing import draw
from dpdm_mpi.results.files import write_named_file
from dpdm_mpi.system.launcher import launched_by

_MAX_LISTED_RANKS = 64


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("graph", nargs="?", metavar="GRAPH", help="the same as --topology")
    add_options(parser, GraphSpec)
    feature(parser, "weights")
    add("-n", "--nodes", metavar="N", help="the number of nodes, unless the graph fixes it")
    add("--json", action="store_true", help="print JSON, with every edge and weight")
    add("--save", type=Path, metavar="FILE", help="save as .edges, .csv, .mtx, .graphml, .gexf, .gml or .net")
    add("--draw", type=Path, metavar="FILE", help="draw as .png, .svg or .pdf")
    add("--overwrite", action="store_true", help="let --save and --draw replace a file")
    graphs = "".join(f"  {name:<13}{generator.summary}\n" for name, generator in GENERATORS.items())
    parser.epilog = f"""graphs (NAME:12 gives the number of nodes):
{graphs}  {", ".join(shipped_graphs())}

if a file could be read in two ways, the message shows the option to add after a colon:
  links.csv:header=yes        the first line is no edge (header=no: it is one)
  links.csv:columns=2+3       the columns that hold the nodes, counted from 1
  links.csv:labels=text       take names as written, so that 01 is not 1
  links.csv:symmetrize=yes    take one-way links as going both ways
  links.csv:encoding=cp1252   the text's encoding
  links.csv:separator=tab     or comma, semicolon, bar, space
  links.csv:format=edges      or matrix, mtx, graphml, gexf, gml, pajek
several go with commas: links.csv:header=yes,columns=2+3"""


def run(given: dict[str, Any]) -> int:
    args = Namespace(**vars(GraphSpec.take(given)), **given)
    args.nodes = None if args.nodes is None else converted("nodes", args.nodes, number(int, 1))
    source = _source(args)
    topology = build_topology(source, args.nodes, args.weights)
    files = {}  # Both are made before either is written, so that a refusal leaves nothing behind.
    if args.save:
        files[args.save] = serialize(topology, args.save)
    if args.draw:
        files[args.draw] = draw(topology, args.draw)
    for path, data in files.items():
        if path.exists() and not args.overwrite and not _written_by_another_task(path, data):
            raise InputError(f"{path} exists; choose another name, or pass --overwrite")
    for path, data in files.items():
        write_named_file(path, data)
    if args.json:
        extras = {"degrees": topology.degrees.tolist(), "notes": list(topology.notes)}
        print(json.dumps(topology.record() | extras, allow_nan=False))
    else:
        encoding = sys.stdout.encoding or "utf-8"  # Node names need not fit the terminal's.
        print(_describe(topology, list(files)).encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _source(args: Namespace) -> str:
    given = [source for source in (args.graph, args.topology) if source is not None]
    if len(given) > 1:
        raise InputError("give the graph once, with or without --topology")
    if not given and args.nodes is None:
        raise InputError("name a graph, as in `dpdm topology paper-d036` or `dpdm topology ring -n 8`")
    return str(given[0]) if given else default_source(args.nodes)


def _written_by_another_task(path: Path, data: bytes) -> bool:
    """Whether another task wrote this same file, as happens when srun gives all tasks the same command."""
    launch = launched_by()
    return bool(launch and launch.size > 1 and path.is_file() and path.read_bytes() == data)


def _describe(topology: Topology, written: list[Path]) -> str:
    n, m, degrees = topology.size, len(topology.edges), topology.degrees
    facts = [
        ("graph", topology.name),
        ("nodes", n),
        ("edges", f"{m}, density {2 * m / (n * (n - 1)):.3g}" if m else 0),
        ("degrees", f"min {degrees.min()}, mean {degrees.mean():.4g}, max {degrees.max()}"),
        ("diameter", topology.diameter),
        ("weights", topology.weighting),
        ("sigma", f"{topology.sigma:.6g}  (smallest positive eigenvalue of I - W)"),
        ("rho", f"{topology.rho:.6g}  (largest eigenvalue of I - W)"),
        ("kappa_g", f"{topology.kappa:.6g}  (rho / sigma)"),
        *(("note", note) for note in topology.notes),
        *(("wrote", path) for path in written),
    ]
    return "\n".join([*(f"{name:<10}{value}" for name, value in facts), "", *_ranks(topology)])


def _ranks(topology: Topology) -> list[str]:
    """Return a table of each rank's label, degree and neighbours."""
    listed = min(topology.size, _MAX_LISTED_RANKS)
    labels = ["label", *topology.labels[:listed]]
    width = max(map(len, labels)) + 2
    column = [label.ljust(width) for label in labels] if topology.labels else [""] * (listed + 1)
    rows = [f"rank  {column[0]}degree  neighbouring ranks"]
    for rank in range(listed):
        others, _ = topology.neighbors(rank)
        shown = " ".join(map(str, others[:16])) + (" ..." if len(others) > 16 else "")
        rows.append(f"{rank:>4}  {column[rank + 1]}{len(others):>6}  {shown}".rstrip())
    if listed < topology.size:
        rows.append(f"... and {topology.size - listed} more; --json lists all")
    return rows
