"""The vector machine computes what XLA does, and refuses a program that is not safe."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_degen as jd
from benchmarks.problems.sweeps import SWEEPS
from jaxopt_degen import vm
from jaxopt_degen.native import kernel
from jaxopt_degen.trees import power_of_two
from jaxopt_degen.vm import screening
from jaxopt_degen.vm.assembly import assemble

pytestmark = pytest.mark.skipif(bool(kernel.absence()), reason="there is no kernel")

SIZE = 12
ODD = [np.nan, np.inf, -np.inf, 0.0, 2.5, -3.5, 1e30, 0.5]


def elementary(x, k):
    unit = jnp.tanh(x) / 2
    names = "sin cos tan arcsin arccos arctan sinh cosh arcsinh arctanh exp exp2 expm1 log1p cbrt"
    size = jnp.abs(x) + 1
    return (
        [getattr(jnp, name)(unit) for name in names.split()],
        (jnp.log(size), jnp.arccosh(size + 1), jnp.sqrt(size), lax.rsqrt(size), size**x, size**k),
        (x**5, size**-2, x**0, jnp.arctan2(x, x[0]), x % 0.7, jnp.hypot(x, 1.0)),
        (jax.nn.sigmoid(x), jax.nn.softplus(x), jax.nn.softmax(x), special.erf(x), special.erfc(x)),
    )


def piecewise(x, k):
    x = jnp.concatenate([3 * x, jnp.array(ODD, x.dtype) * (1 + 0 * x[0])])
    y = x[::-1]
    return (
        (jnp.maximum(x, y), jnp.minimum(x, y), jnp.clip(x, -1, y), jnp.abs(x), jnp.sign(x), 0 * x),
        (jnp.round(x), jnp.floor(x), jnp.ceil(x), power_of_two(1 + x[:SIZE] ** 2), jnp.fmax(x, y)),
        (jnp.sum(0.0 * jnp.log(x)), (x > 0) * jnp.log(x), x / -jnp.zeros_like(x), 0.0 / x),
        jnp.arctan2(-jnp.zeros_like(x[:SIZE]), x[:SIZE]),
        (x < y, x <= y, x > y, x >= y, x == y, x != y, jnp.isfinite(x), x.astype(bool)),
        ((x > 0) & (y > 0), (x > 0) | (y > 0), (x > 0) ^ (y > 0), jnp.where(x > y, x, 2 * y)),
    )


def integers(x, k):
    steps = jnp.arange(SIZE, dtype=k.dtype)
    large = k + (2**30 + 1)  # float32 would round it.
    return (
        (k + steps, k * k - 3, -k, jnp.abs(k), jnp.maximum(k, 2), jnp.sign(k), k <= steps),
        (x * (large - 2**30), x * (steps // 5 + steps % 3), jnp.sum(x > 0, dtype=k.dtype)),
        k * 1103515245 + 12345,
        lax.select_n(jnp.clip(k, 0, 2), x, 2 * x, 3 * x),
    )


def reductions(x, k):
    cube, masked = x.reshape(2, 3, 2), jnp.where(jnp.arange(SIZE) % 3 == 0, x, 0.0)
    return (
        [
            f(cube, axis)
            for f in (jnp.sum, jnp.prod, jnp.max, jnp.min)
            for axis in (1, (0, 2), None)
        ],
        (jnp.all(cube > -1, 1), jnp.any(cube > 1, 2), jnp.sum(x[:0]), jnp.max(jnp.abs(masked))),
        (
            jnp.max(jnp.append(jnp.abs(x[:2]) * 0.1, -9.0)),
            jnp.sum(jnp.append(x * x, x)),
            masked @ x,
        ),
        (jnp.cumsum(x), jnp.cumprod(cube, 1), lax.cummax(x, reverse=True), jnp.linalg.norm(x)),
        (jnp.einsum("abc,adc->cdb", cube, cube), jnp.outer(x, x) @ x, jnp.eye(SIZE)[2:5] @ x),
    )


def indexing(x, k):
    grid, fixed = x.reshape(3, 4), np.array([3, 0, 3, 11])
    distinct = (jnp.arange(3, dtype=k.dtype) * 5) + k[0]
    return (
        (x[k], x[fixed], grid[:, k[:2]], grid[k[:5], k[5:10]], jnp.diag(grid), jnp.roll(x, 2)),
        (x.at[3 * k].get(mode="fill", fill_value=7), jnp.take_along_axis(grid, k.reshape(3, 4), 1)),
        (x.at[3 * k].add(x), x.at[fixed].add(x[:4]), x.at[distinct].set(x[:3]), x.at[2:5].set(1.0)),
        (grid.at[k[0]].set(x[:4]), grid.at[:, k[:2]].add(1.0), x.at[5 * k].add(x, mode="clip")),
        (lax.dynamic_slice(grid, k[:2], (2, 2)), lax.dynamic_update_slice(x, x[:3], k[:1])),
        (jax.vmap(lambda row, i: row[i])(grid, k[:3]), jnp.pad(grid, 1), jnp.tile(x, 2)),
    )


def control(x, k):
    def turn(carry):
        count, a, b = carry
        halved = lax.while_loop(lambda v: jnp.max(jnp.abs(v)) > 1, lambda v: v / 2, a + b * x[0])
        return count + 1, b, lax.cond(a[0] > 0, lambda: jnp.roll(a, 1), lambda: halved + jnp.sin(x))

    branches = [jnp.sin, lambda x: x, lambda x: x.at[1].set(x[2] ** 2)]
    return (
        lax.while_loop(lambda carry: carry[0] < k[0], turn, (jnp.int32(0), x, 2 * x)),
        lax.switch(k[1], branches, x),
        lax.scan(lambda total, v: (total / 2 + v, total), x[0], x, reverse=True),
        # It would never end in a lane that does not take it.
        lax.cond(
            x[0] > 0, lambda: lax.while_loop(lambda v: v < 9, lambda v: 2 * v, x[0]), lambda: x[1]
        ),
    )


def long_chains(x, k):
    long = jnp.outer(x, jnp.tile(x, 9) + jnp.linspace(0, 1, 9 * SIZE, dtype=x.dtype)).ravel()
    a = long * long + 1
    b = jnp.sqrt(a) - a[::-1] * a[0]
    c = jnp.concatenate([b[:500] / a[:500], jnp.roll(b, 1)[500:]])
    return jnp.where(c > 0, c, b + a), a + 1, jnp.sum(b * c)


def derivatives(x, k):
    def energy(x):
        return jnp.sum(jnp.cos(x[1:] - x[:-1]) * x[k[1:]] ** 2) + jnp.prod(x[:3])

    return jax.grad(energy)(x), jax.hessian(energy)(x)


def number_types(x, k):
    unsigned, small = k.astype(jnp.uint32), (50 * k).astype(jnp.int8)
    odd = jnp.concatenate([40 * x, jnp.array(ODD, x.dtype) * (1 + 0 * x[0])])
    return (
        (k // 2, k % k[::-1], lax.div(k, k[::-1]), jnp.max(k), jnp.min(k.reshape(3, 4), 0), k @ k),
        (unsigned // 3, unsigned % 5, unsigned > 4, jnp.max(unsigned), unsigned.astype(x.dtype)),
        (x[unsigned], unsigned >> 3, k >> k, k << 5 * k, lax.shift_right_logical(k, k), ~unsigned),
        (small * small, small.astype(jnp.uint8) + 200, small >> 1, k.at[k].add(k), k.at[1].add(2)),
        (odd.astype(jnp.int32), odd.astype(jnp.int8), odd.astype(jnp.uint16), lax.round(odd / 2)),
        (x.astype(jnp.float32) * x[::-1].astype(jnp.float32)).astype(x.dtype),
    )


def sorting(x, k):
    odd = jnp.concatenate([x, jnp.array(ODD, x.dtype) * (1 + 0 * x[0])])
    return (
        (jnp.sort(odd), jnp.argsort(k), jnp.sort(x.reshape(3, 4), axis=0), jnp.sort(x > 0)),
        (lax.sort((k // 3, x, k), num_keys=2), jnp.argmax(x), jnp.median(x)),
    )


def long_loops(x, k):
    def step(state, row):
        moved = jnp.tanh(state + 0.1 * row * state[::-1])
        return moved, (moved[:2], moved[0] > 0)

    def rollout(x):
        return lax.scan(step, x, jnp.outer(jnp.linspace(0, 1, 900, dtype=x.dtype), x))

    return (
        rollout(x),
        jax.grad(lambda x: jnp.mean(rollout(x)[1][0]))(x),
        jax.vmap(lambda v: lax.while_loop(lambda v: v < 9, lambda v: v + 2, v))(3 * x),
    )


def products(x, k):
    long = jnp.cos(jnp.tile(x, 4)[:45] * jnp.arange(45, dtype=x.dtype))
    matrix = jnp.sin(jnp.outer(long, long[:37]))
    return matrix @ long[:37], long @ matrix, matrix.T @ long, jnp.max(matrix), jnp.sum(matrix**2)


@jax.jit
def user_long(x, k):
    for _ in range(80):
        x = jnp.sin(x) + 0.5 / (1 + x @ x)
    return x, jnp.ones(2, x.dtype), lax.while_loop(lambda v: v < 9, lambda v: v + 2, k[0])


def routines(x, k):
    first = user_long(x, k)
    return first, lax.cond(x[0] > 0, lambda: user_long(first[0], k + 1), lambda: first)


FUNCTIONS = (
    *(elementary, piecewise, integers, number_types, reductions, products, sorting, indexing),
    *(control, long_loops, long_chains, derivatives, routines),
)


def data(count, dtype=np.float64):
    rng = np.random.default_rng(count)
    x = rng.normal(size=(count, SIZE)).astype(dtype)
    return x, rng.integers(-3, 7, (count, SIZE)).astype(np.int32)


def in_machine(function):
    return lambda x, k: vm.run(lambda x, k: (x, function(x, k)), x, k)[1]


def runs_in_machine(function, *args):
    lowered = jax.jit(function).lower(*args)
    return "jaxopt_degen_machine" in lowered.as_text(), lowered.compile()(*args)


def assert_same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert a.dtype == b.dtype
        tolerance = 1e-4 if a.dtype == np.float32 else 1e-12
        assert_allclose(a.astype(float), b.astype(float), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_batch_and_a_single_problem_get_the_results_of_xla(function, dtype):
    x, k = data(19, dtype)
    with jax.enable_x64(dtype is np.float64), jax.numpy_dtype_promotion("standard"):
        expected = jax.jit(lambda *batch: lax.map(lambda one: function(*one), batch))(x, k)
        ran, batch = runs_in_machine(jax.vmap(in_machine(function)), x, k)
        ran_alone, alone = runs_in_machine(in_machine(function), x[4], k[4])
    assert ran and ran_alone
    assert_same(batch, expected)
    assert_same(alone, jax.tree.map(lambda leaf: np.asarray(leaf)[4], expected))


STEPS = (
    lambda a, b: a * b,
    lambda a, b: a - b[::-1],
    lambda a, b: jnp.where(jnp.arange(a.size) < 40, a, 0.0) + b,
    lambda a, b: jnp.concatenate([a[70:], b[:70]]),
    lambda a, b: a / (1 + jnp.max(jnp.abs(b))),
    lambda a, b: lax.cond(a[0] > b[0], lambda: jnp.tanh(a) * b, lambda: b),
    lambda a, b: lax.while_loop(lambda v: v[0] @ v[0] > 9, lambda v: (v[1] / 2, v[0]), (a, b))[1],
)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.integers(0, 99)] * 3), min_size=8, max_size=20))
def test_any_program_keeps_its_values_while_memory_is_reused(choices):
    def program(x, k):
        values = [jnp.tile(x, 13), jnp.cos(jnp.repeat(x, 13))]
        for step, a, b in choices:
            values.append(STEPS[step % len(STEPS)](values[a % len(values)], values[-1 - b % 2]))
        return values[-1], values[len(values) // 2]

    x, k = data(9)
    ran, found = runs_in_machine(jax.vmap(in_machine(program)), x, k)
    assert ran
    assert_same(found, jax.jit(jax.vmap(program))(x, k))


def nested(rng, depth):
    """A random function from three arrays to three, which passes most of them through unchanged."""
    kind, (i, j, k) = rng.integers(3 if depth else 0, 6 if depth else 3), rng.integers(0, 3, 3)
    if kind < 3:
        changes = (
            lambda s: jnp.sin(s[j] + 2 * s[k]),
            lambda s: s[j],
            lambda s: s[j][::-1] if k else jnp.where(s[k][1] > 0, s[j], s[i]),
        )
        return lambda s: [changes[kind](s) if n == i else s[n] for n in range(3)]
    first, second = nested(rng, rng.integers(depth)), nested(rng, depth - 1)

    def loop(s):
        turns = 1 + jnp.int32(s[j][0] > 0) - jnp.int32(s[k][1] > 0.5)
        return lax.while_loop(lambda c: c[0] > 0, lambda c: (c[0] - 1, second(c[1])), (turns, s))[1]

    def branch(s):
        return lax.cond(s[j][2] > 0, second, lambda s: s, s)

    def reading_back(s):
        new = loop(s) if i else branch(s)
        return [new[n] + s[k] if n == j else new[n] for n in range(3)]

    inner = (loop, branch, reading_back)[kind - 3]
    return (lambda s: inner(first(s))) if rng.random() < 0.5 else (lambda s: first(inner(s)))


@pytest.mark.parametrize("seed", range(12))
def test_nested_loops_and_branches_keep_their_values_while_they_share_cells(seed):
    function = nested(np.random.default_rng(seed), 4)

    def program(x, k):
        return function([2 * part for part in x.reshape(3, 4)])

    x, k = data(16)
    ran, found = runs_in_machine(jax.vmap(in_machine(program)), x, k)
    assert ran
    assert_same(found, jax.jit(jax.vmap(program))(x, k))


def test_nested_batches_may_share_data_and_close_over_tracers():
    def product(a, b):
        return vm.run(lambda a: a * jnp.sum(b), a)

    x, _ = data(5)
    found = jax.vmap(jax.vmap(product, (0, None)), (None, 1))(x, x[:3])
    assert_allclose(found, x[:3].sum(axis=0)[:, None, None] * x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, k: jnp.abs(jnp.fft.fft(x)),
        lambda x, k: x.at[1].apply(lambda entry: entry),
        lambda x, k: jnp.sum(jnp.outer(jnp.tile(x, 250), jnp.tile(x, 250))),
    ],
)
def test_what_the_machine_lacks_is_left_to_xla(function):
    x, k = data(3)
    ran, found = runs_in_machine(jax.vmap(in_machine(function)), x, k)
    assert not ran
    assert_same(found, jax.jit(jax.vmap(function))(x, k))


@jax.jit
def user_spectrum(x, k, key):
    # It would never end on what a lane holds that has not asked for it.
    doubled = lax.while_loop(lambda v: v < 9, lambda v: 2 * v, x[0])
    return jnp.abs(jnp.fft.fft(x)) / 4 + jax.random.normal(key, dtype=x.dtype), doubled, k > x


@jax.jit
def user_eigenvalue(x):
    return jnp.linalg.eigvalsh(jnp.outer(x, x))[-1]


@pytest.mark.parametrize(("count", "dtype"), [(1, np.float64), (5, np.float32), (150, np.float64)])
def test_xla_runs_only_the_functions_that_the_machine_cannot(count, dtype):
    def program(x, k, key):
        def turn(state):
            v = lax.cond(
                state[1][0] > 0,
                lambda: user_spectrum(state[1], k, key)[0],
                lambda: state[1] / user_eigenvalue(state[1]) + 1,
            )
            return state[0] + 1, v - v[3]

        last = lax.while_loop(lambda state: state[0] < k[0], turn, (0, x))[1]
        return last, user_spectrum(jnp.abs(last) + 1, k, key)

    with jax.enable_x64(dtype is np.float64):
        (x, k), key = data(count, dtype), jax.random.key(0)
        expected = jax.jit(lambda *batch: lax.map(lambda one: program(*one, key), batch))(x, k)
        lowered = jax.jit(jax.vmap(lambda x, k: vm.run(program, x, k, key))).lower(x, k)
        assert "jaxopt_degen_resume" in lowered.as_text()
        assert_same(lowered.compile()(x, k), expected)


def test_a_float32_problem_keeps_the_wider_numbers_in_its_functions():
    def distance(x, key):
        squares = (jnp.arange(3) * 50_000) ** 2 / 1e10
        return jnp.sum((x - squares - (jnp.sqrt(1 + 1e-8) - 1) * 1e8) ** 2)

    for args in None, jax.random.key(0):
        solution = jd.solve(jd.NLP(distance, np.zeros(3, np.float32), args=(args,)))
        assert_allclose(solution.x, [0.5, 0.75, 1.5], atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_solver_runs_in_the_machine(dtype):
    ones, eye = np.ones(2, dtype), np.eye(2, dtype=dtype)
    nlp = jd.NLP(lambda x: x @ x, ones, eq=lambda x: x[0] - 1, lb=0.0)
    for problem, solver in [
        (nlp, jd.InteriorPoint()),
        (nlp, jd.StabilizedSQP()),
        (nlp, jd.VIPathFollowing()),
        (jd.QP(eye, ones, eye, ones), None),
        (jd.LCP(eye, ones), None),
    ]:
        lowered = jax.jit(functools.partial(jd.solve, solver=solver)).lower(problem)
        assert "jaxopt_degen_machine" in lowered.as_text()


@pytest.mark.parametrize(("name", "count"), [("balls", 300), ("parking", 20)])
def test_a_sweep_is_the_same_in_the_machine_and_in_a_pool(name, count, monkeypatch):
    def sweep():
        solve = jax.vmap(lambda p: jd.solve(SWEEPS[name].make_problem(p)))
        return runs_in_machine(solve, SWEEPS[name].params(count))

    ran, ours = sweep()
    monkeypatch.setattr(screening, "_MOST_WORK", 0)
    jax.clear_caches()
    ran_again, pooled = sweep()
    jax.clear_caches()
    assert ran and not ran_again
    assert ours.success.all() and pooled.success.all()
    assert_allclose(ours.x, pooled.x, atol=1e-6)


@functools.cache
def assembled():
    def function(x, k):
        tiled = jnp.sum(jnp.cos(jnp.tile(x, 9) + 1))
        return lax.cond(x[0] > 0, lambda: jnp.sum(x[k] * x[::-1]) * jnp.sin(x), lambda: x + tiled)

    x, k = data(1)
    program = assemble(jax.make_jaxpr(function)(x[0], k[0]), x.dtype, (True, True))

    @jax.jit
    def call(header, code, tables):
        x, k = data(3)
        operands = header, code, tables, program.constants, x, k.astype(np.int64)
        results = [jax.ShapeDtypeStruct(x.shape, x.dtype)]
        options = {"digest": np.int64(0), "cores": np.int32(1)}
        return kernel.call("machine_float64", results, operands, 3, **options)

    return program, call


@pytest.mark.parametrize("part", ["header", "code", "tables"])
def test_no_damage_to_a_program_takes_it_out_of_bounds(part):
    """Whatever is not refused runs, which the sanitizers watch."""
    program, call = assembled()
    refused = 0
    for place in range(getattr(program, part).size):
        for wrong in -1, 2**31 - 1, 10_000:
            array = getattr(program, part).copy()
            array.flat[place] = wrong
            damaged = dataclasses.replace(program, **{part: array})
            try:
                jax.block_until_ready(call(damaged.header, damaged.code, damaged.tables))
            except jax.errors.JaxRuntimeError as error:
                assert "jaxopt_degen's kernel" in str(error)
                refused += 1
    assert refused > getattr(program, part).size


def test_backend_names_the_path_of_a_problem_and_the_reason():
    def inverse(x):
        return jnp.linalg.solve(jnp.eye(2) + jnp.outer(x, x), x - 1) @ jnp.sort(x)

    def spectrum(x):
        return jnp.sum(jnp.abs(jnp.fft.fft(x) - 1) ** 2)

    assert jd.backend(jd.NLP(inverse, np.ones(2))).path == "machine"
    mixed, large = (jd.backend(p) for p in (jd.NLP(spectrum, np.ones(4)), jd.LP(np.ones(900))))
    assert mixed.path == "mixed" and "complex" in str(mixed)
    assert large.path == "xla" and "because" in str(large)
    assert_allclose(jd.solve(jd.NLP(spectrum, np.ones(4))).x, [1, 0, 0, 0], atol=1e-7)
