"""A diagonal plus a few terms of rank one, factored in memory that is linear in its size."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.linalg import dense_operations as operations
from jaxopt_degen.linalg.dense import DenseMatrix, product
from jaxopt_degen.linalg.matrix import Assembled, Factors, Jacobian, Method
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.trees import epsilon, record

# The diagonal of the rows' Schur complement is raised by this many roundoffs, which dependent rows
# need if their own stabilization is less.
_ROUNDOFFS = 16.0


@functools.lru_cache
def identity_pattern(size: int) -> Pattern:
    return Pattern((size, size), np.arange(size), np.arange(size))


@record
class LowRank:
    """`diag(base) + A'A - B'B`, where `terms` has the rows of `A` and then as many of `B`."""

    base: Array
    terms: Array

    @staticmethod
    def of_diagonal(base: Array) -> LowRank:
        return LowRank(base, jnp.zeros((0, base.size), base.dtype))

    @property
    def signs(self) -> np.ndarray:
        return np.repeat(np.array([1, -1], self.base.dtype), len(self.terms) // 2)

    def times(self, vector: Array) -> Array:
        return self.base * vector + product(self.signs * product(self.terms, vector), self.terms)

    def diagonal(self) -> Array:
        return self.base + jnp.sum(self.signs[:, None] * self.terms**2, axis=0)

    def magnitudes(self) -> LowRank:
        """Those of the diagonal alone. The others would take time quadratic in the size."""
        return LowRank.of_diagonal(jnp.abs(self.diagonal()))

    def assemble(self, jacobian: Jacobian, weights: Array, method: Method) -> Assembled:
        n, m = self.base.size, jacobian.split(weights)[0].size
        diagonal: Assembled = _Diagonal(self.base, jacobian, weights)
        if isinstance(jacobian.matrix, SparseMatrix):
            matrix = SparseMatrix(self.base, identity_pattern(n))
            diagonal = matrix.assemble(jacobian, weights, Method.DEFINITE)
        elif n <= 2 * (m + len(self.terms)):  # The whole matrix is hardly larger than its parts.
            entries = product(self.terms.T, self.signs[:, None] * self.terms)
            return DenseMatrix(entries + jnp.diag(self.base)).assemble(jacobian, weights, method)
        return _Updated(diagonal, self, jacobian, weights) if len(self.terms) else diagonal


@record
class _Diagonal:
    """A Newton matrix with a diagonal Hessian and dense rows, from which `x` is eliminated.

    With the rows `R` scaled by the roots of their weights, that leaves `I + R D^-1 R'`. It is
    itself a Newton matrix, in which rows and unknowns have changed places.
    """

    base: Array
    jacobian: Jacobian
    weights: Array

    def factor(self, shift: Array) -> _Schur:
        inverse = 1 / (self.base + shift + self.jacobian.bound_curvature(self.weights))
        roots = jnp.sqrt(self.jacobian.split(self.weights)[0])
        ok = jnp.all(inverse > 0) & jnp.all(inverse < jnp.inf)
        if not roots.size:
            return _Schur(inverse, None, ok)
        columns = _columns(self.jacobian, roots)
        matrix = DenseMatrix(jnp.eye(roots.size, dtype=roots.dtype))
        assert isinstance(columns.matrix, DenseMatrix)
        floor = _ROUNDOFFS * epsilon(roots) * product(inverse, columns.matrix.entries**2)
        factors = matrix.assemble(columns, inverse, Method.DEFINITE).factor(floor)
        return _Schur(inverse, factors, ok & factors.ok)


def _columns(jacobian: Jacobian, roots: Array) -> Jacobian:
    return Jacobian(jacobian.matrix.scaled(roots).transpose(), ())


@record
class _Schur:
    inverse: Array
    factors: Factors | None
    ok: Array

    def solve(
        self, jacobian: Jacobian, weights: Array, primal: Array, dual: Array
    ) -> tuple[Array, Array]:
        roots, wanted = jnp.sqrt(jacobian.split(weights)[0]), jacobian.split(dual)[0]
        right = jacobian.bound_force(weights, primal, dual)
        scaled, minus_dx = roots, -self.inverse * right
        if self.factors is not None:
            columns = _columns(jacobian, roots)
            scaled, minus_dx = self.factors.solve(columns, self.inverse, -roots * wanted, right)
        dx = -minus_dx
        return dx, jnp.concatenate([roots * scaled, *jacobian.bound_steps(weights, dx, dual)])


@record
class _Updated:
    """The terms are brought in by the formula of Sherman, Morrison and Woodbury."""

    diagonal: Assembled
    hessian: LowRank
    jacobian: Jacobian
    weights: Array

    def factor(self, shift: Array) -> _Woodbury:
        factors, terms = self.diagonal.factor(shift), self.hessian.terms

        def response(term: Array) -> Array:
            return factors.solve(self.jacobian, self.weights, term, 0 * self.weights)[0]

        capacitance = product(terms, jax.vmap(response)(terms).T)
        # It needs no pivoting, and has the terms' own signs if the whole matrix is definite.
        factor, negatives = operations.Ldl()(capacitance, jnp.asarray(self.hessian.signs))
        return _Woodbury(factors, terms, factor, factors.ok & (negatives == len(terms) // 2))


@record
class _Woodbury:
    diagonal: Factors
    terms: Array
    capacitance: Array
    ok: Array

    def solve(
        self, jacobian: Jacobian, weights: Array, primal: Array, dual: Array
    ) -> tuple[Array, Array]:
        dx, _ = self.diagonal.solve(jacobian, weights, primal, dual)
        (shares,) = operations.LdlSolve()(self.capacitance, product(self.terms, dx))
        return self.diagonal.solve(jacobian, weights, primal - product(shares, self.terms), dual)
