"""DISROPT's gradient tracking on our gradient, graph and weights. Prints its seconds and its error.

    mpiexec -n N python benchmarks/peer.py A9A_FILE ITERATIONS STEP

DISROPT is GPL, and is needed by this benchmark only: `pip install disropt`.
"""

import json
import sys
from time import perf_counter

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import GradientTracking
from disropt.functions import AbstractFunction
from disropt.problems import Problem
from mpi4py import MPI

from dpdm_mpi.central.reference import find_reference
from dpdm_mpi.central.variables import Variables
from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.graphs.spec import default_source
from dpdm_mpi.problems.build import build_problem
from dpdm_mpi.problems.objective import Objective
from dpdm_mpi.problems.spec import ProblemSpec


class OurGradient(AbstractFunction):
    """DISROPT's own logistic expression is far slower, which would make the race meaningless."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.input_shape, self.output_shape = (objective.dim, 1), (1, 1)
        self.differentiable, self.affine, self.quadratic = True, False, False

    def subgradient(self, x: np.ndarray, **_: object) -> np.ndarray:
        return self.objective.gradient(x[:, 0])[:, None]


def main(path: str, iterations: int, step: float) -> None:
    world = Collectives(MPI.COMM_WORLD)
    spec = ProblemSpec("logistic", data=DataSpec(path), loss_scale="node-mean")
    problem = build_problem(spec, world, sys.maxsize)
    graph = build_topology(default_source(world.size), world.size)
    z = find_reference("compute", problem, Variables(problem, graph, world, sys.maxsize), world).z
    neighbors, _ = graph.neighbors(world.rank)
    agent = Agent(
        in_neighbors=neighbors, out_neighbors=neighbors, in_weights=graph.matrix()[world.rank].tolist()
    )
    agent.set_problem(Problem(OurGradient(problem.objective)))
    times = []
    for _ in range(3):
        algorithm = GradientTracking(agent, np.zeros((len(z), 1)), enable_log=False)
        world.flush()
        began = perf_counter()
        algorithm.run(iterations=iterations, stepsize=step)
        times.append(float(world.sum([perf_counter() - began])[0]) / world.size)
    error = (
        world.sum([np.linalg.norm(algorithm.get_result()[:, 0] - z)])[0]
        / world.size
        / (np.linalg.norm(z) + 1)
    )
    if world.rank == 0:
        print(json.dumps({"seconds": sorted(times)[1], "relative_error": error}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
