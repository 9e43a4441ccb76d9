"""Detects the format of a graph file or a file of mixing weights, and reads it."""

import io
import re
import unicodedata
from dataclasses import replace

import numpy as np

from dpdm_mpi.errors import spell
from dpdm_mpi.graphs.graph import Graph
from dpdm_mpi.graphs.io.edge_list import named_ends, read_edges
from dpdm_mpi.graphs.io.interchange import read_interchange
from dpdm_mpi.graphs.io.labels import from_ranks, rank_order
from dpdm_mpi.graphs.io.matrix import (
    Square,
    find_layout,
    first_entry,
    from_matrix_market,
    from_npy,
    number,
    read_square,
)
from dpdm_mpi.graphs.io.options import GraphFile
from dpdm_mpi.graphs.io.table import Table, read_table
from dpdm_mpi.textio import NPY_MAGIC, Decoder, decompressed, opened

MAX_BYTES = 256 << 20
_EXTENSIONS = {".graphml": "graphml", ".gexf": "gexf", ".gml": "gml", ".net": "pajek", ".mtx": "mtx"}
_SIGNATURES = {
    "mtx": r"\A%%MatrixMarket",
    "gexf": r"\A(<[?!][^>]*>\s*)*<gexf\b",
    "graphml": r"\A<(\?xml|graphml|!)",
    "gml": r"(?m)^\s*graph\s*\[\s+\w",
    "pajek": r"(?im)^\*vertices\s+\d",
}
# These are refused by extension, since several look enough like a table to be misread as one.
_UNSUPPORTED = {".adjlist", ".dot", ".gv", ".json", ".mat", ".npz", ".pkl"}
_SUPPORTED = "an edge list, a matrix in CSV, or GraphML"


def read_graph(file: GraphFile) -> Graph:
    return parse_graph(file, _read_bytes(file))


def parse_graph(file: GraphFile, data: bytes) -> Graph:
    content = _parse(file, data)
    if isinstance(content, Table):
        is_matrix, note = _is_matrix(content)
        table = replace(content, notes=(*content.notes, note)) if note else content
        return _from_adjacency(table.file, read_square(table)) if is_matrix else read_edges(table)
    return _from_adjacency(file, content) if isinstance(content, Square) else content


def read_matrix(file: GraphFile) -> Square:
    content = _parse(file, _read_bytes(file), by_content=True)
    if isinstance(content, Graph):
        raise file.fault("holds a graph; give the weights as a matrix in text, .npy or Matrix Market")
    return content if isinstance(content, Square) else read_square(content)


def _read_bytes(file: GraphFile) -> bytes:
    with opened(str(file.path), allow_pipe=True) as stream:
        packed = stream.read(MAX_BYTES + 1)
    data = next(decompressed(str(file.path), io.BytesIO(packed), MAX_BYTES + 1), b"")
    if max(len(packed), len(data)) > MAX_BYTES:
        raise file.fault(f"holds more than {MAX_BYTES >> 20} MiB, the limit for a graph")
    return data


def _parse(file: GraphFile, data: bytes, by_content: bool = False) -> Graph | Square | Table:
    """Parse a file in the format that the user names, or else that its content or its extension shows.

    With `by_content`, only the content decides.
    """
    if data.startswith(NPY_MAGIC):
        return from_npy(file, data)
    suffix = ["", *(s for s in map(str.lower, file.path.suffixes) if s not in (".gz", ".bz2", ".xz"))][-1]
    if suffix in _UNSUPPORTED and not file.format:
        raise file.fault(f"{suffix} files cannot be read; save it as {_SUPPORTED}")
    decoder = Decoder(str(file.path), data, file.encoding, file.using("encoding=NAME"), _SUPPORTED)
    # Bytes that are not UTF-8 stay as surrogates: they matter in a node's name, but not in a comment.
    text = decoder.normalize(decoder.convert(data, 1, final=True), 1).decode(errors="surrogateescape")
    text = unicodedata.normalize("NFC", text.replace("\u200b", "").rstrip("\x1a"))
    detected = next(
        (kind for kind, pattern in _SIGNATURES.items() if re.search(pattern, text.lstrip()[:4096])), None
    )
    kind = detected if by_content else file.format or detected or _EXTENSIONS.get(suffix)
    if "mtx" in (kind, detected):  # Read as a table, its line of sizes would become an edge.
        return from_matrix_market(file, text)
    if kind in ("graphml", "gexf", "gml", "pajek"):
        return read_interchange(file, kind, data, text)
    return read_table(file, text)


def _is_matrix(table: Table) -> tuple[bool, str]:
    """Return whether the table is a matrix or an edge list, and a note if its shape fits both."""
    file, first = table.file, table.rows[0].cells
    if file.format or file.columns:
        return file.format == "matrix", ""
    layout = find_layout(table)
    if layout is None:
        return False, ""
    if named_ends(first) and not set(layout.side or ()) & set(first):
        return False, ""
    if len(table.rows[-1].cells) > 3:
        columns = zip(*(row.cells for row in layout.body), strict=False)
        return all(any(np.isfinite(number(cell)) for cell in column) for column in columns), ""
    # A table of two or three columns may be a few edges, or the matrix of a few nodes.
    M = np.array([[number(cell) for cell in row.cells] for row in layout.body])
    if not np.isfinite(M).all() or (len(M) == 1 and layout.side and first[0]):
        return False, ""
    symmetric = bool((M == M.T).all())
    if np.isin(M, (0, 1)).all() or (M[:, :2] % 1).any() or (symmetric and not M.diagonal().any()):
        return True, f"read the {len(M)} by {len(M)} table as a matrix; format=edges reads it as edges"
    if symmetric and len(M) == 3:
        fix = f"use {file.using('format=matrix')} or format=edges"
        raise file.fault(f"this 3 by 3 table could be a matrix or three weighted edges; {fix}")
    return False, f"read the {len(M)} by {len(M)} table as edges; format=matrix reads it as a matrix"


def _from_adjacency(file: GraphFile, square: Square) -> Graph:
    notes = list(square.notes)
    if square.labels:
        square = square.ordered(rank_order(square.labels))
    if not square.size:
        raise square.fault("the matrix is empty")
    A = square.values
    if negative := first_entry(A < 0):
        i, j = negative
        raise square.fault(f"{square.entry(i, j)}, but an adjacency matrix has no negative entries", i)
    linked = A > 0
    if one_way := first_entry(linked > linked.T):
        rows, columns = linked.nonzero()
        triangular = not ((rows < columns).any() and (rows > columns).any())
        if not triangular and file.symmetrize != "yes":
            i, j = one_way
            fix = f"links work both ways, so mend it, or add the reverses with {file.using('symmetrize=yes')}"
            raise square.fault(f"not symmetric: {square.entry(i, j)} but {square.entry(j, i)}; {fix}", i)
        notes.append("took each entry of the unsymmetric matrix as a link both ways")
    if (A.data != 1).any():
        notes.append(f"took every positive entry as an edge; mixing weights come from {spell('weights')}")
    labels = square.labels or tuple(map(str, range(square.size)))
    pairs = np.transpose((linked + linked.T).nonzero()).astype(np.int64)
    return from_ranks(labels, pairs[pairs[:, 0] <= pairs[:, 1]], notes)
