"""A model as the path-following methods see it: in their units, and with a slack for each row."""

from __future__ import annotations

import enum

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.scaling import Scaled, Scaling
from jaxopt_degen.linalg.matrix import Jacobian, Matrix
from jaxopt_degen.linalg.sparse.matrix import as_semidefinite
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.problems.affine import AffineModel
from jaxopt_degen.trees import epsilon, max_abs, norm, record, traced_once

# While a ray is sought, the model's matrix is weighted by eps to this power. That holds the ray to
# its null space, and the matrix's own roundoff still counts for little beside the identity.
_STIFFNESS_EXPONENT = -0.7

# The share of tol that is not worth the work of a more accurate direction.
_NEGLIGIBLE = 1e-2


class Phase(enum.IntEnum):
    """Which problem is being solved, and from where. A solve meets them in this order."""

    WARM = 0
    """The model, from a warm start."""
    COLD = 1
    """The model, from the method's own start."""
    RAY = 2
    """The steepest ray of an affine model: its rows without their limits, and `F` made
    `x + F(0)` plus a large multiple of the model's matrix."""
    RESTORING = 3
    """The least sum of squared violations within the bounds: the model without `F`, and with each
    constraint relaxed by its own multiplier."""
    RETRY = 4
    """The model, from a start with far larger slacks and multipliers."""


@record
class Iterate:
    """Unknowns, multipliers and slacks, or a direction in them.

    A slack and its multiplier are Wright's `(x_i, y_i)`, and Ralph and Wright's `(y_i, lambda_i)`.
    A row that is not an inequality has a slack of 0.
    """

    x: Array
    y: Array
    slack: Array

    def moved(self, direction: Iterate, length: Array | float) -> Iterate:
        return Iterate(
            self.x + length * direction.x,
            self.y + length * direction.y,
            self.slack + length * direction.slack,
        )

    @property
    def products(self) -> Array:
        return self.slack * self.y


@record
class Residual:
    """What is left of stationarity, and of the rows with their slacks."""

    dual: Array
    primal: Array

    @property
    def largest(self) -> Array:
        return max_abs(jnp.concatenate([self.dual, self.primal]))

    @property
    def norm(self) -> Array:
        return norm(jnp.concatenate([self.dual, self.primal]))

    @property
    def larger_norm(self) -> Array:
        """Of the two parts, which Ralph and Wright bound separately."""
        return jnp.maximum(norm(self.dual), norm(self.primal))


