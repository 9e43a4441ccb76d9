"""The solve command, as users run it."""

import json
import re

import numpy as np
import pytest
from batches import assert_refused, batch, csv_rows
from kills import bits
from support import ROOT, dpdm, history, python, summary

from dpdm_mpi.cli import main, solve
from dpdm_mpi.errors import InputError, as_flag, spelling
from dpdm_mpi.job.solve import parse

SMALL = ("--dim", 12, "--cond", 10)


@pytest.mark.slow
def test_the_bare_command_runs_the_papers_dpdm(tmp_path):
    done = dpdm(10, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [line.split()[:2] for line in done.stdout.splitlines()[:3]] == [
        ["method", "dpdm,"],
        ["objective", "quadratic,"],
        ["graph", "paper-d036,"],
    ]
    (folder,) = (tmp_path / "runs").iterdir()
    found, rows = summary(folder), history(folder)
    k, traffic = found["iterations"], found["communication"]
    assert found["status"] == "converged" and 0.7 * 375 < k < 1.3 * 375
    assert (found["settings"]["method"]["alpha"], found["settings"]["method"]["theta"]) == (2.8, 0.25)
    assert (traffic["vector_rounds"], traffic["scalar_rounds"]) == (3 * k, 2 * (k - 1))
    assert traffic["bytes_sent"] == 32 * 8 * (3 * k * 1000 + 2 * (k - 1)) == int(rows[-1]["bytes_sent"])
    assert [int(row["iteration"]) for row in rows] == list(range(k + 1))
    assert float(rows[-1]["relative_error"]) == found["relative_error"] <= 1e-10
    assert np.load(folder / "solution.npy").shape == (1000,)
    assert ("mostly scheduling" in done.stdout) == (found["hosts"][0]["cores"] < 10)


@pytest.mark.parametrize("ranks", [None, 3])
def test_the_bare_command_derives_its_steps_on_other_sizes(tmp_path, ranks):
    done = dpdm(ranks, "--verbose", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "derived: alpha" in done.stdout and summary(tmp_path)["method"] == "dpdm"


def test_the_verdict_comes_before_the_costs_and_details_need_verbose(tmp_path):
    flags = "--dim 12 --cond 10 --method dpdm"
    done = batch(
        2,
        tmp_path,
        plain=f"{flags} --out a",
        verbose=f"{flags} --verbose --out b",
        given=f"{flags} --reference a/solution.npy --emulate-latency 1us --out c",
    )
    plain = done["plain"].out
    labels = [label for label in re.findall(r"^\w+", plain, re.M) if label not in ("note", "progress")]
    assert labels == ["method", "objective", "graph", "status", "cost", "traffic", "time", "results"]
    found = summary(tmp_path / "a")
    assert f"converged in {found['iterations']} iterations" in plain
    assert re.search(
        rf"method +{found['total']['method']['hops']} .*\n +whole job +{found['total']['hops']} ", plain
    )
    for detail in ("derived: alpha", "kappa_g", "\nranks ", "\nreference ", "was slowest"):
        assert detail in done["verbose"].out and detail not in plain
    assert found["total"]["collectives"] == summary(tmp_path / "b")["total"]["collectives"]
    assert "\nreference  a/solution.npy" in done["given"].out and "of emulated links" in done["given"].out


def test_a_result_is_replaced_only_when_asked(tmp_path):
    assert dpdm(2, *SMALL, "--out", tmp_path, "--tol", 0, "--max-iter", 7).returncode == 0
    before = (tmp_path / "summary.json").read_bytes()
    refused = dpdm(2, *SMALL, "--out", tmp_path)
    assert refused.returncode == 2 and "--overwrite" in refused.stderr
    assert dpdm(2, "--data", tmp_path / "none", "--out", tmp_path, "--overwrite").returncode == 2
    assert (tmp_path / "summary.json").read_bytes() == before and len(history(tmp_path)) == 8
    assert dpdm(2, *SMALL, "--out", tmp_path, "--overwrite", "--max-iter", 3).returncode == 3
    assert summary(tmp_path)["status"] == "max_iter" and len(history(tmp_path)) == 4


def test_divergence_ends_with_advice(tmp_path):
    done = dpdm(3, *SMALL, "--alpha", 50, "--beta", 5, "--out", tmp_path)
    assert done.returncode == 3 and "--method tree-newton" in done.stdout and "Warning" not in done.stderr
    assert summary(tmp_path)["status"] == "diverged"


def test_a_misspelt_flag_gets_one_message_and_leaves_nothing(tmp_path):
    done = dpdm(3, "--toplogy", "ring", cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("--toplogy ring; did you mean --topology?") == 1
    assert done.stderr.count("dpdm: error:") == 1 and "Traceback" not in done.stderr
    assert not list(tmp_path.glob("runs/*"))


def test_bad_input_gets_one_message_and_leaves_nothing(tmp_path):
    (tmp_path / "wide.py").write_text("def make(rank, size): return (lambda x: x - 1), [0.0] * 2_000_000\n")
    commands = {
        "absent.svm": "--data absent.svm",
        "10 nodes": "--topology paper-d036",
        "--alpha must be above 0": "--method dpdm --alpha -1",
        "H would take": "--problem wide:make --method dpdm --memory 100000",
        "no 'absent'": "--problem wide:absent",
        "cannot read --reference": "--dim 12 --reference wide.py",
        "cannot write to --out": "--out wide.py/run",
    }
    for cause, result in batch(3, tmp_path, **commands).items():
        assert_refused(result, cause)
    assert not list(tmp_path.glob("runs/*"))


def request(*flags, size=10):
    with spelling(as_flag):
        parsed = parse(main._parse("solve", solve, list(map(str, flags))), size)
        return parsed.job.problem, parsed.methods[0].build()


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ([], "dpdm"),
        (["--out", "x", "--tol", "1e-6"], "dpdm"),
        (["--dim", 50], "dpdm-edge"),
        (["--data", "f"], "dpdm-edge"),
        (["--data", "f", "--memory", 5], "dpdm-edge"),
        (["--data", "f", "--preset", "a9a"], "dpdm"),
        (["--data", "f", "--alpha", 2], "dpdm"),
        (["--inner-steps", 3], "gdpdm"),
        (["--freeze-ratio", 0.3], "gdpdm+"),
    ],
)
def test_auto_is_the_papers_method_where_it_has_steps(flags, name):
    assert request(*flags)[1].name == name


def test_explicit_flags_win_over_a_preset():
    problem, method = request("--data", "f", "--preset", "w8a", "--method", "gdpdm+", "--alpha", 1)
    assert (method.alpha, method.theta, method.beta, method.freeze_ratio) == (1, 0.16, 0.45, 0.6)
    assert problem.loss_scale_in_force == "node-mean"
    assert request("--data", "f", "--preset", "w8a", "--loss-scale", "sum")[0].loss_scale_in_force == "sum"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--tol", "nan"], "--tol"),
        (["--dim", 0], "--dim"),
        (["--problem", "ridge"], "needs --data"),
        (["--problem", "lasso"], "unknown --problem"),
        (["--reg", 2], "--reg does not apply"),
        (["--preset", "a9a"], "--data"),
        (["--resume"], "--out"),
        (["--repeat", 3, "--checkpoint-every", 5, "--out", "x"], "--repeat"),
        (["--emulate-latency", "soon"], "20ms"),
        (["--method", "gt", "--theta", 1], "--theta does not apply to gt"),
    ],
)
def test_flags_that_make_no_sense_are_refused(flags, cause):
    with pytest.raises(InputError, match=cause):
        request(*flags)


