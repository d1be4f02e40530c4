"""The sparse back end behind the interface that solvers use, against the equations themselves."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxopt_degen.linalg.matrix import Jacobian, Method
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.linalg.sparse.analysis import analyse
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.linalg.sparse.pattern import Pattern
from tests.support import close

N = 120

# Differences between pairs, and then one sum of all, which is too long to be taken first.
PAIRS = np.kron(np.eye(N // 2), [1.0, -1.0])
ROWS = {"short": PAIRS, "long": np.vstack([PAIRS, np.ones(N)])}
BAND = Pattern.of(sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(N, N)))


def sparse(array, pattern=None):
    pattern = pattern or Pattern(array.shape, *array.nonzero())
    return SparseMatrix(array[pattern.rows, pattern.columns], pattern)


@functools.partial(jax.jit, static_argnums=0)
def solve(method, system, primal, dual):
    factors = system.assemble(method).factor(0.0)
    return factors.ok, *system.solve(factors, 0.0, primal, dual)


def check(method, hessian, rows, weights, bound_weights):
    """Whether the factorization is ok. If so, it recovers a planted solution."""
    rng, weights = np.random.default_rng(0), np.concatenate([weights, bound_weights])
    jacobian, present = np.vstack([rows, np.eye(N)]), weights > 0
    dx, dy = rng.normal(size=N), rng.normal(size=weights.size) * present
    dx[bound_weights > 1e20] = 0
    primal = hessian @ dx + jacobian.T @ dy
    dual = np.where(present, jacobian @ dx - dy / np.where(present, weights, 1), 7.0)
    system = NewtonSystem(sparse(hessian, BAND), Jacobian(sparse(rows), (np.ones(N),)), weights)
    ok, *found = solve(method, system, primal, dual)
    if ok:
        close(np.concatenate(found), np.concatenate([dx, dy]), 1e-7)
    return bool(ok)


each_length = pytest.mark.parametrize("rows", ROWS.values(), ids=ROWS)


@each_length
@pytest.mark.parametrize("method", Method)
def test_removed_rows_and_rigid_bounds(rows, method):
    weights = np.resize([1e8, 0.0, 1e-3, 1.0], len(rows))
    assert check(method, np.eye(N), rows, weights, np.resize([0, 0, 1e45, 2.0], N))


@each_length
@pytest.mark.parametrize(("other", "definite"), [(0.0, True), (-0.5, True), (-1.5, False)])
def test_ok_means_positive_curvature_along_the_rows(rows, other, definite):
    hessian = np.diag(np.resize([1.0, other], N))
    assert check(Method.DEFINITE, hessian, rows, np.full(len(rows), 1e8), np.zeros(N)) == definite


@pytest.mark.parametrize("curvature", [0.0, -1e-3])
def test_an_unknown_may_be_held_by_a_long_row_alone(curvature):
    weights, hessian = np.append(np.zeros(N // 2), 1e8), np.diag([curvature] + [1.0] * (N - 1))
    assert check(Method.DEFINITE, hessian, ROWS["long"], weights, np.zeros(N))


@each_length
def test_a_skew_matrix_is_solved_though_its_diagonal_is_zero(rows):
    hessian = np.kron(np.eye(N // 2), [[0.0, 2.0], [-2.0, 0.0]])
    assert check(Method.PIVOTED, hessian, rows, np.zeros(len(rows)), np.zeros(N))


def test_matrix_methods_agree_with_numpy():
    rng = np.random.default_rng(0)
    array, left, right = rng.normal(size=(7, 7)) * (rng.random((7, 7)) < 0.3), *rng.random((2, 7))
    matrix = sparse(array)
    close(matrix.diagonal(), np.diag(array))
    close(matrix.transpose().row_norms(), np.abs(array).max(axis=0))
    close(matrix.scaled(left, right).times(np.ones(7)), left * (array @ right))


def test_a_dense_row_and_column_leave_the_factor_linear():
    n = 3000
    hessian = sp.lil_array(sp.eye_array(n) + sp.eye_array(n, k=1))
    hessian[0, :] = 1
    jacobian = sp.vstack([hessian[1:], np.ones((1, n))])
    assert analyse(Pattern.of(hessian), Pattern.of(jacobian), 8).elimination.entries < 10 * n


def test_a_factor_that_is_too_large_is_refused_with_its_size():
    pytest.importorskip("pymetis")
    n = 100_000
    rows, columns = np.random.default_rng(0).integers(n, size=(2, 4 * n))
    with pytest.raises(MemoryError, match=r"at least [\d.]+ GB .* limit is 2 GB.*MEMORY_GB"):
        analyse(Pattern((n, n), rows, columns), Pattern((0, n), [], []), 8)


def test_the_rows_of_a_linear_program_need_not_come_first():
    # Disjoint rows of 5 unknowns: taken last, they fill nothing.
    rows, nothing = Pattern.of(sp.kron(sp.eye_array(20), np.ones((1, 5)), "csr")), np.zeros(0)
    analysis = analyse(Pattern((100, 100), nothing, nothing), rows, 8, semidefinite=True)
    assert analysis.elimination.entries == rows.size
