"""The Newton systems of Hessians that are never formed, against those that are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.linalg.low_rank import LowRank
from jaxopt_degen.linalg.matrix import Jacobian
from jaxopt_degen.linalg.matrix_free import MatrixFree
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.linalg.sparse.pattern import Pattern
from tests.support import close

N = 40


@jax.jit
def solved(system, primal, dual):
    factors = system.assemble().factor(jnp.float64(0.1))
    return system.solve(factors, 0.1, primal, dual), factors.ok


@pytest.mark.parametrize("kind", ["dense rows", "sparse rows", "no rows", "products"])
def test_the_solution_is_that_of_the_whole_matrix(kind):
    rng = np.random.default_rng(0)
    base, terms = rng.uniform(1, 2, N), rng.normal(size=(4, N)) * [[1], [1], [0.05], [0.05]]
    whole = np.diag(base) + terms[:2].T @ terms[:2] - terms[2:].T @ terms[2:]
    rows = (rng.normal(size=(2, N)) * (rng.random((2, N)) < 0.3))[[0, 1, 1]]
    rows = rows[: 0 if kind == "no rows" else 3]
    matrix = DenseMatrix(rows)
    if kind == "sparse rows":
        matrix = SparseMatrix(rows[rows != 0], Pattern(rows.shape, *np.nonzero(rows)))
    hessian = LowRank(base, terms)
    if kind == "products":
        hessian = MatrixFree.of(Partial(jnp.matmul, whole), jnp.ones(N))
    weights = np.append(np.full(len(rows), 1e4), rng.random(N) * (rng.random(N) < 0.5))
    primal, dual = rng.normal(size=N), rng.normal(size=weights.size)
    system = NewtonSystem(hessian, Jacobian(matrix, (-np.ones(N),)), weights)

    (dx, dy), ok = solved(system, primal, dual)
    stacked = np.vstack([rows, -np.eye(N)])
    condensed = whole + 0.1 * np.eye(N) + stacked.T * weights @ stacked
    expected = np.linalg.solve(condensed, primal + stacked.T @ (weights * dual))
    assert ok
    close(dx, expected, 1e-8)
    close(dy, weights * (stacked @ expected - dual), 1e-5)
    if kind != "products":
        indefinite = LowRank(base, terms[::-1])
        assert not solved(NewtonSystem(indefinite, system.jacobian, weights), primal, dual)[1]


def test_estimated_magnitudes_are_exact_for_a_band_and_too_small_for_a_dense_matrix():
    rng = np.random.default_rng(0)
    dense, size = rng.normal(size=(N, N)), 10 ** rng.uniform(-3, 3, N)
    dense += dense.T
    band = np.triu(np.tril(dense, 7), -7)
    estimates = [MatrixFree.of(Partial(jnp.matmul, m), size).magnitudes() for m in (band, dense)]
    np.testing.assert_allclose(estimates[0].times(size), np.abs(band) @ size)
    shares = estimates[1].times(size) / (np.abs(dense) @ size)
    assert np.all((shares > 0.3) & (shares <= 1 + 1e-12))
