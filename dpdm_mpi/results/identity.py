"""A run's identity: the problem, graph and method, which must be unchanged for the run to be resumed."""

import dataclasses
import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.graphs.topology import Topology
from dpdm_mpi.methods.base import Method
from dpdm_mpi.results.files import to_json

# These values are hashes, which would mean nothing to the user. A message uses these words instead.
_HASHED_KEYS = {
    "data": "other data",
    "graph": "another graph",
    "weights": "other mixing weights",
    "x0": "another start point",
    "bounds or prox": "other bounds, or another prox",
    "link_schedule": "another schedule of links",
}
# The hash that stands for a user's function. It depends on rounding, so stored probes replace it.
_HASH_OF_FUNCTION = {"gradient": "data", "prox": "bounds or prox"}
# Release 0.1.0 lacked these settings, so its runs had these values.
_BEFORE_THE_SETTINGS = {
    "l1": 0.0,
    "bounds or prox": None,
    "wire_bits": 64,
    "link_loss": 0.0,
    "link_schedule": None,
}


def run_identity(problem: dict[str, Any], topology: Topology, asked: Method) -> dict[str, Any]:
    """Return the identity as JSON values.

    `asked` is the method before `prepare`. The settings that `prepare` derives are no part of the identity,
    because a resumed run takes them from the checkpoint.
    """
    settings = {f"method.{name}": value for name, value in dataclasses.asdict(asked).items()}
    arrays = {"graph": topology.edges.astype("<i8"), "weights": topology.edge_weights.astype("<f8")}
    graph = {name: hashlib.sha256(array.tobytes()).hexdigest()[:16] for name, array in arrays.items()}
    return to_json({"ranks": topology.size, **problem, **graph, "method": asked.name, **settings})


def _as_typed(value: object) -> object:
    return "given" if value is True else "not given" if value is None or value is False else value


def require_same(
    stored: dict[str, Any], current: dict[str, Any], folder: Path, probed: Iterable[str]
) -> None:
    """Raise InputError at the first difference between a stored identity and the current one.

    Only the stored keys are compared, so that a later release may add a setting. `probed` names the user's
    functions of which the folder holds probes, which the caller must compare.
    """
    replaced = {_HASH_OF_FUNCTION[name] for name in probed}
    lacking = {key: value for key, value in _BEFORE_THE_SETTINGS.items() if key not in stored}
    for key, stored_value in (stored | lacking).items():
        current_value = current.get(key)
        if stored_value == current_value or key in replaced:
            continue
        if key == "ranks":
            difference = f"{stored_value} ranks, and this job has {current_value}"
        elif key in _HASHED_KEYS:
            difference = _HASHED_KEYS[key]
        else:
            setting = spell(key.removeprefix("method."))
            difference = f"{setting} {_as_typed(stored_value)}, which is now {_as_typed(current_value)}"
        raise InputError(f"cannot resume {folder}: it was run with {difference}")
