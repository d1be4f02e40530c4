"""The interface between solvers and a linear-algebra back end.

A solver sees matrices only through these methods, so a back end is three classes: its `Matrix`,
the `Assembled` Newton matrix, and the `Factors` of that.
"""

from __future__ import annotations

import enum
from typing import Protocol, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.trees import record, traced_once


class Method(enum.Enum):
    """What a factorization may assume, and so how it is done."""

    DEFINITE = enum.auto()
    """Symmetric, without pivoting. Not `ok` unless `H + shift + J' W J` is positive definite."""
    PIVOTED = enum.auto()
    """Any nonsingular system, and stable however large the weights are."""


class Hessian(Protocol):
    """What a Newton step needs of a Hessian, or of an approximation of one."""

    def times(self, vector: Array) -> Array:
        """`A v`."""

    def magnitudes(self) -> Self:
        """`|A|`, with 0 for an entry that is not finite."""

    def diagonal(self) -> Array:
        """The main diagonal."""

    def assemble(self, jacobian: Jacobian, weights: Array, method: Method) -> Assembled:
        """The Newton matrix that has this Hessian: the work that no shift changes."""


class Matrix(Hessian, Protocol):
    """A true Hessian, or the Jacobian of the constraint functions."""

    def transpose_times(self, vector: Array) -> Array:
        """`A' v`."""

    def transpose(self) -> Self:
        """`A'`."""

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Self:
        """`diag(rows) A diag(columns)`."""

    def row_norms(self) -> Array:
        """The largest magnitude in each row."""


class Assembled(Protocol):
    """A Newton matrix, ready to be factored."""

    def factor(self, shift: Array) -> Factors:
        """Factor, with a scalar or a vector added to the Hessian's diagonal."""


class Factors(Protocol):
    """A factored Newton matrix."""

    @property
    def ok(self) -> Array:
        """Whether the factorization succeeded."""

    def solve(
        self, jacobian: Jacobian, weights: Array, primal: Array, dual: Array
    ) -> tuple[Array, Array]:
        """Solve once, without refinement. See `NewtonSystem` for the equations."""


@record
class Jacobian:
    """The Jacobian of all rows: the constraint functions, then each block of bounds.

    Attributes:
        matrix: The rows of the constraint functions.
        bounds: The diagonal of each block of bounds, which has one row for each unknown.
    """

    matrix: Matrix
    bounds: tuple[Array, ...]

    def split(self, rows: Array) -> tuple[Array, list[Array]]:
        """Cut a vector over all rows into the constraint functions' part and the blocks'."""
        if not self.bounds:
            return rows, []
        n = self.bounds[0].size
        m = rows.size - n * len(self.bounds)
        blocks = [lax.slice(rows, (start,), (start + n,)) for start in range(m, rows.size, n)]
        return lax.slice(rows, (0,), (m,)), blocks

    @traced_once
    def times(self, vector: Array) -> Array:
        """`J v`."""
        return jnp.concatenate([self.matrix.times(vector), *(d * vector for d in self.bounds)])

    @traced_once
    def transpose_times(self, rows: Array) -> Array:
        """`J' v`."""
        general, blocks = self.split(rows)
        terms = (d * block for d, block in zip(self.bounds, blocks, strict=True))
        return sum(terms, self.matrix.transpose_times(general))

    def scaled(self, rows: Array, columns: Array | None = None) -> Jacobian:
        """`diag(rows) J diag(columns)`."""
        general, blocks = self.split(rows)
        bounds = [d * block for d, block in zip(self.bounds, blocks, strict=True)]
        if columns is not None:
            bounds = [d * columns for d in bounds]
        return Jacobian(self.matrix.scaled(general, columns), tuple(bounds))

    def scaled_but_bounds(self, rows: Array, columns: Array) -> Jacobian:
        """`scaled`, where the factor of each bound is the inverse of its unknown's."""
        return Jacobian(self.matrix.scaled(self.split(rows)[0], columns), self.bounds)

    def row_norms(self) -> Array:
        """The largest magnitude in each row."""
        return jnp.concatenate([self.matrix.row_norms(), *map(jnp.abs, self.bounds)])

    def magnitudes(self) -> Jacobian:
        """`|J|`."""
        return Jacobian(self.matrix.magnitudes(), tuple(map(jnp.abs, self.bounds)))

    def bound_curvature(self, weights: Array) -> Array | float:
        """The diagonal that the bounds add to the Hessian when their rows are eliminated."""
        _, blocks = self.split(weights)
        return sum((d * d * block for d, block in zip(self.bounds, blocks, strict=True)), 0.0)

    def bound_force(self, weights: Array, primal: Array, dual: Array) -> Array:
        """`primal`, with what the bounds add to it when their rows are eliminated."""
        blocks = zip(self.bounds, self.split(weights)[1], self.split(dual)[1], strict=True)
        return sum((d * w * v for d, w, v in blocks), primal)

    def bound_steps(self, weights: Array, dx: Array, dual: Array) -> list[Array]:
        """`dy` of each block of bounds, once `dx` is known."""
        blocks = zip(self.bounds, self.split(weights)[1], self.split(dual)[1], strict=True)
        return [w * (d * dx - v) for d, w, v in blocks]
