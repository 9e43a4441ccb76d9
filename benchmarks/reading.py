"""How fast and how lean the data readers are, as ratios within one run.

python benchmarks/reading.py DATA_FOLDER [--ranks 10] [--repeats 5] [--megabytes 200] [--large-only]

Times are CPU times, the best of the repeats. Memory is the peak that tracemalloc sees while a rank reads.
"""

import argparse
import bz2
import json
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.load import load
from dpdm_mpi.data.roles import TWO_CLASSES
from dpdm_mpi.data.schema import Shard
from dpdm_mpi.data.spec import PARTITIONS, DataSpec

SETS = ("mushrooms", "a9a", "w8a", "ijcnn1", "news20_10v10")


def best_times(repeats: int, *jobs: Callable[[], object]) -> list[float]:
    """The jobs take turns, so that a busy moment slows them alike."""
    times = np.empty((repeats, len(jobs)))
    for repeat, k in np.ndindex(times.shape):
        began = time.process_time()
        jobs[k]()
        times[repeat, k] = time.process_time() - began
    return times.min(axis=0).tolist()


def read(path: Path, label: str | None = None) -> Shard:
    return load(DataSpec(str(path), label=label), Collectives(), TWO_CLASSES)


def against_scikit_learn(folder: Path, scratch: Path, repeats: int) -> None:
    from sklearn.datasets import load_svmlight_file  # type: ignore[import-untyped]

    print(f"One rank\n{'file':22}{'ours, s':>9}{'scikit-learn, s':>17}{'ratio':>7}  same matrix")
    for name in SETS:
        packed, plain = folder / f"{name}.bz2", scratch / name
        plain.write_bytes(bz2.decompress(packed.read_bytes()))
        for path in (packed, plain):
            ours, theirs = best_times(repeats, partial(read, path), partial(load_svmlight_file, path))
            same = (read(path).features != load_svmlight_file(path)[0]).nnz == 0
            print(f"{path.name:22}{ours:9.3f}{theirs:17.3f}{ours / theirs:7.2f}  {'yes' if same else 'NO'}")


def growth(folder: Path, scratch: Path, repeats: int) -> None:
    (scratch / "a9a-10x").write_bytes((scratch / "a9a").read_bytes() * 10)
    header, body = (folder / "mushrooms.csv").read_bytes().split(b"\n", 1)
    (scratch / "mushrooms-10x.csv").write_bytes(b"\n".join([header, *[body] * 10]))
    print(f"\nTen times the rows, one rank\n{'file':22}{'1x, s':>9}{'10x, s':>9}{'ratio':>7}")
    for small, large, label in (
        (scratch / "a9a", scratch / "a9a-10x", None),
        (folder / "mushrooms.csv", scratch / "mushrooms-10x.csv", "class"),
    ):
        once, tenfold = best_times(repeats, partial(read, small, label), partial(read, large, label))
        print(f"{small.name:22}{once:9.3f}{tenfold:9.3f}{tenfold / once:7.1f}")


def launched(ranks: int, *args: str) -> Any:
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__, *args]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=900).stdout)


def large_files(folder: Path, scratch: Path, megabytes: int) -> None:
    rng = np.random.default_rng(0)
    numbers = "".join(
        ",".join([*(f"{value:.6g}" for value in row), f"{row[0] > 0:d}\n"])
        for row in rng.normal(size=(9999, 30))
    )
    header, mushrooms = (folder / "mushrooms.csv").read_bytes().split(b"\n", 1)
    contents = {
        "a9a.svm": (b"", bz2.decompress((folder / "a9a.bz2").read_bytes())),
        "numbers.csv": (",".join([*(f"x{k}" for k in range(30)), "class\n"]).encode(), numbers.encode()),
        "mushrooms.csv": (header + b"\n", mushrooms.rstrip() + b"\n"),
    }
    print(
        f"\nFiles of {megabytes} MB in contiguous blocks: CPU time of all ranks, and the most that one reads"
    )
    print(f"{'file':15}{'1 rank, s':>10}{'8 ranks, s':>12}{'ratio':>7}{'read, MB':>10}{'of its share':>14}")
    for name, (head, body) in contents.items():
        path = scratch / name
        size = path.write_bytes(head + body * round(megabytes * 1e6 / len(body)))
        (alone, _), (together, most) = (launched(ranks, "--blocks", str(path)) for ranks in (1, 8))
        times = f"{alone:10.2f}{together:12.2f}{together / alone:7.2f}"
        print(f"{name:15}{times}{most / 1e6:10.1f}{most * 8 / size:14.2f}", flush=True)
        path.unlink()


def measure_blocks(path: str) -> None:
    """Runs on each rank. Linux counts the bytes that a process reads."""
    from mpi4py import MPI

    def bytes_read() -> int:
        return int(Path("/proc/self/io").read_text().split()[1])

    spec = DataSpec(path, "contiguous", "class" if path.endswith(".csv") else None)
    with Collectives(MPI.COMM_WORLD) as world:
        before = bytes_read()
        (cpu,) = best_times(1, partial(load, spec, world, TWO_CLASSES))
        times, sizes = zip(*world.allgather((cpu, bytes_read() - before)), strict=True)
        if world.rank == 0:
            print(json.dumps([sum(times), max(sizes)]))


def per_rank(folder: Path, scratch: Path, ranks: int) -> None:
    print(f"\nThe largest figure of any rank\n{'file':10}{'ranks':>6}  {'partition':13}", end="")
    print(f"{'CPU, s':>8}{'share, MB':>11}{'peak, MB':>10}{'peak/share':>12}")
    files = [str(folder / "a9a.bz2"), str(scratch / "a9a-10x")]
    for count in sorted({1, ranks}):
        for name, partition, cpu, share, peak in launched(count, "--measure", *files):
            print(
                f"{name:10}{count:6}  {partition:13}{cpu:8.3f}{share:11.1f}{peak:10.1f}{peak / share:12.2f}"
            )
    print(
        "CPU includes what MPI spends waiting for other ranks, which is much when they outnumber the cores."
    )


def measure(paths: list[str]) -> None:
    """Runs on each rank."""
    from mpi4py import MPI

    rows = []
    with Collectives(MPI.COMM_WORLD) as world:
        for path in paths:
            for partition in PARTITIONS:
                job = partial(load, DataSpec(path, partition), world, TWO_CLASSES)
                (cpu,) = best_times(1, job)
                tracemalloc.start()  # In a second reading, because tracing slows it down.
                shard = job()
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                X = sp.csr_array(shard.features)
                share = sum(part.nbytes for part in (X.data, X.indices, X.indptr, shard.targets))
                largest = np.max(world.allgather((cpu, share / 1e6, peak / 1e6)), axis=0)
                rows.append([Path(path).name, partition, *largest.tolist()])
        if world.rank == 0:
            print(json.dumps(rows))


def main() -> None:
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2:])
        return
    if sys.argv[1:2] == ["--blocks"]:
        measure_blocks(sys.argv[2])
        return
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help=f"holds mushrooms.csv and, as .bz2, {', '.join(SETS)}")
    parser.add_argument("--ranks", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--megabytes", type=int, default=200)
    parser.add_argument("--large-only", action="store_true")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if not args.large_only:
            against_scikit_learn(args.folder, Path(scratch), args.repeats)
            growth(args.folder, Path(scratch), args.repeats)
            per_rank(args.folder, Path(scratch), args.ranks)
        large_files(args.folder, Path(scratch), args.megabytes)


if __name__ == "__main__":
    main()