def test_a_reference_file_a_warm_start_and_no_reference(tmp_path):
    first, second = "--reference none --out a", "--reference a/solution.npy --x0 a --out b"
    done = batch(2, tmp_path, a=f"--dim 12 --cond 10 {first}", b=f"--dim 12 --cond 10 {second}")
    assert (done["a"].code, done["b"].code) == (0, 0) and summary(tmp_path / "a")["relative_error"] is None
    assert {row["relative_error"] for row in history(tmp_path / "a")} == {""}
    assert summary(tmp_path / "b")["iterations"] == 0


def test_repeats_a_trace_and_emulated_links(tmp_path):
    flags = ("--repeat", 3, "--trace", "--emulate-latency", "2ms", "--emulate-bandwidth", "96kB/s")
    done = dpdm(2, *SMALL, "--method", "gt", "--tol", 0, "--max-iter", 5, *flags, "--out", tmp_path)
    assert done.returncode == 0 and "emulated" in done.stdout and "medians of 3" in done.stdout
    repeats = summary(tmp_path)["timing"]["repeats"]
    assert repeats["count"] == 3 and repeats["communication"]["min"] >= 10 * (2e-3 + 1e-3)
    events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    for rank in summary(tmp_path)["ranks"]:
        rounds = [e["dur"] for e in events if e["pid"] == rank["rank"] and e.get("cat") == "communication"]
        assert len(rounds) == 10
        assert sum(rounds) / 1e6 == pytest.approx(rank["seconds"]["communication"], rel=1e-4)


