"""Each operation of the kernel and its equal in JAX, against NumPy."""

import concurrent.futures
import functools
import os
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

from jaxopt_degen.linalg import dense_operations as dense
from jaxopt_degen.linalg.sparse import operations as sparse
from jaxopt_degen.linalg.sparse.analysis import analyse
from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.native import kernel

needs_kernel = pytest.mark.skipif(bool(kernel.absence()), reason=f"no kernel: {kernel.absence()}")

# One problem, narrow vectors, and whole vectors with a remainder in either precision.
each_way = pytest.mark.parametrize(
    ("portable", "lanes", "dtype"),
    [
        (True, 2, np.float64),
        *(
            pytest.param(False, lanes, dtype, marks=needs_kernel)
            for lanes in (1, 3, 19)
            for dtype in (np.float32, np.float64)
        ),
    ],
)


def apply(operation, *operands, portable=False):
    """The results for a batch along the first axis."""
    function = jax.jit(jax.vmap(operation.portable if portable else operation))
    return [np.asarray(result) for result in function(*operands)]


def agree(actual, expected):
    tolerance = 300 * np.finfo(actual.dtype).eps * max(1, np.abs(expected).max(initial=0))
    np.testing.assert_allclose(actual, expected, atol=tolerance, rtol=0, equal_nan=False)


def times(matrices, vectors):
    return np.einsum("bij,bj->bi", matrices, vectors)


@functools.cache
def newton_patterns(n, m, density, seed):
    rng = np.random.default_rng(seed)
    hessian, jacobian = rng.random((n, n)) < density, rng.random((m, n)) < density
    hessian |= hessian.T
    return analyse(*(Pattern(a.shape, *a.nonzero()) for a in (hessian, jacobian)), 8)


def newton_batch(analysis, lanes, symmetric, dtype, seed=0):
    """Diagonally dominant matrices whose diagonals have any sign, and the operands of `Factor`."""
    rng = np.random.default_rng(seed)
    h, j = analysis.hessian, analysis.jacobian
    (m, n), size = j.shape, analysis.elimination.size
    rows = np.concatenate([h.rows, n + j.rows, j.columns])
    columns = np.concatenate([h.columns, j.columns, n + j.rows])
    matrices = np.zeros((lanes, size, size), dtype)
    matrices[:, rows, columns] = rng.normal(size=(lanes, rows.size))
    matrices += matrices.transpose(0, 2, 1) * symmetric
    entries = matrices[:, rows, columns][:, : rows.size - j.size * symmetric]
    diagonal = ((1 + np.abs(matrices).sum(2)) * rng.choice([-1, 1], (lanes, n + m))).astype(dtype)
    return matrices + diagonal[:, None] * np.eye(size), (diagonal, 0 * diagonal, entries)


def check_sparse_solve(analysis, lanes, symmetric, dtype, portable):
    matrices, operands = newton_batch(analysis, lanes, symmetric, dtype)
    right = np.random.default_rng(1).normal(size=matrices.shape[:2]).astype(dtype)
    factor, negatives = apply(sparse.Factor(analysis, symmetric), *operands, portable=portable)
    (x,) = apply(sparse.Solve(analysis.elimination), factor, right, portable=portable)
    agree(x, np.linalg.solve(matrices, right[..., None])[..., 0])
    np.testing.assert_array_equal(negatives, np.sum(np.linalg.eigvals(matrices).real < 0, axis=1))


@each_way
@pytest.mark.parametrize("symmetric", [True, False])
def test_sparse_factor_solves_and_counts_negative_eigenvalues(portable, lanes, dtype, symmetric):
    check_sparse_solve(newton_patterns(40, 25, 0.06, 0), lanes, symmetric, dtype, portable)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.integers(1, 45),
    st.integers(0, 30),
    st.sampled_from([0.0, 0.03, 0.1, 0.4, 1.0]),
    st.sampled_from([1, 2, 9]),
    st.booleans(),
)
def test_any_pattern_is_factored(n, m, density, lanes, symmetric):
    check_sparse_solve(newton_patterns(n, m, density, n), lanes, symmetric, np.float64, False)


@needs_kernel
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_supernode_may_be_wider_than_a_panel(symmetric, dtype):
    check_sparse_solve(newton_patterns(210, 30, 0.025, 0), 1, symmetric, dtype, False)


@needs_kernel
@pytest.mark.parametrize("symmetric", [True, False])
def test_back_ends_give_the_same_factor_with_floors(symmetric):
    analysis = newton_patterns(40, 25, 0.06, 0)
    _, (diagonal, _, entries) = newton_batch(analysis, 2, symmetric, np.float64)
    floors = np.where(np.arange(diagonal.shape[1]) % 3 == 0, 2 * diagonal, 0.0)
    operation = sparse.Factor(analysis, symmetric)
    native, portable = (apply(operation, diagonal, floors, entries, portable=p) for p in (0, 1))
    agree(native[0], portable[0])
    agree(native[0][:, np.argsort(analysis.elimination.order)[::3]], 1 / floors[:, ::3])


