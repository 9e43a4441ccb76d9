"""Tables that are refused once, with every cause, and read when the advice is pasted. Totals among them."""

import ast
import re
import shlex

import numpy as np
import pytest
import scipy.sparse as sp

from dpdm_mpi.cli.flags import add_options
from dpdm_mpi.cli.parser import Parser
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.load import load, load_like
from dpdm_mpi.data.readers import table_rows
from dpdm_mpi.data.roles import NUMBERS, TWO_CLASSES
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError, as_flag, spelling
from dpdm_mpi.problems.spec import ProblemSpec


def command(path, flags):
    parser = Parser("dpdm")
    add_options(parser, ProblemSpec, DataSpec)
    with spelling(as_flag):
        spec = ProblemSpec.parse(vars(parser.parse_args(["--data", str(path), *shlex.split(flags)])))
        shard = load(spec.data, Collectives(), spec.family.target)
        return (
            load_like(spec.test, spec.data, shard.schema, Collectives(), spec.family.target)
            if spec.test
            else shard
        )


def second_try(path, flags):
    with pytest.raises(InputError) as refusal:
        command(path, flags)
    message = str(refusal.value)
    return message, command(path, f"{flags} {message.split('To read it without editing it, add: ')[1]}")


def table(header, row, count=40):
    return header + "\n" + "".join(row(k) + "\n" for k in range(count))


MESSY = table(
    '"Date, of sale",Customer Name,-delta,it\'s,"a,b",a,b,x,y',
    lambda k: f"2020-01-{k % 28 + 1:02},n{k},${k},{k}%,id{k},{k % 7},{'uv9'[k % 3]},{k % 5 or ''},{k % 2}",
)
PASTED = {
    "six columns and a gap": (MESSY, "", 7, ("Date, of sale", "a", "b=9", "b=u", "b=v", "x"), 32),
    "a dash first": (table("-a,x,y", lambda k: f"${k},{k % 7},{k % 2}"), "", 1, ("x",), 40),
    "names that join to another": (
        table('a,b,"a,b",y', lambda k: f"${k},${k},{k % 7},{k % 2}"),
        "",
        2,
        ("a,b",),
        40,
    ),
    "day first": (table("d,y", lambda k: f"{k % 28 + 1}/02/2020 9:30,{k % 2}"), "", 1, ("d",), 40),
    "no date format": (table("d,y", lambda k: f"Mar {k % 28 + 1} 2020,{k % 2}"), "--dates d", 1, ("d",), 40),
    "day or month": (table("d,x,y", lambda k: f"{k % 9 + 1}/02/2020,{k % 3},{k % 2}"), "", 1, ("x",), 40),
    "dates with dashes for none": (
        table("d,x,y", lambda k: f"{f'2020-02-0{k % 9}' if k % 9 else '-'},1,{k % 2}"),
        "",
        1,
        ("d", "x"),
        35,
    ),
    "units, a footer and a typing error": (
        "a,b,y\nkg,m,\n"
        + table("1,2,0", lambda k: f"{k % 7 if k != 9 else 'l'},{k % 3},{k % 2}")
        + "Source\n",
        "",
        3,
        ("a", "b"),
        40,
    ),
    "amounts as the target": (
        table("a,x,y", lambda k: f"{k % 4 or ''},{k % 3},{k / 7}"),
        "",
        2,
        ("a", "x"),
        30,
    ),
    "three classes": (table("a,x,y", lambda k: f"n{k},{k % 5},{'abc'[k % 3]}"), "", 2, ("x",), 40),
    "thousands": (table("a,x,y", lambda k: f'"1,{k:03}",0.{k % 9},{k % 2}'), "", 1, ("a", "x"), 40),
    "a word as a target": (table("x,y", lambda k: f"{k % 3},{k or 'tbd'}"), "--problem ridge", 1, ("x",), 39),
    "values only where the label is not": ("a,b,y\n1,,0\n2,,1\n3,4,\n", "", 2, ("a",), 2),
}


@pytest.mark.parametrize("kind", PASTED)
def test_the_advice_works_when_pasted(tmp_path, kind):
    text, flags, causes, names, count = PASTED[kind]
    (tmp_path / "t.csv").write_text(text)
    message, shard = second_try(tmp_path / "t.csv", f"--label y {flags}")
    assert (message.count("t.csv"), shard.schema.names, shard.total_rows) == (causes, names, count)


def fitted_after_advice(path, row, header="a,b,y", count=60):
    """The least-squares coefficients of the rows that the advice reads, and the refusal."""
    path.write_text(table(header, row, count))
    message, shard = second_try(path, "--label y --problem ridge")
    return np.linalg.lstsq(sp.csr_array(shard.features).toarray(), shard.targets, rcond=None)[0], message


