"""Models whose operator and rows are affine, so that their derivatives are their data."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.linalg.sparse.analysis import Analysis, analyse
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.trees import epsilon, power_of_two, record, traced_once


@record
class AffineModel(Model):
    """`F(x) = matrix x + vector`, with `eq` and `ineq` stacked as `coefficients x - limits`.

    Attributes:
        well_formed: Whether the data passed the checks that need their values.
    """

    matrix: Matrix
    vector: Array
    coefficients: Matrix
    limits: Array
    well_formed: Array

    has_start: ClassVar[bool] = False
    is_affine: ClassVar[bool] = True

    is_linear_program: ClassVar[bool] = False
    """Whether `matrix` is known to be zero."""

    def functions(self, x: Array) -> tuple[Array, Array]:
        rows = self.coefficients.times(x) - self.limits
        if not self.is_minimization:
            return jnp.zeros((), x.dtype), rows
        return jnp.sum(x * (self.operator(x) + self.vector)) / 2, rows

    def operator(self, x: Array) -> Array:
        return self.vector if self.is_linear_program else self.matrix.times(x) + self.vector

    @traced_once
    def evaluate(self, x: Array) -> Evaluation:
        objective, constraints = self.functions(x)
        return self._evaluation(x, objective, self.operator(x), constraints, self.coefficients)

    def hessian(self, x: Array, y: Array, weight: Array | float = 1.0) -> Matrix:
        if isinstance(weight, float) and weight == 1:
            return self.matrix
        return self.matrix.scaled(jnp.full_like(x, weight))

    def duality_gap(self, point: Point) -> Array:
        """The objective less that of the dual: `x'F`, plus each limit times its multiplier."""
        if not self.is_minimization:
            return super().duality_gap(point)
        bounds = [sign * b for sign, b in ((-1, self.lb), (1, self.ub)) if b is not None]
        limits = jnp.concatenate([self.limits, *bounds])
        limits = jnp.where(jnp.isfinite(limits), limits, 0.0)
        return _accurate_sum(jnp.concatenate([point.x * self.operator(point.x), limits * point.y]))

    @property
    def analysis(self) -> Analysis | None:
        if isinstance(self.matrix, SparseMatrix) and isinstance(self.coefficients, SparseMatrix):
            patterns = self.matrix.pattern, self.coefficients.pattern
            return analyse(*patterns, self.x0.dtype.itemsize, self.is_minimization)
        return None

    def is_valid(self) -> Array:
        return super().is_valid() & self.well_formed


@record
class LPModel(AffineModel):
    """An objective without curvature."""

    is_linear_program: ClassVar[bool] = True


@record
class LCPModel(AffineModel):
    """An operator that is not a gradient."""

    is_minimization: ClassVar[bool] = False


def _accurate_sum(terms: Array) -> Array:
    """The sum of terms that nearly cancel, without the roundoff of the large partial sums."""
    # Multiples of one power of two, none of them large, add up exactly.
    size = jnp.maximum(jnp.sum(jnp.abs(terms)), 1.0)
    unit = 2 * epsilon(terms) * power_of_two(size)
    coarse = jnp.round(terms / unit) * unit
    return jnp.sum(coarse) + jnp.sum(terms - coarse)
