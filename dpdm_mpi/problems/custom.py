"""A user's gradient function, and perhaps Hessian, as an objective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dpdm_mpi.arrays import Matrix, Operator, Vector
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.errors import InputError
from dpdm_mpi.problems.objective import Objective, counted


@dataclass(frozen=True)
class Custom(Objective):
    """The functions are named as in scipy.optimize."""

    grad: Callable[[Vector], ArrayLike]
    dim: int = 0  # Until `checked` has seen a start point.
    hess: Callable[[Vector], Any] | None = None  # Dense or sparse, (p, p).
    hessp: Callable[[Vector, Vector], ArrayLike] | None = None

    @property
    def has_hessian(self) -> bool:  # type: ignore[override]
        return bool(self.hess or self.hessp)

    @property
    def has_hessian_matrix(self) -> bool:
        return self.hess is not None

    def gradient(self, x: Vector) -> Vector:
        # These are how math.exp, or np.seterr("raise"), says infinity.
        return self._gradient(x, (OverflowError, FloatingPointError), np.inf)

    def probe(self, x: Vector) -> Vector:
        return self._gradient(x, (ArithmeticError, ValueError), np.nan)

    def _gradient(self, x: Vector, failures: tuple[type[Exception], ...], fill: float) -> Vector:
        ACTIVITY.gradients += 1
        # Copies both ways: the function may change its argument, or return a buffer that it reuses.
        try:
            g = np.array(self.grad(x.copy()), dtype=np.float64)
        except failures:
            return np.full(self.dim, fill)
        if g.shape != x.shape:
            raise ValueError(f"the gradient has shape {g.shape}, but x has shape {x.shape}")
        return g

    def hessian_operator(self, x: Vector) -> Operator:
        at, hess, hessp = x.copy(), self.hess, self.hessp
        if hessp:
            return counted(lambda d: np.array(hessp(at.copy(), d.copy()), dtype=np.float64))
        return counted(self._matrix(at).copy().dot) if hess else super().hessian_operator(x)

    def hessian(self, x: Vector) -> Matrix:
        if not self.hess:
            return super().hessian(x)
        H = self._matrix(x.copy())
        return np.array(H.toarray() if hasattr(H, "toarray") else H, dtype=np.float64)

    def _matrix(self, x: Vector) -> Any:
        ACTIVITY.hessians += 1
        H = self.hess and self.hess(x)
        return H if hasattr(H, "toarray") else np.asarray(H, dtype=np.float64)


def real_vector(values: Any, what: str) -> Vector:
    """A finite, non-empty, one-dimensional float64 copy."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "fiub":
        found = type(values).__name__ if array.dtype == object else array.dtype
        raise InputError(f"{what} must hold real numbers, not {found}")
    if array.ndim != 1 or not array.size:
        raise InputError(f"{what} must have shape (p,) with p ≥ 1, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{what} is not finite, first at entry {np.argmin(np.isfinite(array))}")
    return array.astype(np.float64)


def checked(user: Custom, x0: Any, rank: int) -> tuple[Custom, Vector]:
    """The objective and start point, once one call of each function has shown that they fit each other."""
    start = real_vector(x0, f"x0 on rank {rank}")
    for name, function, arguments, shape in (
        ("the gradient", user.grad, 1, start.shape),
        ("hess", user.hess, 1, 2 * start.shape),
        ("hessp", user.hessp, 2, start.shape),
    ):
        if function is None and name.startswith("hess"):
            continue
        if not callable(function):
            raise InputError(f"{name} on rank {rank} must be a function, not {type(function).__name__}")
        ACTIVITY.gradients += name != "hess"
        ACTIVITY.hessians += name == "hess"
        what = f"{name} at x0 on rank {rank}"
        try:
            with np.errstate(all="ignore"):
                value = function(*(start.copy() for _ in range(arguments)))
        except (OverflowError, FloatingPointError) as error:
            raise InputError(f"{what} is not finite: {error}") from error
        if (np.shape(value) if name == "hess" else real_vector(value, what).shape) != shape:
            raise InputError(f"{what} has shape {np.shape(value)}, but x0 has shape {start.shape}")
    return replace(user, dim=len(start)), start