# In each table y = 2a − 3b, and an empty cell does not mean the column's mean.
GAPS = {
    "as above": lambda k: (
        f"{'' if k % 3 == 1 else k - k % 3 % 2},{k % 7},{2 * (k - k % 3 % 2) - 3 * (k % 7)}"
    ),
    "zero": lambda k: f"{k % 5 or ''},{k % 7},{2 * (k % 5) - 3 * (k % 7)}",
    "a dash for zero": lambda k: f"{k % 5 or '-'},{k % 7 or '-'},{2 * (k % 5) - 3 * (k % 7)}",
    "a single one": lambda k: f"{k or ''},{k % 7},{2 * k - 3 * (k % 7)}",
    "a row of units": lambda k: f"{k},{k % 7},{2 * k - 3 * (k % 7)}" if k else "-,-,-",
    "units and dashes": lambda k: f"{k},{k % 7},{2 * k - 3 * (k % 7)}" if k else "kg,-,EUR",
}


@pytest.mark.parametrize("meaning", GAPS)
def test_the_advice_on_empty_cells_gives_the_true_coefficients(tmp_path, meaning):
    np.testing.assert_allclose(fitted_after_advice(tmp_path / "t.csv", GAPS[meaning])[0], [2, -3], rtol=1e-12)


def test_gaps_in_a_column_that_is_left_out_cost_no_row(tmp_path):
    (tmp_path / "t.csv").write_text(
        table("note,x,y", lambda k: f"{f'n{k}' if k % 3 == 0 else ''},{k},{k % 2}", 90)
    )
    message, shard = second_try(tmp_path / "t.csv", "--label y")
    assert message.endswith("add: --drop-columns note") and "leaves out 'note'" in message
    assert shard.total_rows == 90


def test_there_is_no_advice_where_most_rows_have_a_gap(tmp_path):
    def row(k):
        return ",".join([*("" if j == k % 20 else str((j + 1) * k % 17) for j in range(15)), str(k % 2)])

    (tmp_path / "t.csv").write_text(table(",".join([*"abcdefghijklmno", "y"]), row))
    with pytest.raises(InputError, match=r"Fill only if the values are unknown.* first$"):
        command(tmp_path / "t.csv", "--label y")


@pytest.mark.parametrize(
    "cell",
    [
        lambda k: k % 4 or "<1",
        lambda k: k if k % 3 else f"({k})",
        lambda k: f"{k}-" if k % 3 else k,
        lambda k: "" if k % 3 else k,
        lambda k: 1 if k % 3 else "",
        lambda k: "x" if k % 3 else "",
    ],
    ids=[
        "censored",
        "some in brackets",
        "most with a trailing minus",
        "mostly empty",
        "1 or empty",
        "ticked",
    ],
)
def test_there_is_no_advice_that_would_lose_a_good_feature(tmp_path, cell):
    (tmp_path / "t.csv").write_text(table("a,x,y", lambda k: f"{cell(k)},{k % 3},{k % 2}"))
    with pytest.raises(InputError, match="'a'") as refusal:
        command(tmp_path / "t.csv", "--label y")
    assert "add:" not in str(refusal.value)


def test_the_advice_works_as_keywords(tmp_path):
    (tmp_path / "t.csv").write_text(MESSY)
    given = {"path": str(tmp_path / "t.csv"), "label": "y", "drop_columns": ("a",)}
    with pytest.raises(InputError) as refusal:
        load(DataSpec(**given), Collectives(), TWO_CLASSES)
    call = ast.parse(f"f({str(refusal.value).split('add: ')[1]})", mode="eval").body
    given |= {keyword.arg: keyword.value.value for keyword in call.keywords}
    names = load(DataSpec(**given), Collectives(), TWO_CLASSES).schema.names
    assert names == ("Date, of sale", "b=9", "b=u", "b=v", "x")


