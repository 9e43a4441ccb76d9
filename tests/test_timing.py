"""The split of waiting from transfer, and the model that `calibrate` fits."""

import json
import math
from types import SimpleNamespace

import numpy as np
import pytest
from support import dpdm

from dpdm_mpi.comm.exchange import RoundCounter
from dpdm_mpi.comm.waiting import waiting_times
from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.link_files import LinkFile
from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.options import duration, rate
from dpdm_mpi.studies.time_model import Rounds, fit, predict, predict_job
from dpdm_mpi.system.watchdog import StallLimit


@pytest.mark.parametrize("offset", [0.0, 12345.678])
def test_waiting_is_found_whatever_the_neighbours_clock_reads(offset):
    """Messages take 1 s. The neighbour is 3 s late, then on time, then 2 s early."""
    own, other = np.array([0.0, 10, 22]), np.array([3.0, 10, 20])
    mine = np.column_stack([own, np.maximum(own, other + 1)])
    theirs = np.column_stack([other, np.maximum(other, own + 1)]) + offset
    found = waiting_times(mine, theirs[None], *np.ones((2, 1, 3), bool))
    np.testing.assert_allclose(found, [3, 0, 0], atol=0.02 if offset else 1e-9)


def test_a_clock_that_drifts_does_not_lengthen_the_transfer():
    """Rounds are 0.3 s apart and take 10 µs, either end may be late, and one clock gains 20 ppm."""
    own, other = 0.3 * np.arange(1000) + 1e-3 * np.random.default_rng(0).random((2, 1000))
    mine = np.column_stack([own, np.maximum(own, other) + 1e-5])
    theirs = np.column_stack([other, mine[:, 1]]) * (1 + 20e-6) + 777
    transfer = mine[:, 1] - own - waiting_times(mine, theirs[None], *np.ones((2, 1, 1000), bool))
    assert transfer.mean() == pytest.approx(1e-5, rel=0.05)


def test_the_fit_recovers_a_link():
    link, sizes = Link(3e-3, 2e6), (8, 512, 8192, 131072)
    found = fit(Rounds(sizes, tuple(map(link.seconds, sizes))))
    assert (found.latency, found.bandwidth) == pytest.approx((3e-3, 2e6))


def test_the_model_adds_rounds_to_the_slowest_compute():
    kinds = {"x": RoundCounter("vector", 100, rounds=10)}
    run = SimpleNamespace(
        graph=SimpleNamespace(**build_topology("ring", 4).record()),
        communication=SimpleNamespace(by_kind=kinds),
        timing=SimpleNamespace(over_ranks={"compute": {"max": 5.0}}),
        seconds=SimpleNamespace(compute=4.0),
    )
    link = Link(1.0, 50.0)
    assert (predict(run, link.seconds).method, predict(run, link.seconds).communication) == (35, 31)
    assert predict(run, link.seconds, build_topology("complete", 5)).method == 55
    kinds["x"].category = "global"
    assert predict(run, link.seconds, build_topology("complete", 16)).method == 125


def test_units():
    assert [duration(text) for text in ("2", "20ms", "10min")] == [2, 0.02, 600]
    assert [rate(text) for text in ("1e3", "8Mbit", "2MB/s")] == [1e3, 1e6, 2e6]


def test_only_the_stall_timeout_may_be_infinite():
    assert StallLimit(math.inf).stall_timeout == 0
    with pytest.raises(ValueError, match="a time such as"):
        duration("inf")


def test_a_job_is_predicted_on_a_network_that_acknowledges_long_messages():
    """A round of 800 bytes takes two latencies there. The job's other hops take one each."""
    kinds = {"x": RoundCounter("vector", 800, rounds=10), "a": RoundCounter("scalar", 8, rounds=5)}
    run = SimpleNamespace(
        communication=SimpleNamespace(by_kind=kinds),
        total=SimpleNamespace(seconds=2.0, hops=19, path_bytes=8040 + 3000),
        timing=SimpleNamespace(over_ranks={"compute": {"max": 1.0}}),
    )
    network = Rounds((8, 512, 2000, 4000), (1.0, 2.0, 2.0, 4.0))
    assert predict_job(run, Link(), network) == pytest.approx(2 + 10 * 2 + 5 + 4 + 3)


def test_calibrate_sees_an_emulated_link_and_predicts_from_it(tmp_path):
    flags = ("--emulate-latency", "3ms", "--max-bytes", 128, "--latency", "1s", "--nodes", 64)
    done = dpdm(2, "calibrate", *flags, "--out", tmp_path)
    assert done.returncode == 0 and "emulated" in done.stdout and "on 64 nodes" in done.stdout
    found = json.loads((tmp_path / "calibration.json").read_text())
    assert min(row["seconds"] for row in found["rounds"]) >= 3e-3
    k = found["run"]["iterations"]
    assert found["predictions"]["yours"]["seconds"] == pytest.approx(4 * k - 2, abs=1)
    assert dpdm(None, "calibrate").returncode == 2


def test_calibrate_writes_each_links_cost_and_predicts_from_it(tmp_path):
    (tmp_path / "real").write_text("1 2 8ms\n")
    flags = ("--topology", "path", "--links", "real", "--write-links", "measured", "--max-bytes", 32)
    done = dpdm(3, "calibrate", *flags, "--nodes", 4, "--out", "here", cwd=tmp_path)
    assert done.returncode == 0 and "the link 1-2 sets the pace" in done.stdout, done.stderr
    slow = LinkFile.read(tmp_path / "measured").costs(build_topology("path", 3), Link())[1]
    assert slow.seconds(32) > 7e-3
    found = json.loads((tmp_path / "here/calibration.json").read_text())
    rounds = found["run"]["vector_rounds"] + found["run"]["scalar_rounds"]
    assert found["unequal"]["real"]["job_seconds"] > found["unequal"]["real"]["seconds"] > 8e-3 * rounds
