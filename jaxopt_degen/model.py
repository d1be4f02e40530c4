"""The one flat form that every problem takes, and all that solvers know about a problem.

A model asks for `x` and multipliers `y` with `F(x) + J(x)' y = 0`, where `F` is a gradient or an
operator and `J` is the Jacobian of the rows

    eq(x) = 0,   ineq(x) <= 0,   lb - x <= 0,   x - ub <= 0,

stacked in that order, with `y` nonnegative and complementary to the inequalities. A block of
bounds that the user did not give has no rows. Since data may be traced, two more cases are masks
and not shapes: a row below `-INFINITY` is absent, and an unknown with `lb == ub` has its lower row
as an equality and its upper row absent.
"""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Jacobian, Matrix, Method
from jaxopt_degen.linalg.sparse.analysis import Analysis
from jaxopt_degen.trees import epsilon, irregular, record, static

# Modelling languages write 1e20 for infinity. A tenth of it allows for rounding to float32.
INFINITY = 1e19

# Matrices with this many entries make an iteration of some tens of microseconds.
_TINY_ENTRIES = 400

# A point that is to be inside a bound is so by at least this many roundoffs.
_ROUNDOFFS = 4.0

# `Model.aside` moves each unknown by up to this share of its size.
_ASIDE = 0.3


@record
class Point:
    """Unknowns, and a multiplier for every row."""

    x: Array
    y: Array


@record
class Evaluation:
    """The functions and their first derivatives at one `x`. `gradient` is `F(x)`."""

    objective: Array
    gradient: Array
    rows: Array
    jacobian: Jacobian

    def stationarity(self, y: Array) -> Array:
        """`F + J' y`."""
        return self.gradient + self.jacobian.transpose_times(y)


