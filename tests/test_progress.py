"""Progress: a bar on a real terminal, even under a launcher, and plain lines everywhere else."""

import fcntl
import os
import pty
import re
import select
import shlex
import struct
import subprocess
import sys
import termios
import time
from contextlib import suppress

import pytest
from support import MPIEXEC, OPEN_MPI

from dpdm_mpi.cli import progress
from dpdm_mpi.cli.progress import Forecast, ProgressDisplay
from dpdm_mpi.results.history import Row

WIDTH = 90
PYTHON, LAUNCH = shlex.quote(sys.executable), f"{shlex.quote(str(MPIEXEC))} -n"
PROBE = f"{PYTHON} probe.py"
needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="the launcher is found through /proc")


def on_terminal(command, cwd):
    """What a shell command writes to a pseudo-terminal that is its controlling terminal."""
    master, slave = pty.openpty()
    fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("4H", 24, WIDTH, 0, 0))
    take_terminal = (
        "import fcntl, os, sys, termios; fcntl.ioctl(1, termios.TIOCSCTTY, 0); "
        "os.execvp('sh', ['sh', '-c', sys.argv[1]])"
    )
    process = subprocess.Popen(
        [sys.executable, "-c", take_terminal, command],
        cwd=cwd,
        env={**os.environ, **OPEN_MPI, "TERM": "xterm", "CI": ""},
        stdin=subprocess.DEVNULL,
        stdout=slave,
        stderr=slave,
        start_new_session=True,
    )
    os.close(slave)
    written, deadline = b"", time.monotonic() + 100
    try:
        with suppress(OSError):  # Linux reports the end of a terminal's output as an error.
            while select.select([master], [], [], max(0, deadline - time.monotonic()))[0]:
                if not (chunk := os.read(master, 4096)):
                    break
                written += chunk
        assert process.wait(5) == 0, written
    finally:
        os.close(master)  # The hang-up ends whatever still runs.
        process.kill()
    return written.decode()


def screen(written):
    """The lines that remain on a terminal after this output."""
    lines, row = [""], 0
    for token in re.findall(r"\x1b\[[?\d]*[a-zA-Z]|\n|[^\x1b\r\n]+", written):
        if token == "\n":
            row += 1
            lines += [""] * (row + 1 - len(lines))
        elif token == "\x1b[A":
            row -= 1
        elif token == "\x1b[2K":
            lines[row] = ""
        elif not token.startswith("\x1b"):
            lines[row] = token + lines[row][len(token) :]
    return lines


@needs_proc
def test_only_output_that_reaches_a_terminal_counts_as_one(tmp_path):
    (tmp_path / "probe.py").write_text(
        "import sys\nfrom dpdm_mpi.system.terminal import terminal_width\n"
        "open(sys.argv[1], 'w').write(str(terminal_width()))\n"
    )
    terminals = {
        "alone": f"{PROBE} alone",
        "launched": f"{LAUNCH} 1 {PROBE} launched",
        "wrapped": f"{LAUNCH} 1 sh -c {shlex.quote(f'{PROBE} wrapped; true')}",
    }
    others = {
        "file": f"{PROBE} file > output",
        "log": f"{LAUNCH} 1 {PROBE} log > output",
        "piped": f"{LAUNCH} 1 {PROBE} piped | cat",
        "rank-piped": f"{LAUNCH} 1 sh -c {shlex.quote(f'{PROBE} rank-piped | cat')}",
        "dumb": f"TERM=dumb {LAUNCH} 1 {PROBE} dumb",
        "srun": f"SLURM_STEP_NUM_TASKS=2 {PROBE} srun",
    }
    on_terminal("; ".join((terminals | others).values()), tmp_path)
    found = {name: (tmp_path / name).read_text() for name in terminals | others}
    assert found == dict.fromkeys(terminals, str(WIDTH)) | dict.fromkeys(others, "None")


SLOW_SOLVE = "--dim 6 --method gt --tol 0 --max-iter 300 --emulate-latency 5ms --out run"


@needs_proc
def test_a_solve_under_mpiexec_draws_a_bar_and_leaves_no_trace_of_it(tmp_path):
    written = on_terminal(f"{LAUNCH} 2 {PYTHON} -m dpdm_mpi {SLOW_SOLVE}", tmp_path)
    bars = re.findall(r"gt +\[(#*)-*\] error \S+, about \d+ \w+ left, iteration \d+", written)
    assert len(bars) > 1 and len(bars[0]) < len(bars[-1]), written
    remaining = "\n".join(screen(written))
    assert " left" not in remaining and "\nstatus     ran the 300 iterations" in remaining
    assert remaining.startswith("method ") and "\nreference" not in remaining


@needs_proc
@pytest.mark.slow
def test_a_log_gets_plain_lines_although_the_job_has_a_terminal(tmp_path):
    on_terminal(f"{LAUNCH} 2 {PYTHON} -m dpdm_mpi {SLOW_SOLVE} > log", tmp_path)
    log = (tmp_path / "log").read_bytes().decode()
    assert re.search(r"^progress +iteration \d+, relative error .* left$", log, re.M)
    assert "\x1b" not in log and "\r" not in log


def row(iteration, error):
    return Row(iteration, error, None, 0.0, 0, 0, 0, 0, 1.0)


def test_the_forecast_is_exact_for_linear_convergence_and_respects_the_limit():
    free, limited = Forecast(1e-10, 10_000), Forecast(1e-10, 50)
    for forecast in (free, limited):
        forecast.observe(0.0, row(99, 1e-10))  # A late row of the run before.
        for second in range(5):
            forecast.observe(second, row(10 * second, 10.0**-second))
    assert (free.seconds_left(), free.share_done()) == pytest.approx((6, 0.4))
    assert (limited.seconds_left(), limited.share_done()) == pytest.approx((1, 0.8))


@pytest.fixture
def show(monkeypatch, capsys):
    """Feeds a display one row a second, and returns its bars and its plain lines."""

    def shown(style, errors, runs=1, expected=1):
        clock, notes = iter(range(1000)), []
        monkeypatch.setattr(progress, "perf_counter", lambda: next(clock))
        display = ProgressDisplay(style, notes.append)
        display.expect_runs(expected)
        for _ in range(runs):
            display.begin_run("gt", 1e-10, 100)
            for iteration, error in enumerate(errors):
                display.update(row(iteration, error))
        return capsys.readouterr().out.splitlines(), notes

    return shown


@pytest.mark.parametrize(
    ("style", "has_bars", "has_lines"),
    [("auto", False, True), ("lines", False, True), ("bar", True, False), ("none", False, False)],
)
def test_the_user_can_choose_the_style_and_no_error_breaks_it(show, style, has_bars, has_lines):
    bars, lines = show(style, [1.0, float("inf"), float("nan"), None, 1e300, 0.0, 1e-300])
    assert (bool(bars), bool(lines)) == (has_bars, has_lines)


def test_many_runs_share_one_bar(show):
    bars, _ = show("bar", [1.0, 1e-10], runs=2, expected=4)
    assert "about 5 s left, run 2 of 4" in bars[-1]
    assert abs(bars[-1].count("#") - re.search(r"#(-+)\]", bars[-1])[1].count("-")) <= 1
