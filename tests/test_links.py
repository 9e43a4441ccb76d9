"""Compressed messages, failing links and files of links, with all nodes in this process."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from one_process import run
from problems import Quadratics

from dpdm_mpi import InputError
from dpdm_mpi.comm.compression import WIDTHS, pack, packed_size, unpack
from dpdm_mpi.comm.exchange import RoundCounter
from dpdm_mpi.emulation.link import Link
from dpdm_mpi.emulation.link_files import LinkFile, costs_text
from dpdm_mpi.emulation.network import Network
from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.job.job import require_suited
from dpdm_mpi.methods.registry import make_method
from dpdm_mpi.problems.custom import Custom
from dpdm_mpi.studies.critical_path import critical_path

RING = build_topology("ring", 4)


@pytest.mark.parametrize("bits", WIDTHS)
@pytest.mark.parametrize("count", [1, 31, 32, 65])
def test_packing_keeps_each_block_to_its_own_precision(bits, count):
    sizes = np.repeat([1e-200, 0, 1e200], 32)[:count]
    values = sizes * np.random.default_rng(0).uniform(-1, 1, count)
    message = pack(values, bits)
    assert len(message) == packed_size(count, bits) <= count * bits / 8 + 2.5 * math.ceil(count / 32)
    assert (np.abs(unpack(b"?" + message, count, bits, 1) - values) <= 1.2 * sizes / 2**bits).all()


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_divergence_shows_through_packing(value):
    with np.errstate(invalid="ignore"):
        assert not np.isfinite(unpack(pack(np.array([1.0, value]), 8), 2, 8)).any()


def solved(name, settings=(), p=6, cond=4.0, **network):
    """Iterations and bytes to 1e-10."""
    problem, errors = Quadratics(4, p, cond), []

    def done(states):
        errors.append(max(problem.error(state.x) for state in states))
        return errors[-1] < 1e-10 or len(errors) == 1500

    objectives = [Custom(problem.gradient(rank), p) for rank in range(4)]
    nbytes = run(make_method(name, dict(settings)), objectives, RING, done, **network)
    assert errors[-1] < 1e-10
    return len(errors), nbytes


@pytest.mark.parametrize(
    ("name", "settings", "cond"),
    [("dpdm", {"fuse_scalars": True}, 2), ("dpdm-edge", {}, 1e4), ("dpdm-edge", {"memory": 5}, 30)],
)
def test_eight_bits_take_a_sixth_of_the_bytes_and_hardly_more_iterations(name, settings, cond):
    (k, nbytes), (packed_k, packed) = (solved(name, settings, 40, cond, wire_bits=b) for b in (64, 8))
    assert packed_k <= 1.1 * k and 6 * packed <= nbytes


@pytest.mark.parametrize("name", ["gdpdm+", "nids", "esom", "admm", "sonata", "opapc"])
def test_other_methods_reach_the_minimiser_on_four_bits(name):
    assert solved(name, wire_bits=4)[1] < solved(name)[1] / 2


@pytest.mark.parametrize(
    ("name", "settings"), [("dpdm", {}), ("dpdm-edge", {}), ("dpdm-edge", {"memory": 2}), ("admm", {})]
)
def test_failing_links_cost_iterations_but_not_accuracy(name, settings):
    assert solved(name, settings, link_loss=0.3, wire_bits=16)[0] < 2 * solved(name, settings)[0]


@pytest.mark.parametrize("memory", [0, 2])
def test_links_may_take_turns_and_one_may_never_be_up(tmp_path, memory):
    (tmp_path / "turns").write_text("0-1 2-3\nnone\n2-1  # one alone\nnone\nnone\n")
    by_file = solved("dpdm-edge", {"memory": memory}, link_schedule=tmp_path / "turns")
    turns = [[(0, 1), (2, 3)], [], [(1, 2)], [], []]
    assert by_file == solved("dpdm-edge", {"memory": memory}, link_schedule=lambda k: turns[k % 5])
    conditions = Network(link_schedule=tmp_path / "turns").on(RING)
    assert conditions.usable.levels == (0, 1, 2, 3) and conditions.usable.neighbors(0)[0] == [1]
    assert len(conditions.usable.edge_weights) == 3 and sorted(conditions.uptime) == [0, 0.2, 0.2, 0.2]


def test_both_ends_see_a_link_fail_as_often_as_asked():
    conditions = Network(link_loss=0.3, link_seed=5).on(RING)
    ends = [conditions.outages.among(RING.edges_of(rank)) for rank in (0, 3)]
    first, second = (np.array([up(k) for k in range(2000)]) for up in ends)
    assert (first[:, 1] == second[:, 0]).all() and (first[:, 0] != first[:, 1]).any()
    assert first.mean() == pytest.approx(0.7, abs=0.03)


def test_a_file_of_links_takes_units_and_reads_back(tmp_path):
    path, default = tmp_path / "links", Link(0.5, 7.0)
    path.write_text("\ufefffrom,to,latency,bandwidth\r\n1,0,20 ms,8Mbit\r\n2 3 1e-3  # near\r\n")
    links = LinkFile.read(path).costs(RING, default)
    assert links == [Link(0.02, 1e6), default, default, Link(1e-3, 7.0)]
    path.write_text(costs_text(RING, [*links[:3], Link()]))
    assert LinkFile.read(path).costs(RING, default) == [*links[:3], Link()]


@pytest.mark.parametrize(
    ("setting", "content", "words"),
    [
        ("links", "0 1 5ms\n0 2 5ms", "line 2: the graph has no edge between ranks 0 and 2"),
        ("links", "0 1 5ms\n1 0 6ms", "line 1 gives this link another cost"),
        ("links", "0 1 -5ms", "line 1: expected a time"),
        ("links", "0 1 0,5", "line 1: expected a time"),
        ("links", "0,1,,1e6", "line 1: expected a time"),
        ("links", "i j bandwidth latency\n0 1 1e6 1", "line 1: expected two ranks"),
        ("links", "0 1", "line 1: expected two ranks"),
        ("links", "# nothing", "names no link"),
        ("link_schedule", "0-1\n2-3", "never links rank"),
        ("link_schedule", "all\n0 1", "line 2: expected the links that are up"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, setting, content, words):
    (tmp_path / "file").write_text(content)
    with pytest.raises(InputError, match=words):
        Network(**{setting: tmp_path / "file"}).on(RING)


@pytest.mark.parametrize(
    ("name", "network"),
    [("pdqn", {"link_loss": 0.1}), ("sonata", {"link_loss": 0.1}), ("central-lbfgs", {"wire_bits": 32})],
)
def test_a_method_that_cannot_stand_the_network_is_refused_by_name(name, network):
    with pytest.raises(InputError, match=f"{next(iter(network))} cannot go with {name}"):
        require_suited(make_method(name, {}), Network(**network))


def test_the_slowest_edge_sets_the_pace():
    summary = SimpleNamespace(
        graph=SimpleNamespace(**RING.record()),
        communication=SimpleNamespace(by_kind={"x": RoundCounter("vector", 100, rounds=10)}),
        ranks=[SimpleNamespace(seconds=SimpleNamespace(compute=compute)) for compute in (1, 2, 4, 1)],
        total=None,
    )
    path = critical_path(summary, [Link(0.1), Link(0.1), Link(1, 50), Link(2)], Link())
    assert (RING.edges[path.edge].tolist(), path.method_seconds, path.branch) == ([1, 2], 33, [2, 1, 0])
