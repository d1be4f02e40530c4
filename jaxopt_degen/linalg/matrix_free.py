"""A symmetric matrix that is known only by its products, and solved by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.low_rank import LowRank
from jaxopt_degen.linalg.matrix import Assembled, Factors, Jacobian, Method
from jaxopt_degen.trees import epsilon, irregular, magnitude, max_abs, record, select

# The columns are probed in this many groups, with a product each.
_GROUPS = 16

# A solve cuts its residual by eps to this power, and callers refine it. The steps suffice for a
# condition number of about 1e5.
_REDUCTION_EXPONENT = 0.4
_MOST_STEPS = 2000


@record
class MatrixFree:
    """`diag(rows) H diag(columns)`, where `product` multiplies by `H`.

    The magnitudes of the entries are estimated. Column `j` is in group `j mod 16`, and a product
    with the sizes of one group, under irregular signs, shows how much that group adds to each row.
    That is exact up to 16 columns, and for a band of that width it errs only in which column of a
    group an entry is taken to be. In a dense row entries cancel, so the estimate is too small.

    Attributes:
        product: A pytree. If None, this is the matrix of estimated magnitudes.
        size: That of each unknown.
        own, others: What each row has from its own group, and from each of the others.
    """

    product: Callable[[Array], Array] | None
    rows: Array
    columns: Array
    size: Array
    own: Array
    others: Array

    @staticmethod
    def of(product: Callable[[Array], Array], size: Array) -> MatrixFree:
        groups = min(_GROUPS, size.size)
        members = np.arange(size.size, dtype=np.int32) % groups
        signed = np.sign(irregular(size)) * size
        numbers = jnp.arange(groups, dtype=jnp.int32)
        sums = magnitude(lax.map(lambda g: product(jnp.where(members == g, signed, 0.0)), numbers))
        is_own, ones = numbers[:, None] == members[None], jnp.ones_like(size)
        own = jnp.sum(jnp.where(is_own, sums, 0.0), axis=0)
        return MatrixFree(product, ones, ones, size, own, jnp.where(is_own, 0.0, sums))

    def times(self, vector: Array) -> Array:
        if self.product is not None:
            return self.rows * self.product(self.columns * vector)
        shares = self.columns * vector / self.size
        return self.rows * (self.own * shares + jnp.sum(self._from_others(shares), axis=0))

    def _from_others(self, shares: Array) -> Array:
        groups = len(self.others)
        counts = np.bincount(np.arange(shares.size) % groups).astype(shares.dtype)
        totals = jnp.pad(shares, (0, -shares.size % groups)).reshape(-1, groups).sum(axis=0)
        return self.others * (totals / counts)[:, None]

    def transpose_times(self, vector: Array) -> Array:
        return self.transpose().times(vector)

    def transpose(self) -> MatrixFree:
        return replace(self, rows=self.columns, columns=self.rows)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> MatrixFree:
        scaled = self if rows is None else replace(self, rows=rows * self.rows)
        return scaled if columns is None else replace(scaled, columns=columns * self.columns)

    def magnitudes(self) -> MatrixFree:
        return replace(self, product=None, rows=jnp.abs(self.rows), columns=jnp.abs(self.columns))

    def row_norms(self) -> Array:
        shares = jnp.abs(self.columns) / self.size
        largest = jnp.maximum(self.own * shares, jnp.max(self._from_others(shares), axis=0))
        return jnp.abs(self.rows) * largest

    def diagonal(self) -> Array:
        """An estimate of its magnitudes."""
        return self.rows * self.own * self.columns / self.size

    def assemble(self, jacobian: Jacobian, weights: Array, method: Method) -> Assembled:
        # The preconditioner has the true rows, so their weights do not slow the iteration.
        norms = self.row_norms()
        base = jnp.where(norms > epsilon(norms) * max_abs(norms), norms, 1.0)
        return _Unformed(self, LowRank.of_diagonal(base).assemble(jacobian, weights, method))


@record
class _Unformed:
    hessian: MatrixFree
    preconditioner: Assembled

    def factor(self, shift: Array) -> _Iterative:
        # No step can be taken along a direction that a negative shift has made concave.
        shift = jnp.abs(shift)
        factors = self.preconditioner.factor(shift)
        return _Iterative(self.hessian, shift, factors, factors.ok)


@record
class _Search:
    """
    Attributes:
        solution, direction: Each is `(dx, dy)`, and the direction keeps the rows' equation.
        error, first: The squared residual in the preconditioner's norm: now, and at the start.
    """

    solution: tuple[Array, Array]
    direction: tuple[Array, Array]
    residual: Array
    error: Array
    first: Array
    steps: Array


@record
class _Iterative:
    hessian: MatrixFree
    shift: Array
    preconditioner: Factors
    ok: Array

    def solve(
        self, jacobian: Jacobian, weights: Array, primal: Array, dual: Array
    ) -> tuple[Array, Array]:
        def precondition(primal: Array, dual: Array) -> tuple[Array, Array]:
            return self.preconditioner.solve(jacobian, weights, primal, dual)

        # The first step is a whole one, to where the rows' equation holds.
        def step(last: _Search) -> _Search:
            (x, y), (dx, dy), begins = last.solution, last.direction, last.steps == 0
            image = self.hessian.times(dx) + self.shift * dx + jacobian.transpose_times(dy)
            length = jnp.where(begins, 1.0, last.error / jnp.sum(dx * image))
            residual = last.residual - length * image
            more_dx, more_dy = precondition(residual, jnp.zeros_like(dual))
            error = jnp.sum(residual * more_dx)
            kept = jnp.where(begins, 0.0, error / last.error)
            following = _Search(
                (x + length * dx, y + length * dy),
                (more_dx + kept * dx, more_dy + kept * dy),
                residual,
                error,
                jnp.where(begins, error, last.first),
                last.steps + 1,
            )
            return select(length > 0, following, replace(last, error=0 * last.error))

        def going(last: _Search) -> Array:
            target = epsilon(primal) ** (2 * _REDUCTION_EXPONENT) * last.first
            return (last.error > target) & (last.steps < _MOST_STEPS)

        # Squares of a small right-hand side would underflow.
        scale = inverse(jnp.maximum(max_abs(primal), max_abs(jnp.where(weights > 0, dual, 0.0))))
        primal, dual, one = scale * primal, scale * dual, jnp.ones_like(scale)
        nothing = jnp.zeros_like(primal), jnp.zeros_like(dual)
        start = _Search(nothing, precondition(primal, dual), primal, one, one, jnp.int32(0))
        end = lax.while_loop(going, step, start)
        # What is left of the residual is mostly the rows' to take.
        dx, dy = end.solution
        more_dx, more_dy = precondition(end.residual, nothing[1])
        return (dx + more_dx) / scale, (dy + more_dy) / scale
