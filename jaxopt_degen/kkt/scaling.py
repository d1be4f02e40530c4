"""A model with its objective and rows brought to moderate sizes."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt import optimality
from jaxopt_degen.linalg.matrix import Jacobian, Matrix
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.trees import max_abs, record

# A function whose gradient is within this range is left as it is. Other functions are brought to
# the nearer end, so that one written in other units is solved in the same way.
_SMALLEST_SLOPE = 1.0
_LARGEST_SLOPE = 100.0

# A function is scaled up by at most this, since it may be flat only here.
_LARGEST_FACTOR = 1e8

# Slopes are sampled this far from the start as well, relative to max(1, |x|).
_PROBE_DISTANCE = 0.3


@record
class Scaling:
    """Factors for the objective and for every row, and which rows are present inequalities."""

    objective: Array
    rows: Array
    paired: Array

    def apply(self, at: Evaluation) -> Evaluation:
        # Bounds are never scaled, and stay constants that the compiler folds.
        general, _ = at.jacobian.split(self.rows)
        jacobian = Jacobian(at.jacobian.matrix.scaled(general), at.jacobian.bounds)
        return Evaluation(
            self.objective * at.objective,
            self.objective * at.gradient,
            self.rows * at.rows,
            jacobian,
        )


@record
class Scaled:
    """A model seen through a `Scaling`. `x` keeps its units; multipliers do not."""

    model: Model
    scaling: Scaling

    @property
    def paired(self) -> Array:
        """The rows that have a slack complementary to their multiplier."""
        return self.scaling.paired

    @property
    def present(self) -> Array:
        """The rows that are not absent."""
        return self.paired | self.model.is_equality

    def values(self, x: Array) -> tuple[Array, Array]:
        objective, rows = self.model.values(x)
        return self.scaling.objective * objective, self.scaling.rows * rows

    def evaluate(self, x: Array) -> Evaluation:
        return self.scaling.apply(self.model.evaluate(x))

    def hessian(self, x: Array, y: Array, weight: Array | float = 1.0) -> Matrix:
        return self.model.hessian(x, self.scaling.rows * y, self.scaling.objective * weight)

    def error(self, at: Evaluation, point: Point) -> Array:
        """The error in the user's units."""
        return optimality.error(self.model, at, point, self.scaling.objective, self.scaling.rows)

    def to_user(self, x: Array, y: Array) -> Point:
        return Point(x, y * self.scaling.rows / self.scaling.objective)

    def from_user(self, y: Array) -> Array:
        return jnp.where(self.present, y * self.scaling.objective / self.scaling.rows, 0.0)


def unit_scaling(model: Model, at: Evaluation) -> Scaling:
    """The scaling that changes nothing."""
    return Scaling(
        jnp.ones_like(at.objective), jnp.ones_like(at.rows), model.is_inequality(at.rows)
    )


def probe(model: Model, x: Array) -> Array:
    """A point some way from `x`, within the bounds, in a direction with no symmetry."""
    lb, ub = model.box
    golden_angle = 2.399963
    direction = jnp.cos(1 + golden_angle * jnp.arange(x.size, dtype=x.dtype))
    moved = x + _PROBE_DISTANCE * direction * jnp.maximum(1.0, jnp.abs(x))
    return jnp.clip(moved, (x + lb) / 2, (x + ub) / 2)


def choose_scaling(model: Model, at: Evaluation, nearby: Evaluation) -> Scaling:
    """Scale by the gradients at the start, and `nearby` at its `probe`."""

    def factor(slope: Array, slope_nearby: Array) -> Array:
        # A gradient can be small by chance, as at a warm start, so scaling up takes both.
        typical = jnp.where(slope_nearby > slope, slope_nearby, slope)
        up = jnp.where(typical > 0, jnp.clip(_SMALLEST_SLOPE / typical, 1.0, _LARGEST_FACTOR), 1.0)
        return jnp.where(slope > _LARGEST_SLOPE, _LARGEST_SLOPE / slope, up)

    paired = model.is_inequality(at.rows)
    rows = factor(at.jacobian.row_norms(), nearby.jacobian.row_norms())
    rows = jnp.where((paired | model.is_equality) & ~model.is_bound, rows, 1.0)
    return Scaling(factor(max_abs(at.gradient), max_abs(nearby.gradient)), rows, paired)