@record
class PhaseProblem:
    """The problem of one `Phase`, in some `Scaling`.

    Attributes:
        paired: The rows whose slack is complementary to their multiplier.
        pairs: How many of those there are.
    """

    model: Model
    scaling: Scaling
    paired: Array
    pairs: Array
    phase: Array

    @classmethod
    def of(cls, model: Model, scaling: Scaling, rows: Array) -> PhaseProblem:
        """The problem of a cold start, given the model's rows anywhere."""
        paired = model.is_inequality(rows)
        return cls(model, scaling, paired, jnp.sum(paired, dtype=rows.dtype), jnp.int32(Phase.COLD))

    @property
    def is_affine(self) -> bool:
        return self.model.is_affine

    @property
    def is_linear_program(self) -> bool:
        return isinstance(self.model, AffineModel) and self.model.is_linear_program

    @property
    def scaled(self) -> Scaled:
        """The model itself."""
        return Scaled(self.model, self.scaling, self.paired)

    @property
    def present(self) -> Array:
        return self.paired | self.model.is_equality

    @property
    def finding_ray(self) -> Array:
        return self.phase == Phase.RAY

    @property
    def restoring(self) -> Array:
        return self.phase == Phase.RESTORING

    @property
    def auxiliary(self) -> Array:
        """Whether the phase looks for a certificate, and not for a solution."""
        return self.finding_ray | self.restoring

    @property
    def relaxation(self) -> Array:
        """How far each row gives way to a unit of its multiplier."""
        return (self.restoring & ~self.model.is_bound).astype(self.pairs.dtype)

    @property
    def operator_weight(self) -> Array:
        """The phase's factor on the derivative of `F`."""
        stiffness = jnp.full_like(self.pairs, epsilon(self.pairs) ** _STIFFNESS_EXPONENT)
        return jnp.where(self.restoring, 0.0, jnp.where(self.finding_ray, stiffness, 1.0))

    @traced_once
    def mean(self, products: Array) -> Array:
        """The mean over the pairs of a vector that is 0 elsewhere."""
        return jnp.sum(products) / jnp.maximum(self.pairs, 1.0)

    def gap(self, iterate: Iterate) -> Array:
        """The papers' mu."""
        return self.mean(iterate.products)

    def least(self, values: Array) -> Array:
        """The minimum over the pairs."""
        return jnp.min(jnp.where(self.paired, values, jnp.inf), initial=jnp.inf)

    def inverse(self, values: Array) -> Array:
        """The inverse on the pairs, and 0 elsewhere."""
        return 1 / jnp.where(self.paired, values, jnp.inf)

    def to_user(self, iterate: Iterate) -> Point:
        """Where the functions are evaluated. Only affine ones are defined outside the bounds."""
        point = self.scaling.to_user(iterate.x, iterate.y)
        return point if self.is_affine else Point(self.model.clip(point.x), point.y)

    def rows(self, user_rows: Array) -> Array:
        return jnp.where(self.present, self.scaling.rows * user_rows, 0.0)

    def force(self, user_force: Array) -> Array:
        """`F`, or a term that is added to it."""
        return self.scaling.objective * self.scaling.columns * user_force

    def negligible(self, tol: Array) -> Array:
        """A residual that is far below `tol`, both in these units and in the user's."""
        units = jnp.append(self.force(jnp.ones_like(self.scaling.columns)), self.scaling.rows)
        return _NEGLIGIBLE * tol * jnp.min(jnp.append(units, self.scaling.sizes.x), initial=1.0)

    def jacobian(self, at: Evaluation) -> Jacobian:
        rows = jnp.where(self.present, self.scaling.rows, 0.0)
        return at.jacobian.scaled_but_bounds(rows, self.scaling.columns)

    def hessian(self, point: Point) -> Matrix:
        """The derivative of `F + J'y`, at a point in the user's units."""
        scaling = self.scaling
        if isinstance(self.model, AffineModel):
            # In this order, all but the last product is the same in every iteration.
            hessian = self.model.matrix.scaled(scaling.objective * scaling.columns, scaling.columns)
            hessian = hessian.scaled(jnp.full_like(point.x, self.operator_weight))
            return as_semidefinite(hessian) if self.model.is_minimization else hessian
        weight = scaling.objective * self.operator_weight
        hessian = self.model.hessian(point.x, scaling.objective * point.y, weight)
        return hessian.scaled(scaling.columns, scaling.columns)

    def residual(self, iterate: Iterate, stationarity: Array, user_rows: Array) -> Residual:
        """The residual, given the phase's `F + J'y` and rows in the user's units."""
        primal = self.rows(user_rows) + iterate.slack - self.relaxation * iterate.y
        return Residual(self.force(stationarity), primal)

    def residual_at(self, iterate: Iterate, at: Evaluation) -> Residual:
        """The residual, given the model's evaluation at the iterate."""
        model, point = self.model, self.to_user(iterate)
        operator, rows = jnp.where(self.restoring, 0.0, at.gradient), at.rows
        if isinstance(model, AffineModel):

            def recession() -> tuple[Array, Array]:
                identity = iterate.x / self.force(jnp.ones_like(iterate.x))
                stiff = self.operator_weight * model.matrix.times(point.x)
                return identity + model.vector + stiff, at.jacobian.times(point.x)

            operator, rows = lax.cond(self.finding_ray, recession, lambda: (operator, rows))
        return self.residual(iterate, operator + at.jacobian.transpose_times(point.y), rows)
