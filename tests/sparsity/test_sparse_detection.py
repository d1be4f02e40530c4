"""Patterns and coloured derivatives, against dense differentiation."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.experimental.sparse import BCOO

import jaxopt_degen as jd
from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.problems.base import flatten
from jaxopt_degen.sparsity.colouring import colour
from tests.support import close

N = 12
SHUFFLE = np.random.default_rng(0).permutation(N)
BANDED = np.eye(N) - 2 * np.eye(N, k=1)
STORED = BCOO.from_scipy_sparse(sp.coo_array(BANDED))


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, dx: (straight_through(*x), *dx))


@jax.custom_vjp
def reverse_only(x):
    return x[1:] * x[:-1]


reverse_only.defvjp(
    lambda x: (x[1:] * x[:-1], x),
    lambda x, g: (jnp.pad(g * x[:-1], (1, 0)) + jnp.pad(g * x[1:], (0, 1)),),
)

# Each with the entries of its Jacobian. All start from x = 0 and p = 0.
FUNCTIONS = {
    "vanishing at the start": (lambda x, p: p * x[1:] * x[:-1], 2 * (N - 1)),
    "branch": (lambda x, p: jnp.where(x[1:] > p, x[:-1] ** 2, x[1:]), 2 * (N - 1)),
    "computed indices": (lambda x, p: x[(jnp.asarray(SHUFFLE) * 5 + 1) % N] ** 3, N),
    "scatter": (lambda x, p: jnp.zeros(N).at[SHUFFLE // 2].add(jnp.sin(x)), N),
    "constant matrix": (lambda x, p: jnp.tanh(BANDED @ x), 2 * N - 1),
    "BCOO": (lambda x, p: jnp.tanh(STORED @ x**2), 2 * N - 1),
    "one function twice": (
        lambda x, p: jnp.where(SHUFFLE < 0, x, 0.0) + jnp.where(x > p, x**2, 0.0),
        N,
    ),
    "scan": (lambda x, p: lax.scan(lambda a, b: (b, a * b), p, x)[1], 2 * N - 1),
    "counted loop": (
        lambda x, p: lax.fori_loop(1, N, lambda i, a: a.at[i].set(x[i] * x[i - 1]), 0 * x),
        2 * (N - 1),
    ),
    "cond": (lambda x, p: lax.cond(x[0] > p, jnp.sin, lambda x: x[::-1] ** 2, x), 2 * N),
    "convolution": (lambda x, p: jnp.convolve(x, jnp.array([p, 1, p]), "valid") ** 2, 3 * (N - 2)),
    "running sums": (lambda x, p: jnp.cumsum(x.reshape(4, 3) ** 2, axis=1), 24),
    "small products": (lambda x, p: (lambda a: a @ a.mT)(x.reshape(2, 3, 2)), 60),
    "small solves": (
        lambda x, p: jax.vmap(lambda v: jnp.linalg.solve(9 * jnp.eye(3) + v[None], v))(
            x.reshape(4, 3)
        )[:, 0],
        N,
    ),
    "sorting": (lambda x, p: jnp.sort(x.reshape(4, 3)) ** 2, 3 * N),
    "strides": (lambda x, p: jnp.tile(jnp.roll(x, 1)[::2] * x[1::2], 2), N * 2),
    "custom_jvp": (lambda x, p: straight_through(x), N),
    "custom_vjp": (lambda x, p: reverse_only(x), 2 * (N - 1)),
    "dense row and column": (lambda x, p: jnp.append(x[0] * x[1:], x @ x), 3 * N - 2),
}


def square(x, *_):
    return x @ x


def as_array(matrix):
    array = np.zeros(matrix.shape)
    array[matrix.pattern.rows, matrix.pattern.columns] = matrix.entries
    return array


@pytest.mark.parametrize(("function", "entries"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_pattern_holds_at_every_point_and_for_all_data(function, entries):
    @jax.jit
    def derivatives(x, y, p):
        model = flatten(jd.NLP(square, jnp.zeros(N), args=p, eq=function)).model
        dense = (
            model.first_derivatives(x)[1].entries,
            model.hessian(x, y[: model.row_count]).entries,
        )
        problem = jd.NLP(square, jnp.zeros(N), args=p, eq=function, sparsity="sparse")
        model = flatten(problem).model
        return (model.first_derivatives(x)[1], model.hessian(x, y[: model.row_count])), dense

    x, y = np.split(np.random.default_rng(1).normal(size=3 * N), [N])
    sparse, dense = derivatives(x, y, 0.3)
    assert sparse[0].pattern.size == entries
    assert sparse[1].pattern.size < N * N
    for matrix, array in zip(sparse, dense, strict=True):
        close(as_array(matrix), array, 1e-12)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 30), st.integers(0, 2), st.integers(0, 2), st.booleans())
def test_colouring_recovers_any_matrix(m, dense_rows, dense_columns, forward_mode):
    rng = np.random.default_rng(m)
    mask = rng.random((m, 25)) < 0.08
    mask[:dense_rows], mask[:, :dense_columns] = True, True
    array = rng.normal(size=mask.shape) * mask
    colouring = colour(Pattern(mask.shape, *mask.nonzero()), forward_mode)
    matrix = jax.jit(lambda x: colouring.jacobian(lambda x: array @ x, x))(np.zeros(25))
    close(as_array(matrix), array, 1e-14)


def test_a_dense_row_and_column_cost_one_direction_each():
    n = 2000
    problem = jd.NLP(square, np.zeros(n), eq=lambda x: jnp.append(x[0] * x[1:], x @ x))
    structure = flatten(problem).model.derivatives.sparse
    assert sum(structure.jacobian.directions) == 3
    assert sum(structure.hessian.directions) == 3


def chain(x):
    return jnp.sum(jnp.diff(x) ** 2)


def scattered(x):
    partners = np.random.default_rng(0).integers(x.size, size=(10, x.size))
    return jnp.sum(x[None] * x[partners])


def coupled(x):
    return jnp.sum(x) ** 2


@pytest.mark.parametrize(
    ("objective", "n", "sparsity", "reason"),
    [
        (chain, 200, "auto", "Sparse"),
        (chain, 10, "auto", "small"),
        (chain, 10, "sparse", "Sparse"),
        (chain, 200, "dense", 'is "dense"'),
        (scattered, 120, "auto", "nearly full"),
        (coupled, 120, "auto", "nonzero entries"),
        (coupled, 5000, "auto", "couples"),
    ],
)
def test_the_choice_is_reported_with_its_reason(objective, n, sparsity, reason):
    report = jd.backend(jd.NLP(objective, np.zeros(n), sparsity=sparsity))
    assert report.sparse == (reason == "Sparse")
    assert re.search(reason, str(report))


def test_a_changed_constant_gets_its_own_pattern():
    matrix = np.eye(N)

    def rows(x):
        return matrix @ x

    problem = jd.NLP(square, np.zeros(N), eq=rows, sparsity="sparse")
    assert f"{N} in the Jacobian" in str(jd.backend(problem))
    matrix[0, 1] = 1
    assert f"{N + 1} in the Jacobian" in str(jd.backend(problem))


def test_a_dense_problem_that_is_too_large_is_refused():
    with pytest.raises(MemoryError, match=r"dense since .* 20 GB .*jd.Sparsity"):
        jd.solve(jd.NLP(coupled, np.zeros(50_000), hessian="exact"))


@pytest.mark.parametrize(
    ("sparsity", "error", "message"),
    [
        (lambda: True, ValueError, "sparsity must be"),
        (lambda: "sparse", ValueError, "No pattern was found.*couples"),
        (lambda: jd.Sparsity(hessian=sp.eye_array(3)), ValueError, r"hessian has shape \(3, 3\)"),
        (lambda: jd.Sparsity(jacobian=np.ones(3)), ValueError, "jacobian must be a matrix"),
        (lambda: jax.jit(jd.Sparsity)(np.eye(2)), TypeError, "jacobian is traced"),
    ],
)
def test_a_bad_request_names_its_fault(sparsity, error, message):
    with pytest.raises(error, match=message):
        jd.solve(jd.NLP(coupled, np.zeros(5000), sparsity=sparsity()))


def test_a_small_problem_imports_nothing_heavy():
    script = (
        "import sys, jaxopt_degen as jd;"
        "jd.backend(jd.NLP(lambda x: x @ x, [1.0, 2.0]));"
        "assert not {'pymetis', 'scipy.sparse.csgraph'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
