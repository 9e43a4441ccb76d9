"""Graph files as people save them: each is read as the clean one, or refused by name."""

import bz2
import gzip
import lzma

import networkx as nx
import numpy as np
import pytest

from dpdm_mpi.errors import InputError
from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.graphs.io import reading

pytestmark = pytest.mark.usefixtures("flag_spelling")

# No symmetry of this graph could hide a wrong order of the ranks.
EDGES = [[0, 1], [1, 2], [1, 3], [2, 3], [2, 4], [4, 5]]
CITIES = ["Bern", "Lima", "New York", "Oslo", "São Paulo", "Zürich"]
A = nx.to_numpy_array(nx.Graph(EDGES), range(6), dtype=int)


def listing(pattern, names=range(6)):
    return "".join(pattern.format(names[i], names[j], k=k) + "\n" for k, (i, j) in enumerate(EDGES))


def grid(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def labelled(names, corner=("",)):
    return grid([[*corner, *names], *([name, *row] for name, row in zip(names, A, strict=True))])


PLAIN, CSV, NAMED = listing("{} {}"), listing("{},{}"), listing("{},{}", CITIES)


@pytest.fixture
def read(tmp_path):
    def read(content, options="", name="graph.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return build_topology(f"{tmp_path / name}{options and ':'}{options}", None)

    return read


SAME = {
    "commas": CSV,
    "commas and spaces": listing("{} , {}"),
    "commas and tabs": listing("{},\t{}"),
    "semicolons": listing("{};{}"),
    "bars": listing("{}|{}"),
    "tabs": listing("{}\t{}"),
    "tabs mixed with spaces": PLAIN.replace(" ", "\t", 4),
    "aligned by tabs": listing("\t{}\t\t{}\t"),
    "aligned by spaces": listing("  {}   {} "),
    "no-break spaces": listing("{}\xa0{}"),
    "quotes": listing('"{}","{}"'),
    "quotes and spaces": listing('"{}" "{}"'),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.rstrip(),
    "dos end mark": PLAIN + "\x1a",
    "bom": PLAIN.encode("utf-8-sig"),
    "bom inside": PLAIN.replace("2 3", "\ufeff2 3"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "code page in a comment": ("# café\n" + PLAIN).encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "comments": "# a, b; c\n% d\n// e\n\n" + listing("{} {} # link, fast"),
    "markdown fence": f"```csv\n{CSV}```\n",
    "empty rows and margins": ",,\n" + listing(",{},{},") + ",,\n",
    "excel's separator line": "sep=;\n" + listing("{};{}"),
    "header": "source,target\n" + CSV,
    "unknown header": "left right\n" + PLAIN,
    "title": "Links in the lab,\n\nsource,target\n" + CSV,
    "title over spaces": "Network of 5 links\n" + PLAIN,
    "weights": listing("{} {} 0.5"),
    "weights with decimal commas": listing("{};{};0,5"),
    "named columns": "Id,Type,Target,Source,Weight\n" + listing("{k},Undirected,{},{},1"),
    "pandas index": ",0,1\n" + listing("{k},{},{}"),
    "r's row names": '"from" "to"\n' + listing('"{k}" {} {}'),
    "networkx data": listing("{} {} {{}}"),
    "networkx attributes": listing("{} {} {{'weight': 2, 'colour': 'red'}}"),
    "savetxt": listing("{:.18e} {:.18e}"),
    "one float column": listing("{},{:.1f}"),
    "leading zeros": listing("{:02} {}"),
    "matrix": grid(A),
    "matrix with spaces": grid(A / 1, " "),
    "matrix of truth values": grid(A > 0),
    "matrix with decimal commas": grid(A / 2, ";").replace(".", ","),
    "triangular matrix": grid(np.triu(A)),
    "matrix from pandas": labelled(range(6)),
    "matrix from pandas without index": grid([range(6), *A]),
    "matrix from r": grid([["", *(f"V{k + 1}" for k in range(6))], *([k + 1, *A[k]] for k in range(6))]),
}


@pytest.mark.parametrize("kind", SAME)
def test_variant_reads_as_the_clean_file(read, kind):
    graph = read(SAME[kind])
    assert (graph.edges.tolist(), graph.labels) == (EDGES, ())


ORDER = [3, 0, 5, 1, 4, 2]
SAME_NAMED = {
    "no header": NAMED,
    "header": "From,To\n" + NAMED,
    "numbered header": "node1,node2\n" + NAMED,
    "unknown header over weights": "here,there,km\n" + listing("{},{},7", CITIES),
    "tabs": listing("{}\t{}", CITIES),
    "quotes": listing('"{}" "{}"', CITIES),
    "decomposed accents": NAMED.replace("ã", "a\u0303", 1),
    "no-break space": NAMED.replace(" ", "\xa0", 1),
    "matrix": labelled(CITIES),
    "matrix with a corner": labelled(CITIES, ["city"]),
    "matrix without a corner": labelled(CITIES, []),
    "matrix with a top only": grid([CITIES, *A]),
    "matrix with a side only": labelled(CITIES).partition("\n")[2],
    "matrix in another order": grid([["", *CITIES[::-1]], *([CITIES[k], *A[k, ::-1]] for k in ORDER)]),
}


@pytest.mark.parametrize("kind", SAME_NAMED)
def test_named_variant_reads_as_the_clean_file(read, kind):
    graph = read(SAME_NAMED[kind])
    assert (graph.edges.tolist(), list(graph.labels)) == (EDGES, CITIES)


@pytest.mark.parametrize(
    "names",
    [
        ["1", "2", "3", "4", "5", "6"],
        ["-3", "2", "9", "10", "100", "9007199254740993"],
        ["n1", "n2", "n9", "n10", "n11", "n100"],
        ["Room #1", "Room #2", "Room #3", "Room #4", "Room #5", "Room #6"],
    ],
)
def test_ranks_follow_the_labels_not_the_lines(read, names):
    graph = read("\n".join(reversed(listing("{1},{0}", names).splitlines())))
    assert (graph.edges.tolist(), graph.record()["labels"]) == (EDGES, names)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (PLAIN + "1 0\n2 3\n", "merged 2 repeated or reversed edges"),
        (PLAIN + "3 3\n", "dropped 1 self-loop, at 3"),
        (PLAIN + "05 4\n", "took '5' and '05' as one node"),
        (SAME["weights"], "ignored column 3"),
        (SAME["networkx attributes"], "ignored the edge attributes"),
        (SAME["title"], "skipped the title on line 1"),
        (SAME["title"], "skipped the header on line 3"),
        (grid(A + np.eye(6, dtype=int)), "dropped 6 self-loops"),
        (grid(3 * A), "took every positive entry as an edge"),
    ],
)
def test_what_is_normalised_is_noted(read, content, note):
    graph = read(content)
    assert graph.edges.tolist() == EDGES
    assert note in "\n".join(graph.notes)


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        ("0\n", []),
        ("0 1\n", [[0, 1]]),
        ("a b\n", [[0, 1]]),
        ("0 1\n1 0\n", [[0, 1]]),
        ("0 1\n1 2\n", [[0, 1], [1, 2]]),
        ("0 1\n2 0\n", [[0, 1], [0, 2]]),
        ("u v\nv w\n", [[0, 1], [1, 2]]),
        ("source,target\n0,1\n0,2\n", [[0, 1], [0, 2]]),
        (",0,1\n0,0,1\n1,1,2\n", [[0, 1], [1, 2]]),
        (",a,b\na,0,1\nb,1,0\n", [[0, 1]]),
        ("0 1 1\n1 0 0\n1 0 0\n", [[0, 1], [0, 2]]),
        ("0 2 3\n2 0 0\n3 0 0\n", [[0, 1], [0, 2]]),
        (".5 .5 0\n.5 0 .5\n0 .5 .5\n", [[0, 1], [1, 2]]),
        ("0 1 1\n1 2 1\n2 3 1\n", [[0, 1], [1, 2], [2, 3]]),
        ("0 1 .5\n1 2 .5\n0 2 .5\n", [[0, 1], [0, 2], [1, 2]]),
    ],
)
def test_tables_small_enough_to_be_either_format(read, content, edges):
    assert read(content).edges.tolist() == edges


