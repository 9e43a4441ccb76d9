"""Every speed and memory target, side by side.

    python benchmarks/run.py DATA_FOLDER [SECTION...] [--release REVISION_OR_FOLDER]

The sections `floor` and `release` measure all ratios that have a target. `release` compares whole commands
with those of a git revision or another checkout, by default 6381295. DATA_FOLDER holds a9a.bz2. Leave the
machine otherwise idle. `floor` takes 4 GB, and `peers` needs the `test` extra and `pip install disropt`.
"""

import argparse
import bz2
import compileall
import json
import subprocess
import sys
import tempfile
from functools import partial, update_wrapper
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
from launching import HERE, python, run_sections, solve, solves, table

from dpdm_mpi.graphs.spec import default_source

IMPORTS = "import numpy, scipy.sparse, scipy.linalg; from mpi4py import MPI"
FIXED = ("--tol", 0, "--max-iter")


def a9a(data: Path) -> tuple[object, ...]:
    return "--data", data / "a9a.bz2", "--preset", "a9a"


def race(ranks: int, file: Path, *methods: str) -> list[dict[str, Any]]:
    """Each method's middle run of seven, by the whole of `solve`: set-up, the stopping test and the result.

    Only reading the file is left out, as it is for the peers. Like them, it is given no z*.
    """
    options = {"data": file, "preset": "a9a", "exchange": "persistent", "reference": "none"}
    options["topology"] = default_source(ranks)
    runs = solves(ranks, [options | {"method": method} for method in methods for _ in range(7)])
    return [sorted(runs[k : k + 7], key=lambda run: run["call_seconds"])[3] for k in range(0, len(runs), 7)]


def floor(data: Path) -> None:
    rows = [
        [
            *(r["name"], round(r["iterations"]), round(r["bare_us"]), r["ratio"], r["target"] or ""),
            *(f"{r['monitor']:.1%}", f"{r['unaccounted']:.2%}"),
        ]
        for r in json.loads(python(2, HERE / "floor.py", data / "a9a.bz2")[0])
    ]
    header = ["problem", "iterations", "bare, µs each", "ours / bare", "target", "monitor", "unaccounted"]
    table("A DPDM iteration on 2 ranks", header, rows)


def checkout_of(source: str, scratch: Path) -> Path:
    """`source` itself if it is a folder, and otherwise that git revision, unpacked in `scratch`."""
    if Path(source).is_dir():
        return Path(source).resolve()
    archive = subprocess.run(["git", "archive", source], cwd=HERE.parent, stdout=subprocess.PIPE, check=True)
    subprocess.run(["tar", "-x", "-C", scratch], input=archive.stdout, check=True)
    return scratch


def whole_command(checkout: Path, flags: tuple[object, ...], bytecode: Path) -> tuple[float, float]:
    """The seconds on 2 ranks, and a rank's peak MB. Bytecode is cached, as it is in an installed package."""
    env = {"PYTHONPATH": str(checkout), "PYTHONPYCACHEPREFIX": str(bytecode), "PYTHONDONTWRITEBYTECODE": ""}
    run = solve(2, *flags, cwd=checkout, env=env)
    return run["command_seconds"], run["memory"]["peak_bytes"] / 1e6