@each_way
def test_sparse_products_and_norms(portable, lanes, dtype):
    rng, pattern = np.random.default_rng(0), newton_patterns(40, 25, 0.06, 0).jacobian
    entries, x, y = (rng.normal(size=(lanes, k)).astype(dtype) for k in (pattern.size, 40, 25))
    matrices = np.zeros((lanes, *pattern.shape))
    matrices[:, pattern.rows, pattern.columns] = entries
    run = functools.partial(apply, portable=portable)
    agree(*run(sparse.Product(pattern, False), entries, x), times(matrices, x))
    agree(*run(sparse.Product(pattern, True), entries, y), times(matrices.transpose(0, 2, 1), y))
    agree(*run(sparse.Take(pattern.columns), x), x[:, pattern.columns])
    agree(*run(sparse.RowNorms(pattern), entries), np.abs(matrices).max(axis=2))


@each_way
@pytest.mark.parametrize(("n", "m"), [(1, 0), (11, 6)])
def test_dense_operations(portable, lanes, dtype, n, m):
    rng, run = np.random.default_rng(0), functools.partial(apply, portable=portable)
    shapes = (n, n), (m, n), (n,), (m,)
    square, rows, x, y = (rng.normal(size=(lanes, *shape)).astype(dtype) for shape in shapes)
    columns, hessian = rows.transpose(0, 2, 1), square + square.transpose(0, 2, 1)
    agree(*run(dense.Product(False), rows, x), times(rows, x))
    agree(*run(dense.Product(True), rows, y), times(columns, y))
    condensed = hessian + x[:, None] * np.eye(n) + columns * y[:, None] @ rows
    agree(*run(dense.Condense(), hessian, x, rows, y), condensed)

    shift = (8 * n * np.sign(x)).astype(dtype)
    factor, negatives = run(dense.Ldl(), hessian, shift)
    (solution,) = run(dense.LdlSolve(), factor, x)
    agree(times(hessian, solution) + shift * solution, x)
    np.testing.assert_array_equal(negatives, np.sum(shift < 0, axis=1))

    # Without pivoting the first step would divide by 0.
    shuffled = np.roll(square + dtype(n) * np.eye(n, dtype=dtype), 1, axis=1)
    shuffled[:, 0, 0] *= n == 1
    agree(*run(dense.LuSolve(), *run(dense.Lu(), shuffled), times(shuffled, x)), x)


@pytest.mark.parametrize("fault", [np.nan, np.inf, 0.0])
def test_a_bad_matrix_is_reported_and_changes_no_other(fault):
    analysis = newton_patterns(40, 25, 0.06, 0)
    _, (diagonal, floors, entries) = newton_batch(analysis, 9, True, np.float64)
    factor = jax.jit(jax.vmap(sparse.Factor(analysis, True)))
    before = factor(diagonal, floors, entries)
    diagonal[4], entries[4] = fault, fault
    after = factor(diagonal, floors, entries)
    assert np.isnan(after[1][4])
    for clean, mixed in zip(before, after, strict=True):
        np.testing.assert_array_equal(np.delete(clean, 4, 0), np.delete(mixed, 4, 0))


def test_nested_and_partial_batches():
    pattern = Pattern.of(sp.eye_array(3, 4, k=1))
    entries, vectors = np.arange(6.0).reshape(2, 3), np.arange(20.0).reshape(4, 5)
    inner = jax.vmap(sparse.Product(pattern, False), (None, 1))
    (result,) = jax.vmap(inner, (0, None))(entries, vectors)
    np.testing.assert_array_equal(result, entries[:, None] * vectors[1:].T[None])


def test_other_platforms_lower_without_the_kernel():
    analysis = newton_patterns(40, 25, 0.06, 0)
    _, operands = newton_batch(analysis, 2, True, np.float64)
    traced = jax.jit(jax.vmap(sparse.Factor(analysis, True))).trace(*operands)
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert ("@jaxopt_degen_sparse_ldl" in traced.lower().as_text()) == (not kernel.absence())


@needs_kernel
def test_threads_do_not_disturb_each_other():
    def repeat(seed):
        analysis = newton_patterns(30 + 10 * seed, 25, 0.1, seed)
        _, operands = newton_batch(analysis, 19, True, np.float64)
        factor = jax.jit(jax.vmap(sparse.Factor(analysis, True)))
        first = np.asarray(factor(*operands)[0])
        return all(np.array_equal(factor(*operands)[0], first) for _ in range(200))

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert all(pool.map(repeat, range(4)))


