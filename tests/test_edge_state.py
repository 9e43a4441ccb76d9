"""dpdm-edge's state: it holds all that one step passes to the next, and its sums stay true to their terms."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import pytest
from problems import Quadratics
from resumed import AtEveryStep
from support import ROOT

from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.methods.edge.method import DPDMEdge
from dpdm_mpi.numerics.terms import Separable
from dpdm_mpi.problems.custom import Custom

P = 6
BOX = Separable(np.full(P, 0.1), np.full(P, -0.01), np.full(P, 0.02))


@dataclass(frozen=True)
class ResumedAtEveryStep(AtEveryStep, DPDMEdge):
    pass


@pytest.fixture(params=[(None, {}), (BOX, {}), (BOX, {"link_loss": 0.3, "wire_bits": 8})])
def history(request, monkeypatch):
    """A function that gives the states of three nodes after each of a method's first iterations."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from one_process import run

    term, network = request.param
    problem = Quadratics(3, p=P, cond=1e4)
    objectives = [Custom(problem.gradient(rank), P) for rank in range(3)]

    def history(method):
        found = []

        def done(states):
            found.append(deepcopy(states))
            return len(found) == 20

        run(method, objectives, build_topology("path", 3), done, term, **network)
        return found

    return history


@pytest.mark.parametrize("memory", [0, 2])
def test_resuming_gives_the_same_bits(history, memory):
    straight, resumed = (history(kind(memory=memory))[-1] for kind in (DPDMEdge, ResumedAtEveryStep))
    for one, other in zip(straight, resumed, strict=True):
        np.testing.assert_array_equal([one.x, one.v], [other.x, other.v])


@pytest.mark.parametrize("memory", [0, 2])
def test_the_recurrence_keeps_u_equal_to_its_sum(history, memory):
    states = [state for states in history(DPDMEdge(memory=memory)) for state in states]
    # An outage, or a B that arrives late, makes the next step compute u anew.
    states = [s for s in states if not (s.edges.interrupted or getattr(s.metric, "changed", False))]
    assert len(states) > 20
    for state in states:
        expected = (state.penalties or state.metric).edge_sum(state.edges.relaxed_gaps())
        np.testing.assert_allclose(state.u, expected, atol=1e-10 * np.abs(state.v).max())
