"""Starting jobs and printing tables, for the benchmarks here."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}") or ""
PAPER_SETS = ("mushrooms", "ijcnn1", "w8a", "a9a")
# The peers and bare loops get the thread limit that the solver gives itself.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def python(
    ranks: int,
    *args: object,
    timeout: float = 900,
    cwd: Path | None = None,
    env: dict[str, str] | None = None,
) -> tuple[str, float]:
    """The output of `python ARGS` on this many ranks, and the seconds that the whole command took."""
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, args)]
    began = time.perf_counter()
    done = subprocess.run(
        command,
        cwd=cwd,
        env=os.environ | ONE_THREAD | (env or {}),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout, time.perf_counter() - began


def solve(ranks: int, *flags: object, **launch: Any) -> dict[str, Any]:
    """A run's summary, with the whole command's seconds added as `command_seconds`."""
    with tempfile.TemporaryDirectory() as folder:
        _, seconds = python(ranks, "-m", "dpdm_mpi", *flags, "--out", folder, **launch)
        return json.loads(Path(folder, "summary.json").read_text()) | {"command_seconds": seconds}


def solves(ranks: int, cases: Sequence[dict[str, Any]], timeout: float = 1800) -> list[dict[str, Any]]:
    """The summaries of runs with these keywords, with their first row within tolerance as `at_tolerance`."""
    return json.loads(
        python(ranks, HERE / "many_solves.py", json.dumps(cases, default=str), timeout=timeout)[0]
    )


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |"
        )
    sys.stdout.flush()


def run_sections(usage: str, *sections: Callable[[Path], None]) -> None:
    """The command line `DATA_FOLDER [SECTION...]`; with no names, all run."""
    by_name = {section.__name__: section for section in sections}
    if len(sys.argv) < 2 or not by_name.keys() >= set(sys.argv[2:]):
        sys.exit(f"{usage}\nSections: {', '.join(by_name)}")
    for name in sys.argv[2:] or by_name:
        by_name[name](Path(sys.argv[1]))
