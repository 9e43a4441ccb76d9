"""A method that is stored and restored before every step, so that state which a checkpoint misses shows."""

import io
from copy import deepcopy

from dpdm_mpi.results.snapshot import read_snapshot, restore, write_snapshot


class AtEveryStep:
    """Comes before the method among a class's bases."""

    def init(self, node):
        state = super().init(node)
        state.template = deepcopy(state)
        return state

    def step(self, node, state):
        file = io.BytesIO()
        write_snapshot(file, {"state": state})
        file.seek(0)
        vars(state).update(vars(restore(deepcopy(state.template), read_snapshot(file)["state"])))
        super().step(node, state)
