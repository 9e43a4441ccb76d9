"""A family's loss on one rank's rows, as an objective.

f = linear_model(FAMILIES["logistic"], Design(X), y, reg=1.0)
f.gradient(z)
"""

from __future__ import annotations

import copy
import math

import numpy as np

from dpdm_mpi.arrays import Mask, Matrix, Vector
from dpdm_mpi.comm.activity import ACTIVITY
from dpdm_mpi.problems.design import Design
from dpdm_mpi.problems.family import Family
from dpdm_mpi.problems.objective import Objective, Operator, counted
from dpdm_mpi.problems.scaling import ROUNDING, Scaling

_SAMPLED_ROWS_PER_VARIABLE = 200  # Enough for a Hessian's eigenvalues to within some tens of percent.
_BLOCK_ENTRIES = 1 << 19  # The size of a temporary array, 4 MB.


def linear_model(
    family: Family,
    design: Design,
    targets: Vector,
    weight: float | Vector = 1.0,
    reg: float = 0.0,
    classes: int = 1,
    centred: bool = True,
    offset: Vector | None = None,
) -> LinearModel:
    """The objective for any family. One of several classes takes `classes` and `centred`, but no `offset`."""
    if family.target.several:
        return MulticlassModel(family, design, targets, weight, reg, classes, centred)
    return LinearModel(family, design, targets, weight, reg, offset)