def test_the_advice_on_a_test_file_spares_the_training_file(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n1,0\n2,1\n")
    (tmp_path / "a, b.csv").write_text("x,y\n1,0\nnone yet,1\n3,1\n4\n")
    test = shlex.quote(str(tmp_path / "a, b.csv"))
    assert second_try(tmp_path / "t.csv", f"--label y --test {test}")[1].features.tolist() == [[1], [3]]


X = np.array([[23, 1250.5, 0.25], [45, 3400.75, 0.8], [31, 2100.25, 0.4], [52, 4100.5, 0.65]] * 2)
X[4:] += [[15, 1650, 0.1], [-18, -1900, 0.15], [29, 1700, -0.25], [-11, -1450, 0.25]]
HEAD = "town,age,income,y\n"


def lines(rows, name="Oslo", form="{:.10g}"):
    return "".join(",".join([name, *map(form.format, row)]) + "\n" for row in np.atleast_2d(rows))


BODY, SUMS = lines(X), X.sum(axis=0)
TOTALS = {
    "named": (HEAD + BODY + lines(SUMS, "Total"), "10"),
    "in any language": (HEAD + BODY + lines(SUMS, "合計"), "10"),
    "like any row": (HEAD + BODY + lines(SUMS), "10"),
    "blank": (HEAD + BODY + lines(SUMS, ""), "10"),
    "above a footer": (HEAD + BODY + lines(SUMS, "Total") + "Source: sales,,,\n", "10"),
    "on top": (HEAD + lines(SUMS, "Norway") + BODY, "2"),
    "named in a numeric column": (HEAD + BODY + f"Oslo,Total,{SUMS[1]},{SUMS[2]}\n", "10"),
    "beside a mean": (HEAD + BODY + f"Oslo,{SUMS[0] / 8},{SUMS[1]},{SUMS[2] / 8}\n", "10"),
    "of unrounded terms": (HEAD + BODY + lines(SUMS + np.array([1, 0.01, -0.01])), "10"),
    "and a mean": (HEAD + BODY + lines(SUMS, "Total") + lines(SUMS / 8, "Average", "{:.2f}"), "10,11"),
    "subtotals": (HEAD + "".join(lines(part) + lines(part.sum(axis=0)) for part in (X[:4], X[4:])), "6,11"),
    "subtotals and all": (
        HEAD + "".join(lines(part) + lines(part.sum(axis=0)) for part in (X[:2], X[2:])) + lines(SUMS),
        "4,11,12",
    ),
}


@pytest.mark.parametrize("kind", TOTALS)
def test_totals_are_told_by_their_arithmetic(tmp_path, kind):
    text, found = TOTALS[kind]
    (tmp_path / "t.csv").write_text(text)
    message, shard = second_try(tmp_path / "t.csv", "--label y --problem ridge")
    assert re.search(f"--skip-lines {found}$", message)
    assert np.allclose(sp.csr_array(shard.features).toarray(), np.c_[np.ones(8), X[:, :2]])


def test_a_total_counts_the_rows_that_are_dropped(tmp_path):
    (tmp_path / "t.csv").write_text(HEAD + lines(X[:2], "") + lines(X[2:]) + lines(SUMS))
    assert second_try(tmp_path / "t.csv", "--label y --problem ridge --missing drop")[1].total_rows == 6
    assert (
        command(tmp_path / "t.csv", "--label y --problem ridge --missing drop --keep-totals").total_rows == 7
    )


@pytest.mark.parametrize("on_top", [False, True])
def test_the_total_of_a_long_table(tmp_path, monkeypatch, on_top):
    monkeypatch.setattr(table_rows, "_BATCH_CELLS", 400)
    rows = np.random.default_rng(0).lognormal(size=(1000, 3)).round(2)
    parts = [lines(rows), lines(rows.sum(axis=0))]
    (tmp_path / "t.csv").write_text(HEAD + "".join(parts[:: -1 if on_top else 1]))
    assert second_try(tmp_path / "t.csv", "--label y --problem ridge")[1].total_rows == 1000


def test_a_name_alone_makes_no_total(tmp_path):
    (tmp_path / "t.csv").write_text(HEAD + BODY + "Total,30,2000,0.5\n")
    shard = command(tmp_path / "t.csv", "--label y --problem ridge")
    assert shard.total_rows == 9
    assert any("line 10 has 'Total' but does not sum up" in note for note in shard.notes)


ORDINARY = {
    "small counts": lambda rng, shape: rng.integers(0, 4, shape),
    "signed": lambda rng, shape: rng.integers(-5, 6, shape),
    "normal": lambda rng, shape: rng.normal(size=shape).round(2),
    "sparse": lambda rng, shape: rng.integers(1, 100, shape) * (rng.random(shape) < 0.2),
    "sorted, with a heavy tail": lambda rng, shape: np.sort(rng.pareto(1, shape).round(1), axis=0),
    "multiples": lambda rng, shape: np.outer(
        rng.integers(1, 9, shape[0]), 100 * rng.integers(1, 9, shape[1])
    ),
    "counting": lambda rng, shape: np.outer(np.arange(shape[0]), rng.integers(1, 99, shape[1])),
    "doubling": lambda rng, shape: np.outer(2.0 ** np.arange(shape[0]), rng.integers(1, 99, shape[1])),
    "running sums": lambda rng, shape: rng.integers(0, 50, shape).cumsum(axis=0),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_data_has_no_totals(tmp_path, kind):
    rng = np.random.default_rng(0)
    for shape in [(count, width) for count in (3, 4, 6, 12, 40) for width in (2, 3, 8)]:
        header = ",".join([*"abcdefg"[: shape[1] - 1], "y"])
        np.savetxt(tmp_path / "t.csv", ORDINARY[kind](rng, shape), "%.15g", ",", header=header, comments="")
        assert (
            load(DataSpec(str(tmp_path / "t.csv"), label="y"), Collectives(), NUMBERS).total_rows == shape[0]
        )
