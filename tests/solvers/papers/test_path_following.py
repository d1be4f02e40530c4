"""The iterates of the two path-following methods, against the conditions in their papers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_degen as jd
from benchmarks.problems.complementarity import planted_lcp, planted_operator
from jaxopt_degen.kkt.sizes import reference_of
from jaxopt_degen.solvers.papers import lcp_path_following as lcp
from jaxopt_degen.solvers.papers import vi_path_following as vi

FAST, SAFE = jd.StepKind.FAST, jd.StepKind.SAFE
N = 8

# Conditions hold up to this relative roundoff. A step from below the floor ends in roundoff.
SLACK = 1e-6
FLOOR = 1e-10


@functools.partial(jax.jit, static_argnums=0)
def _states(solver, model):
    tol = jnp.asarray(1e-15)

    def step(state, _):
        return solver._step(model, state, tol), state

    return jax.lax.scan(step, solver._init(model, *reference_of(model), None), length=100)[1]


class Path:
    """The iterates in the user's units, up to the first whose mu is below the floor."""

    def __init__(self, problem, solver):
        states = jax.device_get(_states(solver, problem._flatten()[0]))
        units, paired = states.setup.scaling, states.setup.paired[0]
        y = states.iterate.y * units.rows / units.objective[:, None]
        slack = (states.iterate.slack / units.rows)[:, paired]
        mu = np.mean(slack * y[:, paired], axis=1)
        assert mu.min() < FLOOR
        count = np.argmax(mu < FLOOR) + 1
        self.x, self.all_y = (states.iterate.x * units.columns)[:count], y[:count]
        self.slack, self.y, self.mu = slack[:count], y[:count, paired], mu[:count]
        self.kinds = states.progress.kind[1:count]
        self.lengths = states.progress.step_length[1:count]
        self.fast_steps = np.r_[0, np.cumsum(self.kinds == FAST)]
        self.centrality = np.min(self.slack * self.y, axis=1) / self.mu

    def check_fast_steps_take_over(self, rho, order):
        assert self.slack.min() > 0 and self.y.min() > 0
        ratios = self.mu[1:] / self.mu[:-1]
        assert np.all(ratios[self.kinds == FAST] <= rho)
        assert np.all(self.kinds[-2:] == FAST)
        assert ratios[-1] < ratios[-2] < ratios[-3]
        assert np.log(ratios[-1]) / np.log(ratios[-2]) > order


def lcp_problem(family, seed):
    data, _ = planted_lcp(family, N, seed)
    return jd.LCP(data["M"], data["q"]), data["M"], data["q"]


def dependent_qp(seed):
    """A QP whose equalities, and whose active inequalities, are each given twice."""
    rng = np.random.default_rng(seed)
    G, A, x = rng.normal(size=(4, N)), rng.normal(size=(2, N)), rng.normal(size=N)
    q = -x - G[:2].sum(axis=0) - A.sum(axis=0)
    h = G @ x + [0, 0, 1, 1]
    return jd.QP(np.eye(N), q, np.r_[G, 2 * G], np.r_[h, 2 * h], np.r_[A, A], np.tile(A @ x, 2))


def check_wright(path):
    """(7), (8) and the schedule of gamma, with t counted from 1."""
    t = path.fast_steps
    gamma = lcp.GAMMA_MIN + lcp.GAMMA_BAR**t * (lcp.GAMMA_MAX - lcp.GAMMA_MIN)
    assert np.all(path.centrality[:-1] >= gamma[:-1] * (1 - SLACK))
    assert path.centrality[-1] >= gamma[-1] / 2  # Its products are near their own roundoff.
    beta = np.where(path.kinds == FAST, lcp.GAMMA_BAR ** t[1:], 0.0)
    feasible = np.r_[False, np.cumsum(path.lengths == 1)[:-1] > 0]
    floor = (1 - beta) * (1 - path.lengths) * path.mu[:-1]
    assert np.all(feasible | (path.mu[1:] >= floor * (1 - 1e-3)))
    assert np.all(np.diff(path.mu) < 0)
    path.check_fast_steps_take_over(lcp.RHO, order=1.5)