ONE_WAY = A.copy()
ONE_WAY[0, 1] = ONE_WAY[5, 4] = 0


@pytest.mark.parametrize(
    ("content", "message", "option", "size", "edges"),
    [
        ("5 6 7\n6 7 8\n7 8 9\n", "3 by 3 table could be", "format=edges", 4, 3),
        ("5 6 7\n6 7 8\n7 8 9\n", "3 by 3 table could be", "format=matrix", 3, 3),
        ("here,there\n" + NAMED, "line 1: .* could be a header", "header=yes", 6, 6),
        ("source target\nsource a\na target\n", "line 1: .* could be a header", "header=no", 3, 3),
        ("6 6\n" + PLAIN, "line 1: .* numbers of nodes and edges", "header=yes", 6, 6),
        ("0 1 2 3\n1 0 1 0\n2 1 0 1\n3 0 1 0\n", "names or entries", "header=yes", 3, 2),
        (listing("{k} {} {}"), "nodes or row numbers", "columns=2+3", 6, 6),
        (listing("{} {} 1") + "0 5 0\n", "line 7: '0' in column 3 may mean", "columns=1+2", 6, 7),
        (listing("{} {} 1 1999"), "6 by 4 cells is not a square", "columns=1+2", 6, 6),
        ("7,a,b,1\n9,b,c,2\n5,c,d,2\n3,d,a,2\n", "4 by 4 cells is not a square", "columns=2+3", 4, 4),
        ("7,a,b\n9,b,c\n5,c,d\n3,d,a\n", "nodes or row numbers", "columns=2+3", 4, 4),
        ("0 1 2 9\n1 2 3 9\n2 3 4 9\n3 4 1 9\n4 1 3 9\n", "5 by 4 cells", "columns=2+3", 4, 5),
        ("a b c\nb c d\n", "line 1: 'c' in column 3 is not a weight", "columns=1+2", 3, 2),
        (PLAIN + "5 hub\n", "line 7: 'hub' is not a number", "labels=text", 7, 7),
        (PLAIN + "5 5.5\n", "line 7: '5.5' is not a whole number", "labels=text", 7, 7),
        (NAMED + "Oslo,NA\n", "line 7: 'NA' looks like a missing value", "labels=text", 7, 7),
        (NAMED + "OSLO,Bern\n", "line 7: 'OSLO' may be the same node as 'Oslo'", "labels=text", 7, 7),
        (NAMED + "Oslo.,Bern\n", "line 7: 'Oslo.' may be the same", "labels=text", 7, 7),
        (NAMED + "Ｏｓｌｏ,Bern\n", "line 7: .* may be the same", "labels=text", 7, 7),
        (NAMED.encode("cp1252"), "line 5: a node's name is not UTF-8", "encoding=cp1252", 6, 6),
        (grid(ONE_WAY), r"line 2: not symmetric: entry \(1, 0\) is 1", "symmetrize=yes", 6, 6),
    ],
)
def test_a_doubt_is_refused_and_an_option_settles_it(read, content, message, option, size, edges):
    with pytest.raises(InputError, match=message) as refusal:
        read(content)
    assert (option if "columns" in option else option.partition("=")[0] + "=") in str(refusal.value)
    graph = read(content, option)
    assert (graph.size, len(graph.edges)) == (size, edges)