@record
class Model(abc.ABC):
    """The bounds and the stacking of rows. A subclass supplies the functions."""

    x0: Array
    lb: Array | None
    ub: Array | None
    equalities: int = static()
    inequalities: int = static()

    is_minimization: ClassVar[bool] = True
    """Whether `F` is the gradient of the objective, so that the Hessian is symmetric."""

    has_start: ClassVar[bool] = True
    """Whether the user chose `x0`."""

    is_affine: ClassVar[bool] = False
    """Whether `F` and the rows are affine, so that their derivatives are their data."""

    @abc.abstractmethod
    def functions(self, x: Array) -> tuple[Array, Array]:
        """The objective, and `eq` and `ineq` stacked."""

    @abc.abstractmethod
    def evaluate(self, x: Array) -> Evaluation:
        """The objective, all rows, and their first derivatives."""

    @abc.abstractmethod
    def hessian(self, x: Array, y: Array, weight: Array | float = 1.0) -> Matrix:
        """The derivative in `x` of `weight * F + J' y`."""

    @abc.abstractmethod
    def operator(self, x: Array) -> Array:
        """`F(x)`."""

    def constraint_values(self, x: Array) -> Array:
        """`eq` and `ineq` stacked."""
        return self.functions(x)[1]

    def first_derivatives(self, x: Array) -> tuple[Array, Matrix]:
        """`F`, and the Jacobian of `eq` and `ineq` stacked."""
        at = self.evaluate(x)
        return at.gradient, at.jacobian.matrix

    def curvature(self, x: Array, direction: Array) -> Array:
        """The derivative of `F` along a direction."""
        return jax.jvp(self.operator, (x,), (direction,))[1]

    def constraint_curvatures(self, x: Array, direction: Array) -> Array:
        """The second derivative of each constraint along a direction."""

        # By reverse mode twice, since a function with a custom rule may have no forward mode.
        def slopes(x: Array) -> Array:
            rows, pullback = jax.vjp(self.constraint_values, x)
            return jax.grad(lambda y: jnp.sum(pullback(y)[0] * direction))(rows)

        return jax.jvp(slopes, (x,), (direction,))[1]

    def stationarity(self, x: Array, y: Array, weight: Array | float = 1.0) -> Array:
        """`weight * F + J' y`, without forming `J`."""
        _, pullback = jax.vjp(lambda x: self._rows(x, self.constraint_values(x)), x)
        return weight * self.operator(x) + pullback(y)[0]

    def hessian_times(self, x: Array, y: Array, weight: Array, vector: Array) -> Array:
        """The product with `hessian`, computed without a sparsity pattern."""
        return jax.jvp(self._gradient(y, weight), (x,), (vector,))[1]

    def _gradient(self, y: Array, weight: Array) -> Callable[[Array], Array]:
        """A function of `x` whose derivative is `hessian`."""
        return lambda x: Model.stationarity(self, x, y, weight)

    def values(self, x: Array) -> tuple[Array, Array]:
        """The objective and all rows."""
        objective, constraints = self.functions(x)
        return objective, self._rows(x, constraints)

    def _rows(self, x: Array, constraints: Array) -> Array:
        blocks = [constraints]
        if self.lb is not None:
            blocks.append(self.lb - x)
        if self.ub is not None:
            blocks.append(x - jnp.where(self.fixed, jnp.inf, self.ub))
        rows = jnp.concatenate(blocks)
        # Absent rows are kept finite, so that their product with a multiplier of 0 is 0.
        lowest = -(float(jnp.finfo(rows.dtype).max) ** 0.5)
        return jnp.where((rows < lowest) & ~self.is_equality, lowest, rows)

    def _evaluation(
        self, x: Array, objective: Array, gradient: Array, constraints: Array, matrix: Matrix
    ) -> Evaluation:
        bounds = tuple(jnp.full_like(x, sign) for sign, _ in self.signed_bounds)
        return Evaluation(objective, gradient, self._rows(x, constraints), Jacobian(matrix, bounds))

    @property
    def constraints(self) -> int:
        """The number of rows that are not bounds."""
        return self.equalities + self.inequalities

    @property
    def row_count(self) -> int:
        """The number of rows, bounds included."""
        return self.constraints + self.x0.size * len(self.signed_bounds)

    @property
    def signed_bounds(self) -> list[tuple[int, Array]]:
        """Each block of bounds that has rows, which are `sign * (x - bound)`."""
        return [(sign, b) for sign, b in ((-1, self.lb), (1, self.ub)) if b is not None]

    @property
    def fixed(self) -> Array:
        """Which unknowns have no room between their bounds."""
        if self.lb is None or self.ub is None:
            return jnp.zeros(self.x0.size, bool)
        return lax.ge(self.lb, self.ub)

    @property
    def is_bound(self) -> np.ndarray:
        """Which rows are bounds."""
        return np.arange(self.row_count) >= self.constraints

    @property
    def is_equality(self) -> Array:
        """Which rows must be 0."""
        rows = np.arange(self.row_count) < self.equalities
        if self.lb is None or self.ub is None:
            return jnp.asarray(rows)
        return lax.concatenate([rows[: self.constraints], self.fixed, rows[-self.x0.size :]], 0)

    def is_inequality(self, rows: Array) -> Array:
        """Which rows must be at most 0 and are not absent."""
        return ~self.is_equality & (rows > -INFINITY)

    def is_present(self, rows: Array) -> Array:
        """Which rows are not absent."""
        return self.is_equality | self.is_inequality(rows)

    def is_valid(self) -> Array:
        """Whether the data define a problem. Tracing may hide them until the solve runs."""
        lb, ub = self.box
        return jnp.all((lb <= ub) & (lb < jnp.inf) & (ub > -jnp.inf))

    def duality_gap(self, point: Point) -> Array:
        """The objective less that of the dual problem, or 0 if there is none at hand."""
        return jnp.zeros((), point.x.dtype)

    def refutes(self, point: Point, solved: Array, tol: Array) -> Array | None:
        """Whether the end of a solve shows a pattern to be wrong, or None if none can be."""
        return None

    def on_branch(self, active: Array) -> "Model":
        """The smooth problem that has the same solution near a point with these active rows."""
        return self

    @property
    def why_approximate(self) -> str:
        """The reason that no Hessian is formed, and `hessian` is `MatrixFree`, if that is so."""
        return ""

    def with_hessian(self, needed: str = "") -> "Model":
        """The model with an explicit Hessian, if that is small or `needed` names who needs it."""
        return self

    def with_sizes(self, size: Array) -> "Model":
        """The model for a derivative at a solution whose unknowns have this `size`.

        Finite differences take their steps from `x0`, which has no other use after the solve.
        """
        return replace(self, x0=size)

    @property
    def factorization(self) -> Method:
        """The one that suits the Newton matrix."""
        return Method.DEFINITE if self.is_minimization else Method.PIVOTED

    @property
    def analysis(self) -> Analysis | None:
        """The symbolic analysis of the Newton matrix, if it is sparse."""
        return None

    @property
    def why_dense(self) -> str:
        """The reason that there is no `analysis`."""
        return "the matrices are given dense"

    @property
    def is_tiny(self) -> bool:
        """Whether compiling a solve takes far longer than running it, however it is compiled."""
        return self.x0.size * (self.x0.size + self.constraints) <= _TINY_ENTRIES

    @property
    def matrix_entries(self) -> int:
        """About how many numbers the Newton matrix or its factor holds."""
        if self.analysis is None:
            return self.x0.size * (self.x0.size + self.constraints)
        return self.analysis.elimination.factor_size(self.is_minimization)

    @property
    def box(self) -> tuple[Array, Array]:
        """Both bounds, infinite where there is none."""
        lb = jnp.full_like(self.x0, -jnp.inf) if self.lb is None else self.lb
        ub = jnp.full_like(self.x0, jnp.inf) if self.ub is None else self.ub
        return lb, ub

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return jnp.clip(x, self.lb, self.ub)

    def inside(self, x: Array, margin: Array) -> Array:
        """The point nearest to `x` that is `margin` inside its bounds, or midway between them."""
        lb, ub = self.box
        margin = jnp.maximum(margin, _ROUNDOFFS * epsilon(x) * jnp.abs(self.clip(x)))
        margin = jnp.where(jnp.isfinite(margin), jnp.minimum(margin, (ub - lb) / 2), 0.0)
        return jnp.clip(x, lb + margin, ub - margin)

    def aside(self, x: Array, size: Array) -> Array:
        """A point some way from `x`, within the bounds, in a direction with no symmetry."""
        lb, ub = self.box
        moved = x + _ASIDE * irregular(x) * jnp.maximum(size, jnp.abs(x))
        return jnp.clip(moved, (x + lb) / 2, (x + ub) / 2)
