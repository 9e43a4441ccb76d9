"""What the user asked of a cross-validation: the settings of a fit, with lists of penalties and the folds."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.job import solve
from dpdm_mpi.job.request import Request
from dpdm_mpi.loop.settings import CHECKPOINTING
from dpdm_mpi.options import Options, number, option

NOT_FOR_CV = (*CHECKPOINTING, "resume", "standard_errors", "base_level")
AUTO = "auto"
SITES = "sites"
_PATH_LENGTH = 20
_GRID_SIDE = 8  # So that a grid costs about three paths.


def _penalties(value: Any) -> str | tuple[float, ...]:
    if isinstance(value, str) and value.strip() == AUTO:
        return AUTO
    try:
        items = value.split(",") if isinstance(value, str) else np.atleast_1d(value).tolist()
        values = tuple(dict.fromkeys(number(float, 0)(item) + 0.0 for item in items))
    except ValueError:
        values = ()
    if not values:
        raise ValueError(f"{AUTO}, or a list of numbers that are not negative, such as 0.1,1,10")
    return values


def _folds(value: Any) -> int | str:
    if isinstance(value, str) and value == SITES:
        return SITES
    try:
        return number(int, 2)(value)
    except ValueError:
        raise ValueError(f"a whole number from 2 up, or {SITES}") from None


@dataclass(frozen=True)
class Plan(Options):
    """Cross-validation"""

    l1: Any = option(None, _penalties, "LIST", "L1 penalties with commas, or auto (default: 0)")
    reg: Any = option(None, _penalties, "LIST", "L2 penalties, or auto (default: auto, or 1 with --l1)")
    folds: Any = option(5, _folds, "K", f"a number, or {SITES} to leave out one rank at a time")
    path_length: int | None = option(
        None, number(int, 2), "N", f"penalties for auto (default: {_PATH_LENGTH}, or {_GRID_SIDE} in a grid)"
    )
    fold_tol: float = option(
        1e-7, number(float, above=0), "T", "the error to reach in every fit but the final one"
    )

    @property
    def auto_length(self) -> int:
        is_grid = all(values == AUTO or len(values) > 1 for values in (self.l1, self.reg))
        return self.path_length or (_GRID_SIDE if is_grid else _PATH_LENGTH)


@dataclass(frozen=True)
class CVRequest(Request):
    plan: Plan = field(kw_only=True)

    def common(self) -> dict[str, object]:
        return super().common() | {"the penalties or the folds": self.plan}


def parse(given: dict[str, Any], size: int) -> CVRequest:
    plan = Plan.take(given)
    if plan.l1 is None and plan.reg is None:
        plan = replace(plan, reg=AUTO)
    if stray := [name for name in NOT_FOR_CV if given.get(name)]:
        raise InputError("does not apply to cross-validation", setting=stray[0])
    source = given.get("source")
    if given.get("data") is None and not hasattr(source, "dataset"):
        raise InputError(f"cross-validation needs rows to hold out; name a file with {spell('data')}")
    if plan.folds == SITES and size == 1:
        cause = "leaves out one rank at a time, and there is only one rank"
        raise InputError(f"{spell('folds', SITES)} {cause}; start more with mpiexec, or give a number")
    if plan.path_length and AUTO not in (plan.l1, plan.reg):
        raise InputError(f"needs {spell('l1', AUTO)} or {spell('reg', AUTO)}", setting="path_length")
    # The other settings are checked as those of one fit, with the largest penalties.
    if plan.l1:
        given["l1"] = 1.0 if plan.l1 == AUTO else max(plan.l1)
    if plan.reg and source is None:
        given["reg"] = 1.0 if plan.reg == AUTO else max(plan.reg)
    base = solve.parse(given, size)
    if not (base.settings.tol and base.settings.max_iter):
        raise InputError(f"and {spell('max_iter')} must be above 0 for cross-validation", setting="tol")
    plan = replace(plan, l1=plan.l1 or (0.0,), reg=plan.reg or (base.job.problem.reg,))
    return CVRequest(**vars(base), plan=plan)
