"""Generates graphs by name, such as `ring`, `ring:12`, `grid:2x5` or `random:density=0.36,seed=1`."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.graphs import random_graphs
from dpdm_mpi.graphs.graph import Graph, check_size, from_pairs
from dpdm_mpi.graphs.io.options import parse_options


def _circulant(n: int, offsets: list[int]) -> Graph:
    """Link each rank i to i + offset modulo n, for each of the offsets."""
    return from_pairs(n, [(i, (i + offset) % n) for offset in offsets for i in range(n)])


def _exponential(n: int) -> Graph:
    return _circulant(n, [1 << k for k in range((n - 1).bit_length())])


def _hypercube(n: int) -> Graph:
    if n & (n - 1):
        fix = "`exponential` is alike, for any"
        raise InputError(f"the number of nodes must be a power of 2, not {n}; {fix}")
    return from_pairs(n, [(i, i ^ (1 << k)) for k in range(n.bit_length() - 1) for i in range(n)])


def _lattice(n: int, shape: str, wrap: bool = False) -> Graph:
    ranks = np.arange(n).reshape(_sides(shape))
    pairs: list[NDArray[Any]] = []
    for axis in range(ranks.ndim):
        along = np.moveaxis(ranks, axis, 0)
        links = np.stack([along, np.roll(along, -1, axis=0)], axis=-1)
        pairs.append((links if wrap else links[:-1]).reshape(-1, 2))
    notes = [f"{shape} is a single {'ring' if wrap else 'path'}"] if n > 3 and n in ranks.shape else []
    return from_pairs(n, np.concatenate(pairs), notes=notes)


def _sides(shape: str) -> list[int]:
    if not re.fullmatch(r"[0-9]{1,9}([x×][0-9]{1,9}){1,13}", shape, re.IGNORECASE):
        raise InputError(f"{shape!r} is not a shape such as 2x5")
    return [int(side) for side in re.findall("[0-9]+", shape)]


def _squarest(n: int) -> str:
    """Return the two-dimensional shape with n nodes that is closest to a square."""
    rows = max(k for k in range(1, math.isqrt(n) + 1) if n % k == 0)
    return f"{rows}x{n // rows}"


@dataclass(frozen=True)
class Generator:
    """A family of graphs, with its `summary` for `--help`.

    `defaults` has a function for each parameter, which returns the default on n nodes. A value that the user
    gives is converted to the type of that default.
    """

    build: Callable[..., Graph]
    summary: str
    defaults: dict[str, Callable[[int], Any]] = field(default_factory=dict)


_SEEDED = {"seed": lambda n: 0}
GENERATORS = {
    "ring": Generator(lambda n: _circulant(n, [1]), "a cycle"),
    "path": Generator(lambda n: from_pairs(n, [(i, i + 1) for i in range(n - 1)]), "a line"),
    "star": Generator(lambda n: from_pairs(n, [(0, i) for i in range(1, n)]), "rank 0 linked to all others"),
    "complete": Generator(lambda n: from_pairs(n, np.transpose(np.triu_indices(n, 1))), "every pair linked"),
    "grid": Generator(_lattice, "grid:2x5, grid:2x3x4", {"shape": _squarest}),
    "torus": Generator(partial(_lattice, wrap=True), "a grid that wraps round", {"shape": _squarest}),
    "hypercube": Generator(_hypercube, "for 1, 2, 4, 8... nodes"),
    "exponential": Generator(_exponential, "rank i linked to i + 1, i + 2, i + 4... modulo N"),
    "random": Generator(
        random_graphs.with_density,
        "random:density=0.36,seed=0",
        {"density": lambda n: max(0.36, min(1.0, round(2 / n, 2))), **_SEEDED},
    ),
    "regular": Generator(
        random_graphs.regular,
        "regular:degree=3,seed=0",
        {"degree": lambda n: min(3 + n % 2, n - 1), **_SEEDED},
    ),
    "small-world": Generator(
        random_graphs.small_world,
        "small-world:degree=4,rewire=0.1,seed=0",
        {"degree": lambda n: 4 if n > 4 else 2, "rewire": lambda n: 0.1, **_SEEDED},
    ),
    "geometric": Generator(
        random_graphs.geometric,
        "geometric:radius=0.4,seed=0",
        # About 1.4 times the radius at which such graphs become connected.
        {"radius": lambda n: round(math.sqrt(2 * math.log(n + 1) / (math.pi * n)), 3), **_SEEDED},
    ),
}
_ALIASES = {"cycle": "ring", "line": "path", "random-regular": "regular", "smallworld": "small-world"}


def generator_name(source: str) -> str | None:
    name = source.partition(":")[0].strip().lower().replace("_", "-")
    name = _ALIASES.get(name, name)
    return name if name in GENERATORS else None


def generate(name: str, parameters: str, size: int | None) -> tuple[str, Graph]:
    """Return a name that spells out every parameter, and the graph.

    A number of nodes or a shape among the `parameters` overrides `size`.
    """
    generator = GENERATORS[name]
    items = [_with_key(item.strip(), generator) for item in parameters.split(",") if item.strip()]
    given = parse_options(items, ["nodes", *generator.defaults], name)
    try:
        n = _node_count(given, size)
        values = {key: default(n) for key, default in generator.defaults.items()}
        values |= {key: _convert(key, given[key], type(values[key])) for key in values if key in given}
        graph = generator.build(n, **values)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    spelled = ",".join(value if key == "shape" else f"{key}={value}" for key, value in values.items())
    return f"{name}:{spelled}" if spelled else name, graph


def _with_key(item: str, generator: Generator) -> str:
    """Expand the short forms `12` and `2x5` to `nodes=12` and `shape=2x5`."""
    if item.isdigit():
        return f"nodes={item}"
    return f"shape={item}" if "=" not in item and "shape" in generator.defaults else item


def _node_count(given: dict[str, str], size: int | None) -> int:
    n = _convert("nodes", given["nodes"], int) if "nodes" in given else size
    if "shape" in given:
        n, asked = math.prod(_sides(given["shape"])), n
        if "nodes" in given and n != asked:
            raise InputError(f"{given['shape']} has {n} nodes, not {asked}")
    if n is None:
        raise InputError(f"give the number of nodes, as in {spell('nodes', 10)}")
    check_size(n)
    return n


def _convert(key: str, text: str, kind: type) -> Any:
    try:
        value = kind(text)
    except ValueError:
        raise InputError(f"{key} must be {'a whole' if kind is int else 'a'} number, not {text!r}") from None
    if kind is not str and not 0 <= value < 2**32:
        raise InputError(f"{key} must be at least 0 and below 2^32, not {text}")
    return value