def test_options_in_the_file_yield_to_those_typed(read):
    content = "# dpdm: labels=text,header=yes\n1 01\n01 2\n2 1\n"
    assert read(content).labels == ("01", "1", "2")
    assert (len(read(content).edges), len(read(content, "header=no").edges)) == (2, 3)


REFUSED = {
    "empty": ("# nothing\n", "holds no graph"),
    "header only": ("source,target\n", "a header and no edges"),
    "short line": (PLAIN + "5\n", "line 7: expected 2 cells but found 1"),
    "long line": (PLAIN + "5 0 1\n", "line 7: expected 2 cells but found 3"),
    "long first line": ("Rome,Oslo,3\n" + NAMED, "line 1: "),
    "lone node first": ("Rome\n" + NAMED, "line 1: expected 2 cells"),
    "comma in a name": (
        "from,to,km\n" + listing("{},{},7", CITIES) + "Oslo,Rome, IT,7\n",
        "line 8: expected 3",
    ),
    "empty cell": (CSV + ",3\n", "line 7: a node's name is empty"),
    "spreadsheet error": (CSV + "#DIV/0!,3\n", "line 7: '#DIV/0!' looks like a missing value"),
    "second header": (f"source,target\n{CSV}source,target\n", "line 8: 'source' is not a number"),
    "tuples": (listing("({}, {})"), "line .: .* unmatched bracket"),
    "arrows": (listing("{} -> {}", "abcdef"), "line 1: 'b' in column 3"),
    "open quote": (CSV + '"4,5\n', "line 7: a quotation mark"),
    "two parts": (PLAIN + "8 9\n", "not connected: .* 8, 9"),
    "binary": (bytes(range(256)), "a NUL byte"),
    "workbook": (b"PK\x03\x04rest", "workbook"),
    "matrix market": ("%%MatrixMarket matrix coordinate\n3 3 2\n1 2 1\n2 3 1\n", "Matrix Market"),
    "cut short": (gzip.compress(PLAIN.encode())[:-9], "damaged or cut short"),
    "too many nodes": ("".join(f"0 {k}\n" for k in range(17000)), "limit is 16384"),
    "matrix without a row": (grid(A[:-1]), "5 by 6 cells is not a square"),
    "matrix with a short row": (grid([*A[:3], A[3, :-1], *A[4:]]), "line 4: expected 6 cells but found 5"),
    "matrix with a bad corner": ("NaN" + grid(A)[1:], "line 1: 'NaN' is not a finite number"),
    "laplacian": (grid(np.diag(A.sum(axis=1)) - A), r"line 1: entry \(0, 1\) is -1"),
    "matrix with a lone node": (grid(np.pad(A, (0, 1))), "not connected: .* 6"),
    "matrix with a name twice": (labelled("abcdea"), "node 'a' is named twice"),
    "matrix with other rows": (
        labelled(CITIES).replace("\nOslo", "\nRome"),
        "line 5: row 'Rome' is not among",
    ),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refusal_names_the_file_and_the_cause(read, kind):
    content, message = REFUSED[kind]
    with pytest.raises(InputError, match=rf"graph\.txt.*({message})"):
        read(content)


@pytest.mark.parametrize("option", ["format=dot", "colour=red", "columns=2+2", "columns=0+1", "encoding=hex"])
def test_bad_option(read, option):
    with pytest.raises(InputError, match=option.partition("=")[0]):
        read(PLAIN, option)


def test_other_formats_are_not_taken_for_edge_lists(read):
    with pytest.raises(InputError, match=r"\.adjlist files cannot be read"):
        read("0 1 2\n1 2 3\n", name="graph.adjlist")


def test_expansion_is_limited(read, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 1 << 20)
    with pytest.raises(InputError, match="more than 1 MiB"):
        read(gzip.compress(b"0 1\n" * 300_000))


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match=r"none\.edges: no such file"):
        build_topology(tmp_path / "none.edges", 3)
    with pytest.raises(InputError, match="this is a folder"):
        build_topology(tmp_path, 3)