class LinearModel(Objective):
    """f_i(z) = Σ weight·loss(aᵀz + offset, y) + (reg/2)‖z‖² over the rows a. No intercept is penalised.

    `weight` is one number for all rows, or a positive number for each row. z holds `copies` sets of
    coefficients, one after another, and the penalty's arrays describe one set. This class has one set.
    """

    has_hessian = True
    copies = 1

    def __init__(
        self,
        family: Family,
        design: Design,
        targets: Vector,
        weight: float | Vector,
        reg: float,
        offset: Vector | None = None,
    ) -> None:
        self.family, self.design, self.targets, self.weight = family, design, targets, weight
        self.offset = offset
        self.dim = self.copies * design.dim
        self.penalty = np.full(design.dim, reg)
        self.penalty[design.width :] = 0
        self.convexity = 0.0 if design.intercept else reg
        # After a change of variables, the penalty couples the variables in `block` through this Hessian.
        self.block, self.block_penalty = np.zeros(0, np.intp), np.zeros((0, 0))

    @property
    def intercepts(self) -> Mask:
        """Which of the problem's own variables are intercepts."""
        return np.tile(np.arange(self.design.dim) >= self.design.width, self.copies)

    @property
    def _weights(self) -> Vector:
        return np.broadcast_to(self.weight, self.design.count)

    def predictor(self, x: Vector) -> Matrix:
        """The rows' linear predictor, with their offsets, as a new array."""
        eta = self.design.times(x)
        if self.offset is not None:
            eta += self.offset
        return eta

    def typical(self) -> tuple[Vector, Vector | float]:
        """Guesses at each row's weighted loss″, and at the size of its linear predictor."""
        offset = 0.0 if self.offset is None else self.offset
        curvatures, sizes = self.family.typical(self.targets, self.copies, offset)
        return self._weights * curvatures, sizes

    def rescaled(self, scaling: Scaling) -> LinearModel:
        """f(T·u). T is multiplied into a copy of the rows, so cancellation happens once, and accurately."""
        scaling = scaling.single
        scaled = copy.copy(self)
        # Of a design that is standardised implicitly, a T with no block only drops columns that are 0 anyway.
        if len(scaling.block) or not self.design.implicit:
            scaled.design = self.design.transformed(scaling)
        scaled.penalty, scaled.convexity = self.penalty * scaling.scale**2, 0.0
        scaled.penalty[scaling.block] = 0
        # A variable that T ignores gets a curvature of its own, so that the minimiser in u is unique.
        scaled.penalty[list(scaling.dependent)] = self.typical()[0].sum()
        root: Vector = np.sqrt(self.penalty[scaling.block])[:, None] * scaling.forward
        scaled.block, scaled.block_penalty = scaling.block, root.T.dot(root)
        return scaled

    def gradient(self, x: Vector) -> Vector:
        ACTIVITY.gradients += 1
        slopes = self.family.slopes(self.predictor(x), self.targets)
        slopes *= self.weight
        g = self.design.transposed_times(slopes)
        g += self._penalty_times(x)
        return g

    def _curvatures(self, x: Vector) -> Vector:
        """Each row's weighted loss″."""
        return self.weight * self.family.curvatures(self.predictor(x), self.targets)

    def hessian_operator(self, x: Vector) -> Operator:
        design, weights = self.design, self._curvatures(x)
        return counted(lambda d: design.transposed_times(weights * design.times(d)) + self._penalty_times(d))

    def hessian(self, x: Vector) -> Matrix:
        ACTIVITY.hessians += 1
        return self._with_penalty(self.design.gram(self._curvatures(x)))

    def expected_hessian(self, x: Vector) -> Matrix:
        """The Hessian, averaged over the targets that the model expects."""
        ACTIVITY.hessians += 1
        curvatures = self.family.expected_curvatures(self.predictor(x), self.targets)
        return self._with_penalty(self.design.gram(self.weight * curvatures))

    def gradient_products(self, x: Vector) -> Matrix:
        """Σ weight·ggᵀ, where g is the gradient of one row's loss."""
        ACTIVITY.hessians += 1  # It is as much work as one.
        return self.design.gram(self.weight * self.family.slopes(self.predictor(x), self.targets) ** 2)

    def pearson(self, x: Vector) -> float:
        """Pearson's χ² = Σ weight·(y − mean)²/V(mean), for the family's variance function V."""
        eta = self.predictor(x)
        expected = self.family.expected_curvatures(eta, self.targets)
        return float(self._weights.dot(self.family.slopes(eta, self.targets) ** 2 / expected))

    def rough_hessian(self, x: Vector) -> Matrix:
        """From a sample of the rows. The true diagonal makes up for rare columns that the sample misses."""
        count, sampled = self.design.count, _SAMPLED_ROWS_PER_VARIABLE * self.dim
        if count < 4 * sampled:
            return self.hessian(x)
        rows = np.sort(np.random.default_rng(0).choice(count, sampled, replace=False))
        sample = copy.copy(self)
        sample.design, sample.targets = self.design.sample(rows), self.targets[rows]
        sample.weight = count / sampled * self._weights[rows]
        sample.offset = None if self.offset is None else self.offset[rows]
        H = sample.hessian(x)
        np.fill_diagonal(H, np.maximum(H.diagonal(), self.hessian_diagonal(x)))
        return H

    def hessian_diagonal(self, x: Vector) -> Vector:
        return np.concatenate([*map(self._diagonal, np.atleast_2d(self._curvatures(x)))])

    def curvature_floor(self) -> Vector:
        return np.tile(self.penalty, self.copies)

    def curvature_rate(self) -> float:
        rate = self.family.curvature_rate
        return rate * self.design.longest_row if 0 < rate < math.inf else rate

    def gradient_noise(self, x: Vector, g: Vector) -> Vector:
        eta = self.predictor(x)
        errors = self.family.slope_errors(eta, self.targets)
        if self.offset is not None:  # Xz may be far larger than eta, if it cancels the offset.
            errors = np.hypot(errors, self.family.curvatures(eta, self.targets) * self.offset)
        # Each addition rounds a partial sum, which grows as the root of the number of terms.
        variances = 4 * errors**2 + (1 + self.design.count / 6) * self.family.slopes(eta, self.targets) ** 2
        summed = [self.design.gram_diagonal(self.weight**2 * own) for own in np.atleast_2d(variances.T)]
        return ROUNDING * (np.sqrt(np.concatenate(summed)) + np.abs(g))

    def separation(self, direction: Vector) -> Matrix:
        sides, moves = self.family.unbounded_side(self.targets), self.design.times(direction)
        gains = np.maximum(sides * moves, 0)
        along = [[gains.sum()], [(np.abs(moves) - gains).sum()]]
        return np.hstack([along, self._separation_by_variable(sides)])

    def _separation_by_variable(self, sides: Vector) -> Matrix:
        """`separation` along each variable, both ways. A row gains as its predictor moves to its side."""
        if self.design.implicit:
            return np.zeros((2, 0))
        X, has_side = self.design.X, np.abs(sides)
        sizes = abs(X).T
        total, signed, fixed = sizes @ has_side, X.T @ sides, 2 * (sizes @ (1 - has_side))
        up, down = total + signed, total - signed
        return np.block([[up, down], [down + fixed, up + fixed]])

    def _penalty_times(self, x: Matrix) -> Matrix:
        """The penalty's gradient, for one set of coefficients or for one set in each row of x."""
        product = self.penalty * x
        if len(self.block):
            product[..., self.block] += x[..., self.block].dot(self.block_penalty)
        return product

    def _with_penalty(self, H: Matrix) -> Matrix:
        H[np.diag_indices(len(H))] += self.penalty
        H[np.ix_(self.block, self.block)] += self.block_penalty
        return H

    def _diagonal(self, curvatures: Vector) -> Vector:
        """The Hessian's diagonal for one set of coefficients."""
        diagonal = self.design.gram_diagonal(curvatures) + self.penalty
        diagonal[self.block] += self.block_penalty.diagonal()
        return diagonal