@pytest.mark.parametrize("family", ["definite", "skew", "rank-deficient"])
@pytest.mark.parametrize("seed", range(3))
def test_wrights_iterates_keep_his_conditions(family, seed):
    problem, M, q = lcp_problem(family, seed)
    path = Path(problem, jd.LCPPathFollowing(accelerate=False))
    check_wright(path)
    residuals = path.y - path.x @ M.T - q[None]
    nu = np.cumprod(np.r_[1, 1 - path.lengths])
    assert_allclose(residuals, np.outer(nu, residuals[0]), atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_wrights_method_stays_superlinear_with_dependent_rows(seed):
    check_wright(Path(dependent_qp(seed), jd.LCPPathFollowing(accelerate=False)))


@pytest.mark.parametrize("seed", range(3))
def test_wrights_step_is_the_best_that_his_conditions_allow(seed):
    problem, M, q = lcp_problem("definite", seed)
    path = Path(problem, jd.LCPPathFollowing(accelerate=False))
    grid = np.linspace(0, 1, 20001)[:, None]
    for k, kind in enumerate(path.kinds[:5]):
        x, y, mu, t = path.slack[k], path.y[k], path.mu[k], path.fast_steps[k + 1]
        sigma, beta = (0.0, lcp.GAMMA_BAR**t) if kind == FAST else (lcp.SIGMA, 0.0)
        gamma = lcp.GAMMA_MIN + lcp.GAMMA_BAR**t * (lcp.GAMMA_MAX - lcp.GAMMA_MIN)
        r = y - M @ x - q
        matrix = np.block([[M, -np.eye(N)], [np.diag(y), np.diag(x)]])
        u, v = np.split(np.linalg.solve(matrix, np.r_[r, sigma * mu - x * y]), 2)  # (5)
        products = (x + grid * u) * (y + grid * v)
        gaps = products.mean(axis=1)
        allowed = products.min(axis=1) >= gamma * gaps * (1 - SLACK)
        if np.abs(r).max() > 1e-10:
            allowed &= gaps >= (1 - beta) * (1 - grid[:, 0]) * mu * (1 - SLACK)
        best = grid[np.argmin(np.where(np.cumprod(allowed), gaps, np.inf)), 0]
        assert_allclose(path.lengths[k], best, atol=2e-4)
        assert_allclose(path.slack[k + 1], x + path.lengths[k] * u, atol=1e-9)


def test_the_polynomial_start_is_the_papers():
    problem, M, q = lcp_problem("definite", 0)
    path = Path(problem, jd.LCPPathFollowing(accelerate=False, solution_bound=50.0))
    assert_allclose([path.x[0], path.slack[0]], 50.0)
    assert_allclose(path.y[0], max(50.0, np.abs(q).max(), 50 * np.abs(M.sum(axis=1)).max()))  # (18)
    check_wright(path)


@pytest.mark.parametrize("seed", range(3))
def test_acceleration_keeps_the_widest_neighbourhood_and_saves_steps(seed):
    problem = dependent_qp(seed)
    path = Path(problem, jd.LCPPathFollowing())
    assert path.centrality[:-1].min() >= lcp.GAMMA_MIN
    assert path.kinds[-1] == FAST
    assert len(path.mu) < len(Path(problem, jd.LCPPathFollowing(accelerate=False)).mu)


def check_ralph_wright(path, r_f, r_g):
    """(16), (18), (19) and the schedules of gamma and beta, with t counted from 0."""
    t, mu = path.fast_steps, path.mu
    gamma = vi.GAMMA_MIN + vi.GAMMA_BAR**t * (vi.GAMMA_MAX - vi.GAMMA_MIN)
    assert np.all(path.centrality >= gamma * (1 - SLACK))
    norms = np.maximum(np.linalg.norm(r_f, axis=1), np.linalg.norm(r_g, axis=1))
    growth = np.cumprod(np.r_[1, np.where(path.kinds == FAST, 1 + vi.GAMMA_BAR ** t[1:], 1)])
    beta = vi.BETA_MARGIN * max(norms[0], 1.0) / mu[0] * growth
    assert np.all(norms <= beta * mu * (1 + SLACK) + 1e-13)
    safe = path.kinds == SAFE
    assert safe.any()
    assert np.all((mu[1:] <= (1 - path.lengths * vi.KAPPA * (1 - vi.SIGMA)) * mu[:-1])[safe])
    first = np.where(safe, 1.0, 1 - mu[:-1] ** vi.TAU / vi.GAMMA_BAR ** t[:-1])
    backtracks = np.log(path.lengths / first) / np.log(vi.CHI)
    assert_allclose(backtracks, np.round(backtracks), atol=1e-6)
    path.check_fast_steps_take_over(vi.RHO, order=1.4)


def test_ralph_and_wrights_iterates_on_two_circles_with_dependent_gradients():
    centres = np.array([[2.0, 0.0], [4.0, 0.0]])

    def circles(z):
        return jnp.sum((z[None] - centres) ** 2, axis=1) - centres[:, 0] ** 2

    problem = jd.NLP(lambda z: z[0], jnp.ones(2), ineq=circles)
    path = Path(problem, jd.VIPathFollowing(accelerate=False))
    r_f = [1.0, 0.0] + 2 * (path.y.sum(axis=1, keepdims=True) * path.x - path.y @ centres)
    check_ralph_wright(path, r_f, path.slack + jax.vmap(circles)(path.x))
    assert_allclose(path.x[-1], 0, atol=1e-8)
    assert_allclose(path.y[-1] @ [4, 8], 1)


@pytest.mark.parametrize("seed", range(4))
def test_ralph_and_wrights_iterates_on_a_nonlinear_complementarity_problem(seed):
    data, planted = planted_lcp("definite", N, seed)
    problem = jd.VI(planted_operator, np.ones(N), args=(data, planted), lb=0.0)
    path = Path(problem, jd.VIPathFollowing(accelerate=False))
    operator = np.array([planted_operator(x, data, planted) for x in path.x])
    check_ralph_wright(path, operator - path.y, path.slack - path.x)
    assert_allclose(path.x[-1], planted, atol=1e-8)
