"""Each expansion against XLA's own primitive, on seeded random operands."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.extend.core import jaxprs_in_params

from jaxopt_degen import vm
from jaxopt_degen.native import kernel
from jaxopt_degen.runtime.tracing.equations import bind, called, interpret, needed
from jaxopt_degen.vm.expansions import NAMES, expansion
from jaxopt_degen.vm.opcodes import Declined


def with_expansions(function):
    """`function` in the machine, if there is one, and otherwise with each expansion evaluated."""

    def expanded(*inputs):
        def results(equation, operands):
            name = equation.primitive.name
            callee = expansion(equation) if name in NAMES else called(equation)
            return bind(equation, *operands) if callee is None else evaluated(callee, operands)

        def evaluated(closed, operands):
            return interpret(closed, operands, lambda constant: constant, results)

        return evaluated(jax.make_jaxpr(function)(*inputs), inputs)

    def in_machine(*inputs):
        # The first result sets the machine's precision.
        lowered = jax.jit(functools.partial(vm.run, lambda *a: (jnp.zeros(()), function(*a))))
        lowered = lowered.lower(*inputs)
        assert "jaxopt_degen_machine" in lowered.as_text()
        return lowered.compile()(*inputs)[1]

    return jax.jit(expanded) if kernel.absence() else in_machine


def check(function, *inputs):
    """Compare with XLA, relative to the largest finite entry of each result."""
    flat = jax.jit(lambda *inputs: jax.tree.leaves(function(*inputs)))
    for found, wanted in zip(with_expansions(flat)(*inputs), flat(*inputs), strict=True):
        wanted, tolerance = np.asarray(wanted), 0
        if wanted.dtype.kind == "f":
            scale = np.abs(wanted[np.isfinite(wanted)]).max(initial=1)
            tolerance = 200 * np.finfo(wanted.dtype).eps * scale
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance, strict=True)


def derivatives(function):
    """The value, and the gradient and Hessian of a nonlinear sum of it."""

    def gradient(x):
        slope, value = jax.grad(lambda x: (jnp.sin(y := function(x)).sum(), y), has_aux=True)(x)
        return slope, (value, slope)

    return jax.jacfwd(gradient, has_aux=True)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def definite(a):
    return a @ a.mT / a.shape[-1] + jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)


def test_lu_gives_lapacks_three_results(random, dtype):
    shapes = [(1, 1), (2, 3, 4, 4), (3, 5, 2), (3, 2, 5), (3, 1), (1, 3)]
    matrices = [random.normal(size=shape).astype(dtype) for shape in shapes]
    check(lambda *each: list(map(lax.linalg.lu, each)), *matrices)


def test_lu_takes_the_first_of_tied_pivots_and_passes_zero_ones(random, dtype):
    # Elimination is exact on these, so that no tie is decided by roundoff.
    matrices = random.integers(-1, 2, (300, 3, 3)).astype(dtype)
    matrices[0] = 0
    check(lambda a: (lax.linalg.lu(a), jnp.linalg.slogdet(a)), matrices)


def test_a_singular_or_nan_matrix_has_no_finite_solution():
    matrices = np.array([[[1, 2], [2, 4]], [[np.nan, 1], [2, 3]], [[1, 2], [np.nan, 3]]])
    (x,) = with_expansions(lambda a: [jnp.linalg.solve(a, np.ones((3, 2, 1)))])(matrices)
    assert not np.isfinite(x).all(axis=1).any()


def test_pivots_become_a_permutation(random):
    pivots = random.integers(0, 6, (2, 9, 4), np.int32)
    check(lambda p: [lax.linalg.lu_pivots_to_permutation(q, 6) for q in (p, p[0, 0])], pivots)


def test_cholesky_is_nan_unless_the_matrix_is_definite(random, dtype):
    matrices = (random.normal(size=(2, 20, 4, 4)) + 3 * np.eye(4)).astype(dtype)
    matrices[0, :3] = np.ones((4, 4)), np.diag([1, 1, 1, 0]), np.diag([1, -1, 1, 1])
    check(lambda a: lax.linalg.cholesky(a, symmetrize_input=False), matrices)


def test_triangular_solves_follow_every_flag(random):
    def solves(a, b):
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        return [
            lax.linalg.triangular_solve(
                a, b if flags[0] else b.mT, conjugate_a=True, **dict(zip(names, flags, strict=True))
            )
            for flags in itertools.product([False, True], repeat=4)
        ]

    check(solves, random.normal(size=(2, 3, 3)), random.normal(size=(2, 3, 2)))


def test_a_matrix_of_order_16_is_solved(random):
    a = np.linalg.qr(random.normal(size=(16, 16)))[0]
    check(lambda a: (jnp.linalg.solve(a, a[0]), jnp.linalg.cholesky(definite(a))), a)


LINEAR_ALGEBRA = {
    "solve": lambda a: jnp.linalg.solve(a, a[0]),
    "inv": jnp.linalg.inv,
    "det": lambda a: jnp.linalg.det(jnp.kron(a, a.T)) + jnp.linalg.slogdet(a)[1],
    "cho_solve": lambda a: jax.scipy.linalg.cho_solve(
        (jnp.linalg.cholesky(definite(a)), True), a[0]
    ),
}


def alternating(names):
    """The two precisions take turns, since compiling is what these tests cost."""
    cases = list(zip(names, itertools.cycle([np.float32, np.float64])))
    return pytest.mark.parametrize(("name", "dtype"), cases, indirect=["dtype"])


@alternating(LINEAR_ALGEBRA)
def test_linear_algebra_has_xlas_derivatives_under_vmap(name, random, dtype):
    matrices = np.linalg.qr(random.normal(size=(5, 2, 2)))[0].astype(dtype)
    check(jax.vmap(derivatives(LINEAR_ALGEBRA[name])), matrices)


def test_extremes_are_the_first_of_ties_or_the_first_nan(random, dtype):
    def extremes(x):
        kinds = x, x > 0, jnp.nan_to_num(x).clip(-5, 5).astype(np.int32)
        found = [f(y, axis) for f in (jnp.argmax, jnp.argmin) for y in kinds for axis in (0, 1)]
        return found, lax.top_k(x, 3), lax.top_k(kinds[2], 2, axis=0)

    check(extremes, random.choice([-np.inf, -1, 0, 1, 1, 2, np.inf, np.nan], (40, 5)).astype(dtype))


def test_searches_put_nan_last_and_tie_the_zeros(dtype):
    x = np.array([-np.inf, -1, -0.0, 0, 1, 1, np.inf, np.nan, -np.nan], dtype)
    check(lambda x: [jnp.searchsorted(x, x, side) for side in ("left", "right")], x)
    check(lambda x: lax.eq_to_p.bind(x[:, None], x[None]), np.abs(x))


def test_rounding_is_exact_at_and_beside_halves(dtype):
    halves = np.append(np.arange(-4, 4) + 0.5, 1 / np.finfo(dtype).eps + np.arange(-1, 2))
    x = halves.astype(dtype)
    x = np.concatenate([x, np.nextafter(x, 0), np.nextafter(x, 9), dtype([0, np.inf, np.nan])])
    for method in lax.RoundingMethod:
        (found,) = with_expansions(lambda x, method=method: [lax.round(x, method)])(x)
        np.testing.assert_array_equal(found, lax.round(x, method))


def test_cumlogsumexp_neither_overflows_nor_trips_on_infinities(random, dtype):
    x = random.choice([-np.inf, -np.inf, -1, 0, 2, 1000, np.inf], (9, 5)).astype(dtype)
    check(lambda x: (lax.cumlogsumexp(x, 0), lax.cumlogsumexp(x, 1, reverse=True)), x)


@pytest.mark.parametrize("mode", ["drop", "clip"])
def test_scatters_join_repeated_and_stray_indices(mode, random):
    def scatters(x, rows, updates):
        at, whole = x.at[rows], (9 * x).astype(np.int32).at[rows, 1]
        found = [f(updates, mode=mode) for f in (at.subtract, at.multiply, at.min, at.max)]
        return found, whole.max(rows, mode=mode), x.at[1:3, 0].multiply(updates[0], mode=mode)

    rows = random.integers(-6, 6, (3, 7), np.int32)
    check(jax.vmap(scatters), random.normal(size=(3, 4, 2)), rows, random.normal(size=(3, 7, 2)))


@pytest.mark.parametrize("seed", range(6))
def test_convolutions_and_window_sums_follow_every_parameter(seed):
    random = np.random.default_rng(seed)
    rank, (b, f) = 1 + seed % 2, [(1, 1), (2, 1), (1, 2)][seed % 3]
    strides, spread, gaps, sizes = random.integers(1, 3, (4, rank)).tolist()
    padding = list(map(tuple, random.integers(-1, 3, (rank, 2)).tolist()))
    layout = [("NHWC", "HWIO", "CHNW"), ("NWC", "WIO", "CWN")][2 - rank]

    def windowed(x, kernel):
        options = strides, padding, spread, gaps
        sums = lax.reduce_window(x[0, ..., 0], 0.0, lax.add, sizes, *options)
        return sums, lax.conv_general_dilated(x, kernel, *options, layout, f, b)

    x = random.normal(size=(2 * b, *[6, 5][:rank], 3 * f))
    check(windowed, x, random.normal(size=(*np.add(sizes, 1), 3, 4)))


# A repeated entry, an empty row, and padding at the end.
ENTRIES = np.array([[0, 1], [0, 1], [0, 3], [2, 0], [2, 2], [3, 4]], np.int32)
STARTS = np.array([0, 3, 3, 5], np.int32)


def coo(x):
    return sparse.BCOO((x, ENTRIES), shape=(3, 4))


def csr(x):
    return sparse.BCSR((x, ENTRIES[:, 1], STARTS), shape=(3, 4))


MODELS = {
    "bcoo vector": lambda x: (coo(x) @ x[:4]) @ coo(x),
    "bcoo matrix": lambda x: coo(x).T @ x.reshape(3, 2),
    "bcoo vmap": lambda x: jax.vmap(lambda y: coo(np.arange(6.0)) @ y[:4])(jnp.stack([x, x**2])),
    "bcsr": lambda x: csr(x) @ jnp.outer(x[:4], csr(x) @ x[2:]),
    "todense": lambda x: coo(x).todense() * csr(x).todense(),
    "convolve": lambda x: jnp.convolve(x, x[:3]) * lax.optimization_barrier(x[0]),
    "window": lambda x: lax.reduce_window(x, 0.0, lax.add, (3,), (2,), "SAME"),
    "top_k": lambda x: lax.top_k(x, 2)[0] * x[x.argmax()],
    "scatter": lambda x: x.at[STARTS].max(x[:4] ** 2).at[STARTS].subtract(x[2:]).at[1].mul(x[0]),
    "quantiles": lambda x: jnp.median(x) * jnp.quantile(x, 0.3) + jax.nn.logsumexp(x),
    "interp": lambda x: jnp.interp(x, jnp.sort(x[:4]) + 0.1, x[2:]),
}


@alternating(MODELS)
def test_models_have_xlas_derivatives(name, dtype, random):
    check(derivatives(MODELS[name]), random.normal(size=6).astype(dtype))


@pytest.mark.parametrize("seed", range(12))
def test_sparse_products_follow_any_layout(seed):
    random = np.random.default_rng(seed)
    batch, rank, blocks = seed % 3, 1 + seed % 2, seed // 8
    shape = tuple(random.integers(2, 5, batch + rank + blocks).tolist())
    shared = [a for a in random.permutation(batch).tolist() if random.random() < 0.5]
    others = [a for a in random.permutation(batch + rank).tolist() if a not in shared]
    summed = [a for a in others if random.random() < 0.6]
    # XLA cannot sum over a batch axis that is stored only once.
    once = (random.random((2, batch)) < 0.4) & ~np.isin(range(batch), summed)
    stored = np.where(once, 1, np.array(shape)[:batch])
    data = random.normal(size=(*stored[0], 5, *shape[batch + rank :]))
    indices = random.integers(0, np.add(shape[batch:][:rank], 1), (*stored[1], 5, rank), np.int32)
    dense = random.normal(size=(*(shape[a] for a in shared + summed), 2))
    own = list(range(dense.ndim - 1))
    numbers = (summed, own[len(shared) :]), (shared, own[: len(shared)])

    def product(data, indices, dense):
        matrix = sparse.BCOO((data, indices), shape=shape)
        return sparse.bcoo_dot_general(matrix, dense, dimension_numbers=numbers)

    check(product, data, indices, dense)


def test_sparse_products_run_under_vmap(random):
    def products(x):
        return coo(x) @ x[:4], csr(x) @ x[:4], jax.grad(lambda y: (coo(y) @ x[:4]) @ x[:3])(x)

    check(jax.vmap(products), random.normal(size=(3, 6)))


def test_sparse_matrices_are_made_and_combined(random):
    def combined(x):
        a, dense = coo(x), x.reshape(2, 3)
        made = sparse.BCOO.fromdense(dense, nse=7), sparse.BCSR.fromdense(dense, nse=7)
        sampled = jax.grad(lambda y: (coo(y) @ x[:4]) @ x[:3])(x)
        return made, sampled, a.sort_indices(), a.sum_duplicates(nse=5), (a @ a.T).todense()

    check(combined, random.normal(size=6))


def test_the_matrix_exponential_runs(random):
    check(jax.scipy.linalg.expm, random.normal(size=(2, 2)))


def equation_of(function, *shapes, dtype=float):
    closed = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes))
    pending = [closed.jaxpr]
    for jaxpr in pending:
        for equation in needed(jaxpr):
            if equation.primitive.name in NAMES:
                return equation
            pending.extend(jaxprs_in_params(equation.params))


def test_equal_equations_share_an_expansion_whose_length_ignores_the_batch():
    few, same, many = (expansion(equation_of(lax.linalg.lu, (b, 3, 3))) for b in (2, 2, 50))
    assert few is same
    assert len(few.eqns) == len(many.eqns)


def test_what_is_too_large_or_not_covered_is_declined():
    for reason, equation in {
        "order 200": equation_of(lax.linalg.lu, (200, 200)),
        "complex": equation_of(lax.linalg.cholesky, (2, 2), dtype=complex),
        "large convolution": equation_of(jnp.convolve, (5000,), (5000,)),
    }.items():
        with pytest.raises(Declined, match=reason):
            expansion(equation)
