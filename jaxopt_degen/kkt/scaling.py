"""The units that solvers work in: powers of two, in which the Newton matrix has a size of 1."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.sizes import Reference, Sizes, constant_size
from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.trees import max_abs, power_of_two, record, traced_once

# The size of the scaled gradient. Near a minimum, a share of the curvature stands in for it.
GRADIENT = 4.0
_CURVATURE = 0.03

# No scaled size is less than this, so that squares of them can be held.
_FINEST = 1e-10

# A scaling is stale once a factor is this far from what it would be now.
STALE = 30.0


@record
class Scaling:
    """Factors on the objective and the rows, and the user's size of a unit in each unknown.

    Attributes:
        sizes: In these units, and at most 1: less for what matters little to the objective.
    """

    objective: Array
    columns: Array
    rows: Array
    sizes: Sizes

    @staticmethod
    def of(objective: Array, columns: Array, rows: Array) -> Scaling:
        """The scaling with these factors, in which all sizes are 1."""
        x, y = jnp.ones_like(columns), jnp.ones_like(rows)
        return Scaling(objective, columns, rows, Sizes(x, x, y, y, jnp.ones_like(objective)))

    def apply(self, at: Evaluation) -> Evaluation:
        return Evaluation(
            self.objective * at.objective,
            self.objective * self.columns * at.gradient,
            self.rows * at.rows,
            at.jacobian.scaled_but_bounds(self.rows, self.columns),
        )

    def to_user(self, x: Array, y: Array) -> Point:
        return Point(self.columns * x, y * (self.rows / self.objective))

    def from_user(self, point: Point) -> Point:
        return Point(point.x / self.columns, point.y * (self.objective / self.rows))

    def over(self, old: Scaling) -> Scaling:
        """What takes a quantity from the `old` units to these."""
        factors = self.objective / old.objective, self.columns / old.columns, self.rows / old.rows
        return Scaling(*factors, self.sizes)

    def is_far_from(self, old: Scaling) -> Array:
        ratios = jax.tree.map(lambda a, b: max_abs(jnp.maximum(a / b, b / a)), self, old)
        return jnp.max(jnp.stack(jax.tree.leaves(ratios))) > STALE


def unit_scaling(model: Model) -> Scaling:
    """The scaling that changes nothing."""
    one = jnp.ones((), model.x0.dtype)
    return Scaling.of(one, jnp.ones_like(model.x0), jnp.full(model.row_count, one))


@traced_once
def choose_scaling(
    model: Model, reference: Reference, at: Evaluation, sizes: Sizes, fine: Array | bool
) -> Scaling:
    """The scaling at a point with these sizes.

    Args:
        fine: Whether to resolve what is small beside the objective. An unknown's unit is then the
            geometric mean of its size and of the change that would matter to the objective.
    """
    size = jnp.where(fine, sizes.x, jnp.maximum(sizes.x, reference.x))
    slope = jnp.maximum(max_abs(at.gradient * size), _CURVATURE * sizes.objective)
    objective = power_of_two(GRADIENT / slope)
    least = jnp.where(fine, _FINEST, jnp.ones_like(slope))
    columns = power_of_two(size / jnp.clip(jnp.sqrt(size * sizes.forces * objective), least, 1.0))
    matrix, m = at.jacobian.matrix, model.constraints
    # A gradient that vanishes at the solution, as that of `u v` does, must not be scaled up.
    magnitudes = matrix.magnitudes()
    shrunk = jnp.minimum(magnitudes.times(size) * inverse(magnitudes.times(reference.x)), 1.0)
    floor = jnp.where(fine & reference.offset[:m], 0.0, reference.rows[:m] * shrunk**2 / 2)
    if not model.is_affine:  # Nor one that vanishes inside an inequality, such as `u^2 <= 1`.
        floor = jnp.maximum(floor, jnp.where(model.is_inequality(at.rows), -at.rows, 0.0)[:m])
    norms = jnp.maximum(matrix.scaled(columns=columns).row_norms(), floor)
    constants = jnp.where(at.rows[:m] == 0, 0.0, jnp.abs(at.rows[:m]) + constant_size(norms))
    rows = power_of_two(inverse(jnp.where(norms > 0, norms, constants)))
    rows = jnp.concatenate([rows, *(1 / columns for _ in at.jacobian.bounds)])
    present = model.is_present(at.rows)
    rows = jnp.where(present | model.is_bound, rows, 1.0)

    def scaled(size: Array) -> Array:
        return jnp.where(size > 0, jnp.clip(size, least, 1.0), 1.0)

    own = Sizes(
        x=scaled(sizes.x / columns),
        forces=scaled(sizes.forces * columns * objective),
        rows=scaled(sizes.rows * rows),
        y=scaled(sizes.y * objective / rows),
        objective=jnp.ones_like(objective),
    )
    chosen = Scaling(objective, columns, rows, own)
    return jax.tree.map(lambda a: jnp.where((a > 0) & (a < jnp.inf), a, 1.0), chosen)


@record
class Scaled:
    """A model seen through a `Scaling`.

    Attributes:
        paired: The rows that have a slack complementary to their multiplier.
    """

    model: Model
    scaling: Scaling
    paired: Array

    @property
    def present(self) -> Array:
        """The rows that are not absent."""
        return self.paired | self.model.is_equality

    @property
    def sizes(self) -> Sizes:
        return self.scaling.sizes

    def size(self, x: Array) -> Array:
        """The length against which a change of each unknown is large or small."""
        return jnp.maximum(self.sizes.x, jnp.abs(x))

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        lb, ub = (
            b if b is None else b / self.scaling.columns for b in (self.model.lb, self.model.ub)
        )
        return jnp.clip(x, lb, ub)

    def values(self, x: Array) -> tuple[Array, Array]:
        objective, rows = self.model.values(self.scaling.columns * x)
        return self.scaling.objective * objective, self.scaling.rows * rows

    def evaluate(self, x: Array) -> Evaluation:
        return self.scaling.apply(self.model.evaluate(self.scaling.columns * x))

    def hessian(self, x: Array, y: Array, weight: Array | float = 1.0) -> Matrix:
        scaling, columns = self.scaling, self.scaling.columns
        hessian = self.model.hessian(columns * x, scaling.rows * y, scaling.objective * weight)
        return hessian.scaled(columns, columns)

    def from_user(self, point: Point) -> Point:
        point = self.scaling.from_user(point)
        return replace(point, y=jnp.where(self.present, point.y, 0.0))
