"""The data flags, and the file of weights."""

import csv
import pickle

import numpy as np
import pytest

from dpdm_mpi.cli.flags import add_options
from dpdm_mpi.cli.parser import Parser
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.results.weights_file import write_weights

pytestmark = pytest.mark.usefixtures("flag_spelling")


def parse(flags):
    parser = Parser("dpdm")
    add_options(parser, ProblemSpec, DataSpec)
    return ProblemSpec.parse(vars(parser.parse_args(flags.split()))).data


def test_flags_become_a_spec():
    assert parse("") is None
    assert parse("--data a") == DataSpec("a")
    spec = parse("--data a --label -1 --separator tab --header-line 0 --columns b,c --columns d")
    assert spec == DataSpec("a", label="-1", separator="\t", header_line=0, columns=("b,c", "d"))
    assert pickle.loads(pickle.dumps(spec)) == spec


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--partition round-robin", "--partition describes a data file"),
        ("--index-base 0", "--index-base describes a data file"),
        ("--data a --width 0", "--width must be"),
        ("--data a --header-line -1", "--header-line must be"),
        ("--data a --separator ab", "one character"),
        ("--data a --encoding ansi-ish", "not a text encoding"),
        ("--data a --encoding hex", "not a text encoding"),
        ("--data a --skip-lines 3,x", "--skip-lines must be like"),
        ("--data a --date-format %d", "--date-format needs"),
        ("--data a{rank} --partition by-label", "nothing to split"),
    ],
)
def test_bad_flags(flags, cause):
    with pytest.raises(InputError, match=cause):
        parse(flags)


def test_a_spec_made_in_python_is_checked_too():
    with pytest.raises(InputError, match="--partition must be one of"):
        DataSpec("a", "random")


def test_weights_keep_their_bits_and_names_stay_text(tmp_path):
    plain, risky = ["a,b", 'say "x"', "größe", "(intercept)"], ["=1+1", "+a", "-a", "@a", " =a", "007", "1-2"]
    values = np.random.default_rng(0).normal(size=11) * 1e-7
    write_weights(tmp_path / "w.csv", plain + risky, values)
    assert (tmp_path / "w.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open(tmp_path / "w.csv", newline="", encoding="utf-8-sig") as file:
        table = list(csv.DictReader(file))
    assert [row["column"] for row in table] == plain + ["'" + name for name in risky]
    assert [float(row["weight"]) for row in table] == values.tolist()