# A full matrix of size 3, with one entry.
GOOD = {"order": [0, 1, 2], "pointers": [0, 2, 3, 3], "offsets": [0, 1, 2], "rows": [1, 2]}
GOOD |= {"panels": [0, 1, 3], "slots": [3], "starts": [1, 2], "distances": [2, 1, 1, 1]}


def call_factor(size=6, dtype=np.int32, **changes):
    indices = [np.array(a, dtype) for a in (GOOD | changes).values()]
    results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in ((size,), ())]
    operands = [*indices, jnp.ones(3), jnp.zeros(3), jnp.zeros(1)]
    return jax.block_until_ready(kernel.call("sparse_ldl", results, operands, 1))


@needs_kernel
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"order": [0, 1, 3]}, "order is out of range"),
        ({"order": [0, 1, 1]}, "not a permutation"),
        ({"pointers": [0, 4, 3, 3]}, "bad column pointers"),
        ({"pointers": [0, 2, 3]}, "sizes"),
        ({"offsets": [1, 1, 2]}, "rows are out of range"),
        ({"offsets": [0, -1, 2]}, "rows are out of range"),
        ({"rows": [1, 3]}, "row index is out of range"),
        ({"rows": [2, 1]}, "do not ascend"),
        ({"slots": [6]}, "slot is out of range"),
        ({"panels": [0, 1, 2]}, "bad panels"),
        ({"panels": [0, 0, 3]}, "bad panels"),
        ({"starts": [1, 3]}, "target is out of range"),
        ({"distances": [2, 4, 1, 1]}, "target is out of range"),
        ({"size": 5}, "sizes"),
        ({"dtype": np.int64}, "int32"),
    ],
)
def test_bad_index_arrays_are_refused(changes, message):
    np.testing.assert_array_equal(call_factor()[0], [1, 1, 1, 0, 0, 0])
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        call_factor(**changes)


@needs_kernel
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(sorted(GOOD)), st.data())
def test_no_index_array_makes_the_kernel_crash(name, data):
    numbers = st.integers(-1, 4) | st.sampled_from([-(2**31), 2**31 - 1])
    changed = data.draw(st.lists(numbers, min_size=len(GOOD[name]), max_size=len(GOOD[name])))
    indices = [np.array(a, np.int32) for a in (GOOD | {name: changed}).values()]
    solve = functools.partial(
        kernel.call, "sparse_solve", [jnp.ones(3)], [*indices[:5], jnp.ones(6), jnp.ones(3)], 1
    )
    for call in (functools.partial(call_factor, **{name: changed}), solve):
        try:
            jax.block_until_ready(call())
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            assert "jaxopt_degen's kernel" in str(error)


def solving_twice(setting, prelude=""):
    """What a new process says on its error stream."""
    script = f"""
import warnings
warnings.simplefilter("always")
import jax
import jaxopt_degen as jd
from jaxopt_degen.native import kernel
{prelude}
for size in (1, 2):
    jax.eval_shape(lambda: jd.solve(jd.LP([1.0] * size, lb=0)))
"""
    environment = os.environ | {"JAXOPT_DEGEN_KERNEL": setting}
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, env=environment, check=True, capture_output=True, text=True
    ).stderr


def test_the_first_solve_without_the_kernel_warns_with_the_cause_and_the_cure():
    said = solving_twice("", "kernel.source_digest = lambda: -1")
    assert said.count("runs without its CPU kernel") == 1
    assert re.search("because it was (not )?built.*Install", said)


def test_there_is_no_warning_where_the_kernel_is_switched_off():
    assert "kernel" not in solving_twice("off")


@each_way
@pytest.mark.parametrize("n", [1, 7, 22])
def test_the_inverse_factor_and_its_update(portable, lanes, dtype, n):
    rng = np.random.default_rng(n)
    root, (shift, *vectors) = rng.normal(size=(lanes, n, n)), rng.uniform(1, 2, (5, lanes, n))
    matrices = root @ root.transpose(0, 2, 1) / n
    operands = [array.astype(dtype) for array in (matrices, shift, *vectors)]
    (inverse,) = apply(dense.InverseCholesky(), *operands[:2], portable=portable)
    agree(inverse, np.linalg.inv(np.linalg.cholesky(matrices + shift[:, None] * np.eye(n))))
    (updated,) = apply(dense.RankTwo(), operands[0], *operands[2:], portable=portable)
    agree(updated, matrices - np.einsum("kbi,kbj->bij", vectors[::2], vectors[1::2]))