def release(data: Path, source: str) -> None:
    commands = {
        "no flags": (),
        "a9a with its preset": a9a(data.resolve()),
        "a9a": ("--data", data.resolve() / "a9a.bz2"),
        "examples/train.svm": ("--data", HERE.parent / "examples/train.svm"),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        checkouts, bytecode = (checkout_of(source, Path(folder)), HERE.parent), Path(folder, "bytecode")
        for name, flags in commands.items():
            pairs = [[whole_command(each, flags, bytecode) for each in checkouts] for _ in range(8)]
            theirs, ours = np.array(pairs[1:]).transpose(1, 0, 2)  # The first pair has filled the caches.
            seconds, peak = np.median(theirs, axis=0).tolist()
            time_ratio, peak_ratio = np.median(ours / theirs, axis=0).tolist()
            rows.append([name, seconds, time_ratio, round(peak), peak_ratio])
    header = ["command", "its seconds", "ours / its (target 1.0)", "its peak MB", "ours / its (target 1.1)"]
    table(f"Whole commands on 2 ranks, against {source}", header, rows)


def scikit_learn(path: Path, z: np.ndarray) -> list[list[object]]:
    """The node-mean problem of 2 ranks, by way of sample weights, on one core."""
    from sklearn.datasets import load_svmlight_file
    from sklearn.linear_model import LogisticRegression
    from threadpoolctl import threadpool_limits

    X, y = load_svmlight_file(path)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    owner, rows = np.arange(len(y)) % 2, []
    for solver in ("lbfgs", "newton-cg", "newton-cholesky"):
        model, times = LogisticRegression(C=0.5, fit_intercept=False, solver=solver, tol=1e-11), []
        for _ in range(5):
            with threadpool_limits(1):
                began = perf_counter()
                model.fit(X, y, sample_weight=1 / np.bincount(owner)[owner])
                times.append(perf_counter() - began)
        error = np.linalg.norm(model.coef_[0] - z) / (np.linalg.norm(z) + 1)
        rows.append(
            [f"scikit-learn {solver}, one process", int(model.n_iter_[0]), float(error), median(times)]
        )
    return rows


def peers(data: Path) -> None:
    def disropt(ranks: int, file: Path, iterations: int) -> dict[str, float]:
        return json.loads(python(ranks, HERE / "peer.py", file, iterations, 0.06)[0])

    rows, whole = [], data / "a9a.bz2"
    with tempfile.TemporaryDirectory() as folder:
        fifth = Path(folder, "a9a-fifth")
        fifth.write_bytes(b"".join(bz2.decompress(whole.read_bytes()).splitlines(keepends=True)[:6512]))
        for ranks, file, share in ((2, fifth, 3256), (2, whole, 16280)):
            (ours,) = race(ranks, file, "gt")
            theirs = disropt(ranks, file, ours["iterations"])
            assert theirs["relative_error"] < 1e-9, "DISROPT solved another problem"
            seconds, gradients = ours["call_seconds"], ours["seconds"]["compute"]
            rows.append([ranks, share, theirs["seconds"], seconds, gradients, theirs["seconds"] / seconds])
        header = ["ranks", "rows a rank", "DISROPT, s", "ours, s", "our compute, s", "times faster"]
        table("Gradient tracking on a9a to 1e-10", header, rows)

        results = [
            ["DISROPT gradient tracking", ours["iterations"], theirs["relative_error"], theirs["seconds"]]
        ]
        for run in race(2, whole, "nids", "dpdm", "dpdm-edge", "central-lbfgs", "central-newton"):
            results.append([run["method"], run["iterations"], run["estimated_error"], run["call_seconds"]])
        python(2, "-m", "dpdm_mpi", *a9a(data), "--tol", 1e-14, "--out", Path(folder, "z"))
        results += scikit_learn(whole, np.load(Path(folder, "z", "solution.npy")))
    rows = [[*row, theirs["seconds"] / row[-1]] for row in results]
    table("a9a, node-mean, 2 ranks", ["solver", "iterations", "error", "seconds", "times sooner"], rows)


def startup(data: Path) -> None:
    compileall.compile_dir(HERE.parent / "dpdm_mpi", quiet=1)  # As pip does for a wheel, and did for numpy.
    pairs = [(python(10, "-c", IMPORTS)[1], solve(10, *a9a(data))["command_seconds"]) for _ in range(7)]
    row = [*map(median, zip(*pairs, strict=True)), median(whole / bare for bare, whole in pairs)]
    table("The whole a9a command on 10 ranks", ["imports only, s", "whole command, s", "ratio"], [row])


def scaling(data: Path) -> None:
    def interpreter(*flags: object) -> int:
        return solve(2, *flags, "--method", "dpdm", *FIXED, 100)["memory"]["peak_bytes"]

    text, rows = bz2.decompress((data / "a9a.bz2").read_bytes()), []
    # CSR: 12 bytes an entry; a row pointer and a target a row. And H.
    a9a_bytes = (12 * text.count(b":") + 12 * text.count(b"\n")) / 2
    with tempfile.TemporaryDirectory() as folder:
        files = {times: Path(folder, f"a9a-{times}") for times in (0, 1, 10)}
        for times, file in files.items():
            file.write_bytes(text * times or b"1 1:1\n-1 2:1\n")
        with_data, without = interpreter("--data", files[0]), interpreter("--dim", 2)
        cases = [
            (name, with_data, ("--data", files[times], "--preset", "a9a"), k, times * a9a_bytes + 8 * 123**2)
            for name, times, k in (
                *(("a9a", 1, k) for k in (100, 5000, 25_000)),
                ("a9a, 10 times the rows", 10, 100),
            )
        ]
        cases += [
            (f"quadratic, p = {p}", without, ("--dim", p, "--method", "dpdm"), k, 8 * p**2 + 16 * p * k)
            for p, k in ((1000, 100), (10_000, 10))
        ]
        for name, base, flags, k, needed in cases:
            run = solve(2, *flags, "--memory", "dense", *FIXED, k)
            used = run["memory"]["peak_bytes"] - base
            rows.append([name, k, 1e3 * run["seconds"]["solve"] / k, needed / 1e6, used / 1e6, used / needed])
    header = ["problem", "iterations", "ms an iteration", "data and matrices, MB", "peak above, MB", "ratio"]
    table(f"DPDM on 2 ranks; on a two-row file a rank takes {with_data / 1e6:.0f} MB", header, rows)


def rings(data: Path) -> None:
    rows = []
    for ranks in (4, 16, 64):
        run = solve(ranks, "--dim", 100, "--preset", "quadratic", "--topology", "ring", *FIXED, 20)
        sent = [rank["bytes_sent"] for rank in run["ranks"]]
        rows.append([ranks, min(sent), max(sent)])
    table("Bytes that a rank sends in 20 DPDM iterations at p = 100", ["ring of", "least", "most"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--release", default="6381295")
    known, sys.argv[1:] = parser.parse_known_args()
    against = update_wrapper(partial(release, source=known.release), release)
    run_sections(__doc__, floor, against, peers, startup, scaling, rings)
