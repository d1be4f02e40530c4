"""Smoothed derivatives, against central paths that SciPy finds or that have a closed form."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse as sp

import jaxopt_degen as jd
from benchmarks.harness.timing import compilations
from tests.support import close, squared_distance


def _differences(function, p, h=1e-5):
    return np.transpose([(function(p + d) - function(p - d)) / (2 * h) for d in h * np.eye(len(p))])


def _root(function, start):
    result = scipy.optimize.root(function, start, method="lm", tol=1e-15)
    close(result.fun, 0, 1e-13)
    return result.x


def _on_simplex(reward, smoothing):
    """The central point of `max reward'w`, where `w = smoothing / (price - reward)` sums to 1."""

    def weights(best):
        return 1 / (1 / best + (reward.max() - reward) / smoothing)

    best = scipy.optimize.brentq(lambda best: weights(best).sum() - 1, 0.1, 1, xtol=1e-16)
    return weights(best)


def _best_mix(reward, smoothing):
    ones = np.ones(3, reward.dtype)
    return jd.solve(jd.LP(-reward, A=ones, b=ones[:1], lb=0.0), smoothing=smoothing)


@jax.jit
def _mix_and_jacobians(reward, smoothing):
    def outputs(reward):
        solution = _best_mix(reward, smoothing)
        return (solution.x, solution.value), solution

    return jax.jacrev(outputs, has_aux=True)(reward)


REWARD = np.array([0.1, 0.2, -0.1])


@pytest.mark.parametrize("smoothing", [1e-6, 1e-3, 0.1, 100.0])
def test_an_lp_has_its_exact_solution_and_the_jacobian_of_its_central_point(smoothing):
    (jacobian, gradient), solution = _mix_and_jacobians(REWARD, smoothing)
    close(solution.x, [0, 1, 0])
    close(gradient, [0, -1, 0])
    expected = _differences(lambda reward: _on_simplex(reward, smoothing), REWARD)
    close(jacobian / np.abs(expected).max(), expected / np.abs(expected).max(), 1e-5)


def test_a_traced_smoothing_of_zero_gives_the_exact_derivative_and_a_bad_one_a_status():
    close(_mix_and_jacobians(REWARD, 0.0)[0][0], np.zeros((3, 3)), 1e-11)
    for bad in (-1.0, np.nan, np.inf):
        (jacobian, _), solution = _mix_and_jacobians(REWARD, bad)
        assert solution.status == jd.Status.INVALID
        close(jacobian, np.zeros((3, 3)), 0)


@pytest.mark.parametrize("bad", [-1e-3, np.nan, np.inf, "0.1", [0.1, 0.2], 1j, True, None])
def test_a_bad_smoothing_is_named(bad):
    with pytest.raises(ValueError, match="smoothing must be one finite number"):
        _best_mix(REWARD, bad)


def test_descent_with_annealed_smoothing_moves_an_lp_to_another_vertex_in_float32():
    optimizer, schedule = optax.adam(0.02), optax.exponential_decay(0.1, 20, 0.3)
    target = np.array([0, 0, 1], np.float32)

    @jax.jit
    @chex.assert_max_traces(1)
    def train(reward, state, step):
        def loss(reward):
            return squared_distance(_best_mix(reward, schedule(step)).x, target)

        value, gradient = jax.value_and_grad(loss)(reward)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(reward, updates), state, value

    with jax.enable_x64(False):
        reward = jnp.array(REWARD, jnp.float32)
        state, losses = optimizer.init(reward), []
        for step in range(40):
            reward, state, loss = train(reward, state, step)
            losses.append(loss)
    close([losses[0], losses[-1]], [2, 0], 1e-3)


def test_a_solve_that_is_not_differentiated_has_no_search_and_no_new_code_for_a_new_smoothing():
    def loops(smoothing, transform=lambda function: function):
        traced = jax.jit(transform(lambda r: _best_mix(r, smoothing).x)).trace(REWARD)
        # On a CPU the loops are hidden inside one call of the kernel.
        return traced.lower(lowering_platforms=("cuda",)).as_text().count("stablehlo.while")

    assert loops(0.1) == loops(0.0) > 0
    assert loops(0.1, jax.jacfwd) > loops(0.0, jax.jacfwd)
    _best_mix(REWARD, 0.1)
    others = 1, np.float32(0.2), jnp.array(0.3)
    with compilations() as compiled:
        for smoothing in others:
            _best_mix(REWARD, smoothing)
    assert not compiled


def _in_discs(p, smoothing):
    """The point of two tangent discs nearest to `p[:2]`, with `x[1] >= p[2]`."""

    def discs(x):
        return jnp.array([(x[0] - r) ** 2 + x[1] ** 2 - r**2 for r in (2, 4)])

    lb = jnp.array([-jnp.inf, p[2]])
    problem = jd.NLP(lambda x: squared_distance(x, p[:2]), np.ones(2), ineq=discs, lb=lb)
    solution = jd.solve(problem, smoothing=smoothing)
    return jnp.hstack([solution.x, solution.multipliers.ineq])


def _centre_of_discs(p, smoothing):
    radii = np.array([2.0, 4.0])

    def conditions(z):
        x, y = z[:2], np.exp(z[2:])
        normals = np.array([2 * (x[0] - radii), [2 * x[1]] * 2])
        slacks = np.append(radii**2 - (x[0] - radii) ** 2 - x[1] ** 2, x[1] - p[2])
        return np.append(2 * (x - p[:2]) + normals @ y[:2] - [0, y[2]], slacks * y - smoothing)

    z = _root(conditions, [0.1, 0.1, -1, -1, -1])
    return np.append(z[:2], np.exp(z[2:4]))


def test_first_and_second_derivatives_of_an_nlp_are_those_of_its_central_point():
    p, smoothing = np.array([-1.0, 0.0, -0.3]), 0.05
    first_twice = lambda p: (jax.jacrev(_in_discs)(p, smoothing),) * 2  # noqa: E731
    second, first = jax.jit(jax.jacfwd(first_twice, has_aux=True))(p)

    def expected(p, h=1e-5):
        return _differences(lambda p: _centre_of_discs(p, smoothing), p, h)

    close(first, expected(p), 1e-8)
    flat = _differences(lambda p: expected(p, 1e-4).ravel(), p, 1e-4)
    close(second, flat.reshape(4, 3, 3), 1e-5)


CONTACTS = 2 * np.eye(4) + np.eye(4, k=1) - 2 * np.eye(4, k=-1)


def _central_contact(q, smoothing):
    return np.exp(_root(lambda z: CONTACTS @ np.exp(z) + q - smoothing * np.exp(-z), np.zeros(4)))


@pytest.mark.parametrize(
    "make_problem",
    [
        lambda q: jd.LCP(sp.csr_array(CONTACTS), q),
        lambda q: jd.VI(lambda x: CONTACTS @ x + q, np.ones(4), lb=0.0),
    ],
    ids=["sparse-lcp", "dense-vi"],
)
def test_a_sweep_of_nonsymmetric_problems_is_smoothed_beside_a_failed_one(make_problem):
    params, weights = np.random.default_rng(0).normal(size=(5, 4)), np.arange(1.0, 5.0)
    params[2, 0] = np.nan

    def loss(params):
        solutions = jd.sweep(make_problem, params, smoothing=0.1)
        return jnp.sum(jnp.where(solutions.success, solutions.x @ weights, 0.0))

    gradient = jax.jit(jax.grad(loss))(params)
    close(gradient[2], np.zeros(4), 0)
    for k in (0, 1, 3, 4):
        close(gradient[k], _differences(lambda q: _central_contact(q, 0.1) @ weights, params[k]))


@jax.jit
def _padded_jacobian(reward, G, h, lb, ub):
    def solved(reward):
        return jd.solve(jd.LP(-jnp.append(reward, 0.0), G, h, lb=lb, ub=ub), smoothing=0.01).x

    return jax.jacfwd(solved)(reward)


@pytest.mark.parametrize(
    ("row", "limit", "box"),
    [
        ([0, 0, 0, 0], 0.0, (2.0, 2.0)),
        ([1, 2, 3, 4], np.inf, (-np.inf, np.inf)),
        ([0, 0, 0, 0], 1.0, (0.0, np.inf)),
        ([5, 5, 5, 0], 5.0, (0.0, 1.0)),
    ],
    ids=["zero-row-and-fixed", "absent-row-and-unused", "unbounded-face", "third-copy-and-boxed"],
)
def test_rows_without_an_interior_leave_the_central_path_of_the_others(row, limit, box):
    # The simplex's equality is typed as two inequalities, and the fourth unknown costs nothing.
    G = np.array([[1, 1, 1, 0], [-3, -3, -3, 0], row], float)
    lb, ub = np.append(np.zeros(3), box[0]), np.append(np.full(3, np.inf), box[1])
    jacobian = _padded_jacobian(REWARD, G, np.array([1, -3, limit]), lb, ub)
    close(jacobian[:3], _differences(lambda reward: _on_simplex(reward, 0.01), REWARD))
    close(jacobian[3], np.zeros(3))