class MulticlassModel(LinearModel):
    """A softmax model, with one set of coefficients z_k and one linear predictor aᵀz_k for each class.

    The loss stays the same when one vector is added to every z_k, so a term is added that picks the minimiser
    whose z_k sum to 0. An L2 penalty picks the same minimiser, so the term is 0 there and changes no result.
    The term is ½·(mean of the aᵀz_k)² in each row. It has the same form in any variables, and gives the
    Hessian at 0 the same block for each class.

    A non-smooth term picks other coefficients. With `centred` off, only the intercepts are made to sum to 0,
    by the term ½·(anchorᵀ·Σ z_k)².
    """

    def __init__(
        self,
        family: Family,
        design: Design,
        targets: Vector,
        weight: float | Vector,
        reg: float,
        classes: int,
        centred: bool,
    ) -> None:
        self.copies = classes
        super().__init__(family, design, targets, weight, reg)
        self._centring = centred / classes**2
        self.anchor = np.zeros(design.dim)
        self.anchor[design.width :] = 0.0 if centred else math.sqrt(self._weights.sum()) / classes

    def rescaled(self, scaling: Scaling) -> LinearModel:
        anchored = copy.copy(self)
        anchored.anchor = scaling.single.transposed(self.anchor)
        return LinearModel.rescaled(anchored, scaling)

    def _gradient_from(self, slopes: Matrix, eta: Matrix, x: Vector) -> Vector:
        """Xᵀ·slopes, weighted, plus the gradient at x of the quadratic terms. `eta` belongs to x."""
        slopes += self._centring * eta.sum(axis=1, keepdims=True)
        slopes *= self._weights[:, None]
        Z = x.reshape(self.copies, -1)
        quadratic = self._penalty_times(Z) + Z.dot(self.anchor).sum() * self.anchor
        return (quadratic + self.design.transposed_times(slopes).T).ravel()

    def gradient(self, x: Vector) -> Vector:
        ACTIVITY.gradients += 1
        eta = self.design.times(x)
        return self._gradient_from(self.family.slopes(eta.copy(), self.targets), eta, x)

    def _curvatures(self, x: Vector) -> Matrix:
        """(classes, rows): the diagonal of each row's weighted Hessian, with the centring term."""
        return self._weights * (self.family.curvatures(self.design.times(x), self.targets) + self._centring).T

    def hessian_operator(self, x: Vector) -> Operator:
        probabilities = self.family.predict(self.design.times(x))

        def product(d: Vector) -> Vector:
            moves = self.design.times(d)
            mean = np.einsum("ik,ik->i", probabilities, moves)
            return self._gradient_from(probabilities * (moves - mean[:, None]), moves, d)

        return counted(product)

    def hessian(self, x: Vector) -> Matrix:
        ACTIVITY.hessians += 1
        design, anchored = self.design, np.outer(self.anchor, self.anchor)
        H = np.tile(design.gram(self._centring * self._weights) + anchored, (self.copies, self.copies))
        H -= self._outer_products(self.family.predict(design.times(x)))
        for k, curvatures in enumerate(self._curvatures(x)):
            block = slice(k * design.dim, (k + 1) * design.dim)
            H[block, block] = self._with_penalty(design.gram(curvatures) + anchored)
        return H

    def expected_hessian(self, x: Vector) -> Matrix:
        return self.hessian(x)  # It does not depend on the targets.

    def gradient_products(self, x: Vector) -> Matrix:
        ACTIVITY.hessians += 1
        return self._outer_products(self.family.slopes(self.design.times(x), self.targets))

    def _outer_products(self, factors: Matrix) -> Matrix:
        """Σ weight·vvᵀ over the rows a, where v is the Kronecker product of the row's `factors` and a."""
        design, total = self.design, np.zeros((self.dim, self.dim))
        roots = np.sqrt(self._weights)[:, None] * factors
        stride = max(64, _BLOCK_ENTRIES // self.dim)
        for rows in (slice(first, first + stride) for first in range(0, design.count, stride)):
            features = design.columns(np.arange(design.dim), rows)
            products = (roots[rows, :, None] * features[:, None]).reshape(-1, self.dim)
            total += products.T @ products
        return total

    def _diagonal(self, curvatures: Vector) -> Vector:
        return super()._diagonal(curvatures) + self.anchor**2

    def separation(self, direction: Vector) -> Matrix:
        """A row gains as the linear predictor of its own class rises above that of another."""
        moves = self.design.times(direction)
        leads = np.take_along_axis(moves, self.targets.astype(np.intp)[:, None], axis=1) - moves
        along = [[np.maximum(leads, 0).sum()], [np.maximum(-leads, 0).sum()]]
        sides = (np.where(self.targets == k, 1.0, -1.0) for k in range(self.copies))
        return np.hstack([along, *map(self._separation_by_variable, sides)])