def test_blas_threads_are_a_ranks_share_unless_the_user_set_them(tmp_path):
    (tmp_path / "threads.py").write_text(
        "from threadpoolctl import threadpool_info\n"
        "def make(rank, size):\n"
        "    return (lambda x: x - max(pool['num_threads'] for pool in threadpool_info())), [0.0]\n"
    )
    unset = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "")
    for name, env in (("share", unset), ("user", unset | {"OPENBLAS_NUM_THREADS": "2"})):
        dpdm(3, "--problem", "threads:make", "--tol", 1e-3, "--out", name, cwd=tmp_path, env=env)
        cores = summary(tmp_path / name)["hosts"][0]["cores"]
        expected = max(1, cores // 3) if name == "share" else min(2, cores)
        assert round(np.load(tmp_path / name / "solution.npy")[0]) == expected


def test_importing_the_package_starts_neither_mpi_nor_numpy():
    code = "import sys, dpdm_mpi; assert 'numpy' not in sys.modules\n"
    code += "dpdm_mpi.solve; print('mpi4py.MPI' in sys.modules)"
    assert python(None, "-c", code).stdout == "False\n"


def test_the_command_loads_numpys_test_tools_only_if_they_are_used(tmp_path):
    code = f"""import sys
from dpdm_mpi.cli.main import main
assert main(["--dim", "3", "--out", {str(tmp_path)!r}]) == 0
assert "numpy.testing._private" not in sys.modules and "numpy.f2py.rules" not in sys.modules
from numpy.testing import assert_equal
assert_equal(1, 1)"""
    done = python(None, "-c", code)
    assert done.returncode == 0, done.stderr


def test_data_that_is_not_read_gets_one_warning(tmp_path):
    for rank in range(3):
        (tmp_path / f"site{rank}.svm").write_text("1 1:1\n-1 1:2\n")
    done = dpdm(2, "--data", "first.svm", "--data=site{rank}.svm", "--out", "run", cwd=tmp_path)
    assert done.returncode == 0 and done.stderr.count("only the last --data is read") == 1
    (stored,) = summary(tmp_path / "run")["warnings"]
    assert "site2.svm" in stored and done.stderr.count(stored) == 1


def test_help_is_printed_once():
    done = dpdm(2, "--help-all")
    assert done.returncode == 0 and done.stdout.count("usage:") == 1 and "--freeze-ratio" in done.stdout


@pytest.mark.parametrize(("name", "answer"), [("objective", "x = [ 3."), ("method", "x = [1. 1. 1.]")])
def test_examples_run_as_scripts(name, answer):
    done = python(3, ROOT / f"examples/custom_{name}.py")
    assert done.returncode == 0 and answer in done.stdout


def test_examples_plug_into_the_command(tmp_path):
    problem = ("--problem", f"{ROOT}/examples/custom_objective.py:make_problem")
    method = ("--method", f"{ROOT}/examples/custom_method.py:MomentumTracking", "--momentum", 0.2)
    assert dpdm(3, *problem, *method, "--out", tmp_path).returncode == 0
    assert summary(tmp_path)["settings"]["method"]["momentum"] == 0.2
    np.testing.assert_allclose(np.load(tmp_path / "solution.npy"), [3, -2, 0.5, 0, 1], atol=0.05)


def test_the_readmes_data_command_works_as_typed(tmp_path):
    (typed,) = re.findall(
        r"^mpiexec -n (\d+) dpdm (--data examples/[^#\n]*)", (ROOT / "README.md").read_text(), re.M
    )
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    done = dpdm(int(typed[0]), *typed[1].split(), cwd=tmp_path)
    assert done.returncode == 0 and summary(tmp_path / "runs/fit")["scores"]["train"]["accuracy"] > 0.7


def test_the_python_example_has_the_commands_bits(tmp_path):
    done = python(3, ROOT / "examples/from_python.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    flags = f"--data {ROOT}/examples/train.svm --intercept --topology ring"
    batch(
        3,
        tmp_path,
        solve=f"{flags} --reference none --out a",
        both=f"compare {flags} --tol 1e-8 --methods dpdm-edge,nids --out b",
    )
    assert summary(tmp_path / "runs/example")["resumed_from"] == 4
    assert bits(tmp_path / "runs/example") == bits(tmp_path / "a")
    for row in csv_rows(tmp_path / "b/comparison.csv"):
        assert (
            f"{row['method']}: converged, {float(row['rounds']):.0f} rounds, {row['bytes_sent']} bytes"
            in done.stdout
        )
