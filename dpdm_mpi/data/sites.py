"""Warnings about data that is split over sites: files that no rank reads, and columns in other units."""

import glob
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dpdm_mpi.arrays import Vector
from dpdm_mpi.data.roles import WEIGHT, Role
from dpdm_mpi.data.schema import Caution
from dpdm_mpi.textio import some

# A sample of this many rows and the first so many columns is compared, which keeps the message small.
_SAMPLED_ROWS = 256
_COMPARED_COLUMNS = 500
# Metric units differ by 10 or more. Half of that leaves room for the noise in a small sample.
_SUSPECT_RATIO = 5.0
_MIN_VALUES = 4  # The size and spread of fewer values say too little.

# For each column, the logarithms of its values' geometric mean size and of their standard deviation.
Scales = dict[str, tuple[float, float]]


def unread_files(pattern: str, ranks: int) -> list[str]:
    """The files on this host that fit a name with {rank} in it, but belong to none of the ranks."""
    parts = pattern.split("{rank}")
    numbered = re.compile(r"\d+".join(map(re.escape, parts)))
    read = {str(rank).join(parts) for rank in range(ranks)}
    found = glob.glob("[0-9]*".join(map(glob.escape, parts)))
    return [path for path in found if numbered.fullmatch(path) and path not in read]


def about_unread(paths: set[str], pattern: str, ranks: int) -> list[str]:
    if not paths:
        return []
    names = some(sorted(paths, key=lambda path: (len(path), path)), 20)
    cause = f"rank i reads {pattern} with i for {{rank}}, and the last rank is {ranks - 1}"
    return [Caution(f"left out {names}: {cause}; start one rank for each file with mpiexec -n")]


def scales(features: Any, names: Sequence[object] | None, amounts: Mapping[Role, Vector]) -> Scales:
    """The scales of a site's numeric features and other `amounts`. Zeros and empty cells do not count."""
    rows = slice(None, None, features.shape[0] // _SAMPLED_ROWS + 1)
    sample = features[rows][:, :_COMPARED_COLUMNS]
    sample = sample.toarray() if sp.issparse(sample) else sample
    columns = {f"column {names[k]!r}" if names else f"column {k + 1}": own for k, own in enumerate(sample.T)}
    columns |= {f"the {role.plural}": own[rows] for role, own in amounts.items() if role is not WEIGHT}
    found = {}
    for name, column in columns.items():
        values = column[np.abs(column) > 0]
        if len(values) >= _MIN_VALUES and values.min() < values.max():
            with np.errstate(all="ignore"):
                found[name] = float(np.log(np.abs(values)).mean()), float(np.log(values.std()))
    return found


def about_units(sites: Mapping[str, Scales]) -> list[str]:
    """A change of units multiplies a column's size and its spread alike. A mere shift does not."""
    odd = []
    for column in dict.fromkeys(column for own in sites.values() for column in own):
        having = sorted((own[column], site) for site, own in sites.items() if column in own)
        (usual_size, usual_spread), usual_site = having[len(having) // 2]
        for (size, spread), site in having:
            sign = math.copysign(1, size - usual_size)
            excess = min(sign * (size - usual_size), sign * (spread - usual_spread))
            if excess > math.log(_SUSPECT_RATIO):
                ratio = float(f"{math.exp(min(abs(size - usual_size), 700)):.1g}")
                how = "larger" if sign > 0 else "smaller"
                odd.append(
                    f"in {site}, the values of {column} are about {ratio:g} times {how} than in {usual_site}"
                )
    return (
        [Caution(f"{'; '.join(odd[:10])}{'; ...' if odd[10:] else ''}; are the units the same?")]
        if odd
        else []
    )
