"""The solve behind every derivative, against NumPy's pseudo-inverse."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxopt_degen import vm
from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.linalg.matrix import Jacobian
from jaxopt_degen.linalg.saddle import Saddle
from jaxopt_degen.linalg.singular import solve_singular
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.linalg.sparse.pattern import Pattern
from tests.support import close

N, M = 7, 9


def _sparse(entries):
    return SparseMatrix(entries.ravel(), Pattern.of(sp.csr_array(np.ones(entries.shape))))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solved(store, symmetric, *arrays):
    def solve(hessian, rows, bounds, right):
        kept = jnp.concatenate([jnp.ones(M, bool), bounds != 0])
        jacobian, none = Jacobian(store(rows), (bounds,)), jnp.zeros(M + N, right.dtype)
        system = Saddle(store(hessian), jacobian, kept, none, symmetric)
        return solve_singular(system, right, none[0], jnp.bool_(True))

    return vm.run(solve, *arrays)


def draw(seed, rank, flat, symmetric, consistent):
    """Dependent rows and bounds of this rank, and a Hessian that is flat along some of the rest."""
    rng = np.random.default_rng(seed)
    bounds = np.where(np.arange(N) < rank // 2, -1.0, 0.0)
    basis = np.linalg.qr(np.column_stack([np.eye(N, rank // 2), rng.normal(size=(N, N))]))[0]
    rows = np.linalg.qr(rng.normal(size=(M, M)))[0][:, :rank] @ basis[:, :rank].T
    curved = basis[:, : N - min(flat, N - rank)]
    core = np.diag(rng.uniform(0.5, 2, curved.shape[1]))
    core[:rank, :rank] *= -1 if symmetric else 1
    skew = np.zeros_like(core) if symmetric else np.triu(rng.normal(size=core.shape), 1)
    hessian, jacobian = (
        curved @ (core + skew - skew.T) @ curved.T,
        np.vstack([rows, np.diag(bounds)]),
    )
    matrix = np.block([[hessian, jacobian.T], [jacobian, np.zeros((M + N, M + N))]])
    right = rng.normal(size=len(matrix)) * np.append(np.ones(N + M), bounds)
    right = matrix @ right if consistent else right
    return (hessian, rows, bounds, right), np.linalg.pinv(matrix, 1e-10) @ right


@pytest.mark.parametrize("symmetric", [True, False], ids=["symmetric", "nonsymmetric"])
@pytest.mark.parametrize("store", [DenseMatrix, _sparse], ids=["dense", "sparse"])
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(0, N), st.integers(0, 2), st.booleans())
def test_the_solution_is_that_of_least_squares_and_least_norm(
    store, symmetric, seed, rank, flat, consistent
):
    arrays, expected = draw(seed, rank, flat, symmetric, consistent)
    close(_solved(store, symmetric, *arrays), expected, 1e-7)
