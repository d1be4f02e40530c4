"""Success means the right answer and the right gradient, at any size and in either precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_degen as jd
from tests.support import squared_distance


@pytest.fixture(params=["float64", "float32"])
def rtol(request):
    """Runs the test in each precision, as a user would, and gives the error that it allows."""
    with jax.enable_x64(request.param == "float64"):
        yield 1e-6 if request.param == "float64" else 1e-3


def with_slopes(make_problem, params):
    """The solution at each parameter, and the derivative of x by reverse mode."""

    def solved(p):
        solution = jd.solve(make_problem(p))
        return solution.x, solution

    return jax.jit(jax.vmap(jax.jacrev(solved, has_aux=True)))(jnp.asarray(params))[::-1]


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_budget_of_any_size_is_split_by_the_shares(rtol, kind):
    shares, budgets = np.array([0.3, 0.7]), np.array([1e-6, 1, 1e3, 1e6, 1e9])

    def split(budget):
        row = {kind: lambda x: x.sum() - budget}
        return jd.NLP(lambda x: -shares @ jnp.log(x), jnp.ones(2), lb=0, **row)

    solution, slopes = with_slopes(split, budgets)
    assert solution.success.all()
    assert_allclose(solution.x, np.outer(budgets, shares), rtol)
    assert_allclose(slopes, np.tile(shares, (5, 1)), rtol)


def test_a_row_that_is_far_away_is_not_infeasible(rtol):
    def nearest(total):
        return jd.NLP(lambda x: x @ x, jnp.ones(2), eq=lambda x: x.sum() - total)

    solution, slopes = with_slopes(nearest, [1e7, 1e12])
    assert solution.success.all()
    assert_allclose(solution.x, [[5e6] * 2, [5e11] * 2], rtol)
    assert_allclose(slopes, 0.5, rtol)


def test_the_trace_of_a_mixture_has_all_its_digits(rtol):
    def mixture(log_k):
        def energy(v):
            return v @ (jnp.log(v) - 1) - v[1] * log_k

        return jd.NLP(energy, jnp.full(2, 0.5), eq=lambda v: v.sum() - 1, lb=0)

    k = np.array([1e-7, 1e-10])
    solution, slopes = with_slopes(mixture, np.log(k))
    assert solution.success.all()
    assert_allclose(solution.x[:, 1], k / (1 + k), rtol)
    assert_allclose(slopes[:, 1] / solution.x[:, 1], 1 / (1 + k), rtol)


def test_a_qp_whose_row_has_large_terms_is_solved(rtol):
    def qp(total):
        return jd.QP(jnp.diag(jnp.array([1.0, 2.0])), [0, 0], A=[1, 1], b=total, lb=0)

    solution, slopes = with_slopes(qp, [5000.0])
    assert solution.success.all()
    assert_allclose(solution.x[0], np.array([10000, 5000]) / 3, rtol)
    assert_allclose(slopes[0], [2 / 3, 1 / 3], rtol)


def test_a_long_fit_is_solved_and_has_the_derivative_of_least_squares(rtol):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(1000, 3))
    observed = features @ [1, 2, 3] + rng.normal(size=1000)

    def fit(y):
        return jd.NLP(lambda x: jnp.sum((features @ x - y) ** 2), jnp.ones(3), lb=0)

    solution, slopes = with_slopes(fit, [observed])
    assert solution.success.all()
    assert_allclose(solution.x[0], np.linalg.lstsq(features, observed)[0], rtol)
    assert_allclose(slopes[0], np.linalg.pinv(features), atol=1e-3 * rtol)


def test_a_coefficient_that_is_zero_by_cancellation_is_solved(rtol):
    rng = np.random.default_rng(0)
    t, y = (v - v.mean(axis=1, keepdims=True) for v in rng.normal(size=(2, 16, 200)))

    def line(data):
        return jd.NLP(lambda c: jnp.sum((c[0] + c[1] * data[0] - data[1]) ** 2), jnp.ones(2))

    solution = jd.sweep(line, (t, 2 * t + y))
    assert solution.success.all()
    assert_allclose(solution.x[:, 0], 0, atol=rtol)
    assert_allclose(solution.x[:, 1], 2 + np.sum(t * y, 1) / np.sum(t * t, 1), rtol)


def test_a_factor_on_the_objective_changes_neither_a_fit_nor_its_steps(rtol):
    t = np.linspace(0, 4, 50)
    y = 2 * np.exp(-1.3 * t) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=50)

    def fit(p):
        def squares(c):
            return p[0] * jnp.sum((c[0] * jnp.exp(-c[1] * t) + c[2] - y - p[1]) ** 2)

        return jd.NLP(squares, jnp.ones(3))

    solution, slopes = with_slopes(fit, [[1.0, 0], [1e10, 0], [1e-10, 0]])
    assert solution.success.all()
    assert_allclose(solution.x[0], [2, 1.3, 0.5], 0.05)
    assert_allclose(solution.x[1:], solution.x[np.array([0, 0])], rtol)
    assert np.ptp(solution.iterations) <= 2
    # An offset of the data goes into the constant alone.
    assert_allclose(slopes[:, :, 1], [[0, 0, 1]] * 3, atol=rtol)


def test_an_inactive_norm_does_not_bend_the_derivative_at_its_centre(rtol):
    def nearest(t):
        start = jnp.array([0.3, 0.2, 0.1])
        return jd.NLP(squared_distance, start, args=t, ineq=lambda x, _: jnp.linalg.norm(x) - 1)

    solution, slopes = with_slopes(nearest, np.zeros((1, 3)))
    assert solution.success.all()
    assert_allclose(slopes[0], np.eye(3), atol=rtol)
    problem = nearest(jnp.zeros(3))
    assert jd.diagnose(problem, jd.solve(problem)).active == ()


@pytest.mark.parametrize("growth", [jnp.sqrt, jnp.log])
def test_a_gradient_that_fades_as_x_runs_away_is_no_solution(rtol, growth):
    def unbounded(weight):
        return jd.NLP(lambda x: -weight * growth(x), 1.0, lb=1)

    solution, slopes = with_slopes(unbounded, [1.0])
    assert not solution.success.any()
    assert solution.x > 1e6 and slopes == 0


def test_a_solve_that_fails_at_a_kink_returns_the_best_point_that_it_saw(rtol):
    sites = np.array([1.0, 2, 7])
    problem = jd.NLP(lambda x: jnp.abs(x - sites).sum(), 0.0)
    solution = jd.solve(problem, history=True)
    assert solution.value == np.nanmin(solution.history.value)
    assert_allclose(solution.x, 2, 1e-3)


def test_an_equality_that_repeats_an_inequality_to_eight_digits_is_solved(rtol):
    rng = np.random.default_rng(0)
    rows, centres, targets = rng.normal(size=(3, 64, 5))
    limits, factors = np.sum(rows * centres, 1), rng.uniform(0.2, 5, 64) * rng.choice([-1, 1], 64)
    rounded = np.vectorize(lambda v: float(f"{v:.8g}"))
    copies = rounded(factors[:, None] * rows), rounded(factors * limits)

    def projection(p):
        return jd.QP(jnp.eye(5), -p[0], *p[1:])

    def total(targets):
        solution = jd.sweep(projection, (targets, rounded(rows), rounded(limits), *copies))
        return solution.x[:, 0].sum(), solution

    slopes, solution = jax.grad(total, has_aux=True)(targets)
    normals = rows / np.sum(rows**2, 1, keepdims=True)
    assert solution.success.all()
    excess = np.sum(rows * targets, 1) - limits
    assert_allclose(solution.x, targets - excess[:, None] * normals, atol=10 * rtol)
    assert_allclose(slopes, np.eye(5)[:1] - rows[:, :1] * normals, atol=10 * rtol)


def test_an_equality_that_starts_below_minus_1e19_is_still_an_equality():
    problem = jd.NLP(lambda x: jnp.sum(x**2), jnp.array([-1.0, 1.0]), eq=lambda x: 1e40 * x[0] - 1)
    solution = jd.solve(problem)
    assert solution.success
    np.testing.assert_allclose(solution.x[0], 1e-40, rtol=1e-6)
