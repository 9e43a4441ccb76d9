"""A trace reaches rank 0 a timeline at a time, after the result."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import dpdm_mpi
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.comm.streaming import stream_to_root
from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.job import run

pytestmark = pytest.mark.mpi
SIZE = 1 << 18


@pytest.mark.parametrize("graph", ["path", "star"])
def test_no_rank_holds_more_than_a_few_values(comm, graph):
    found, own = [], np.full(SIZE, comm.rank, np.uint8)
    with Collectives(comm, build_topology(graph, comm.size), along_edges=True) as world:
        tracemalloc.start()
        stream_to_root(world, own, lambda values: found.extend(int(value[-1]) for value in values))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert found == ([] if comm.rank else list(range(comm.size)))
    assert peak < 6 * SIZE


@pytest.mark.parametrize("neighbors_only", [False, True])
def test_the_result_is_on_disk_before_the_trace_is_gathered(comm, tmp_path, monkeypatch, neighbors_only):
    out, stored = Path(comm.bcast(str(tmp_path))) / "run", []

    def watched(*arguments):
        stored.append((out / "summary.json").exists())
        stream_to_root(*arguments)

    monkeypatch.setattr(run, "stream_to_root", watched)
    options = {"out": out, "trace": True, "neighbors_only": neighbors_only}
    dpdm_mpi.solve(lambda x: x - comm.rank, [1.0], comm=comm, tol=0, max_iter=3, **options)
    events = json.loads((out / "trace.json").read_text())["traceEvents"]
    steps = [event for event in events if event["name"] == "iteration"]
    assert stored == [True]
    assert sorted(event["pid"] for event in steps) == sorted(list(range(comm.size)) * 3)
    assert min(event.get("ts", 1) for event in events) == 0
