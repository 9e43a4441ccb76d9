"""The level of each categorical column that an unpenalised fit leaves out, and measures the others from.

The column of a level that the user names is set to 0. For other columns, `find_scaling` leaves out the last
level, as it finds that the others add up to it.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dpdm_mpi.data.schema import Column, Schema, Shard
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.problems.column_scaling import MAX_WHOLE_BLOCK_UNPENALISED
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.textio import listed, quoted


def without_base_levels(spec: ProblemSpec, shard: Shard) -> Shard:
    """The same rows, with 0 in the columns of the levels that `base_level` names."""
    if not spec.base_level:
        return shard
    schema, chosen = shard.schema, _chosen(spec, shard.schema)
    if spec.reg:
        cause = f"is for an unpenalised fit, since a penalty keeps all levels; pass {spell('reg', 0)}"
        raise InputError(cause, setting="base_level")
    if not spec.intercept and len(chosen) == len(_categorical(schema)):
        cause = f"needs {spell('intercept')}, which stands for the rows of the level that is left out"
        raise InputError(cause, setting="base_level")
    names = [(column, name) for column in schema.columns for name in column.feature_names()]
    kept = np.array([chosen.get(column) != name for column, name in names], float)
    X = shard.features
    return replace(shard, features=sp.csr_array(X.multiply(kept)) if sp.issparse(X) else X * kept)


def require_base_levels(spec: ProblemSpec, schema: Schema) -> None:
    """For standard errors, refuse a table that is too wide for redundant levels to be found unaided."""
    if schema.width + spec.intercept <= MAX_WHOLE_BLOCK_UNPENALISED:
        return
    chosen = _chosen(spec, schema)
    whole = [column for column in _categorical(schema) if column not in chosen]
    # Without an intercept, the levels of one column stand in for it.
    if redundant := whole if spec.intercept else whole[1:]:
        flags = " ".join(spell("base_level", column.feature_names()[-1]) for column in redundant)
        cause = f"of more than {MAX_WHOLE_BLOCK_UNPENALISED} features need the levels to leave out"
        raise InputError(f"{cause}, as in {flags}", setting="standard_errors")


def _categorical(schema: Schema) -> list[Column]:
    return [column for column in schema.columns if column.categories]


def _chosen(spec: ProblemSpec, schema: Schema) -> dict[Column, str]:
    """For each column that has a base level, the name of that level's feature."""
    columns = _categorical(schema)
    owners = {name: column for column in columns for name in column.feature_names()}
    chosen: dict[Column, str] = {}
    for item in spec.base_level:
        for name in [item] if item in owners else item.split(","):  # A level may itself hold a comma.
            if name not in owners:
                raise InputError(_unknown(name, columns), setting="base_level")
            if chosen.setdefault(owners[name], name) != name:
                raise InputError(f"names two levels of {quoted(owners[name].name)}", setting="base_level")
    return chosen


def _unknown(name: str, columns: list[Column]) -> str:
    for column in columns:
        if name.startswith(f"{column.name}="):
            levels = listed(column.categories or ())
            return f"{quoted(name)} names no level of {quoted(column.name)}, whose levels are {levels}"
    cause = f"must be COLUMN=LEVEL for a categorical feature, not {quoted(name)}"
    if columns:
        return f"{cause}; those are {listed([column.name for column in columns])}"
    return f"{cause}; the data have none, and {spell('categorical')} makes one of a table's column"