def test_npy_adjacency(tmp_path):
    np.save(tmp_path / "a.npy", A > 0)
    assert build_topology(tmp_path / "a.npy", 6).edges.tolist() == EDGES


def graphml(extra="", kind="undirected"):
    nodes = "".join(f'<node id="n{k}"/>' for k in ORDER)
    edges = listing('<edge source="n{}" target="n{}"/>')
    return f'<graphml><graph edgedefault="{kind}">{nodes}{edges}{extra}</graph></graphml>'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_graphml(read, encoding):
    graph = read(graphml('<edge source="n1" target="n0"/>').encode(encoding))
    assert (graph.edges.tolist(), graph.labels[-1]) == (EDGES, "n5")
    assert "merged 1 repeated or reversed edge" in graph.notes


def test_directed_graphml_needs_consent(read):
    with pytest.raises(InputError, match=r"has no reverse.*symmetrize=yes"):
        read(graphml(kind="directed"))
    assert read(graphml(kind="directed"), "symmetrize=yes").edges.tolist() == EDGES


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("<node", "not well-formed XML.*line 7"),
        ('<edge source="n1" target="n9"/>', "'n9', which is not declared"),
        ('<node id="n1"/>', "declared 2 times"),
        ('<node id="n6"/>', "not connected"),
        ("</graph><graph>", "one GraphML graph"),
        ("<hyperedge/>", "hyperedges"),
    ],
)
def test_bad_graphml(read, extra, message):
    with pytest.raises(InputError, match=message):
        read(graphml(extra))
