"""Problems with kinks, typed the usual way, against HiGHS and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import norm
from scipy.optimize import linprog

import jaxopt_degen as jd
from tests.support import close

RANDOM = np.random.default_rng(0)
A = np.linalg.qr(RANDOM.normal(size=(20, 3)))[0]
Y = A @ [4.0, -0.2, -3.0] + RANDOM.standard_t(3, 20) / 2
LABELS = np.sign(Y)
SITES = RANDOM.normal(size=(5, 2))
WEIGHTS = np.array([4.5, 1, 1, 1, 1])
TAU, PENALTY = 0.3, 1.5


def of(array, like):
    return jnp.asarray(array, like.dtype)


def kinked(objective, size, **rest):
    return jd.NLP(objective, jnp.zeros(size), nonsmooth=True, **rest)


def dual(gains, rows, limits, total=()):
    rows = np.vstack([rows, *[np.ones_like(gains)] * len(total)])
    return -linprog(-gains, A_eq=rows, b_eq=[0, 0, 0, *total], bounds=limits).fun


def absolute(y):
    return kinked(lambda x: jnp.abs(of(A, x) @ x - y).sum(), 3)


def quantile(y):
    def loss(x, tau):
        r = y - of(A, x) @ x
        return jnp.sum(tau * jnp.maximum(r, 0) + (1 - tau) * jnp.maximum(-r, 0))

    return kinked(loss, 3, args=TAU)


def minimax(y):
    return kinked(lambda x: jnp.abs(of(A, x) @ x - y).max(), 3)


def lasso(y):
    return kinked(lambda x: norm(of(A, x) @ x - y) ** 2 / 2 + PENALTY * norm(x, 1), 3)


def least_lasso():
    x = np.sign(A.T @ Y) * np.maximum(np.abs(A.T @ Y) - PENALTY, 0)
    assert np.count_nonzero(x) == 2
    return np.sum((A @ x - Y) ** 2) / 2 + PENALTY * np.abs(x).sum()


def hinge(margins):
    return kinked(lambda x: jax.nn.relu(margins - of(LABELS[:, None] * A, x) @ x).sum(), 3)


def distances(sites):
    return kinked(lambda x: of(WEIGHTS, x) @ norm(x[None] - sites, axis=1), 2)


def cone(tip):
    return kinked(
        lambda x: x[2] + 0.3 * x[0] - 0.4 * x[1],
        3,
        ineq=lambda x: norm(x[:2] - tip[:2]) - (x[2] - tip[2]),
    )


def valley(p):
    def height(x):
        return 10 * jnp.abs(x[1] - p[0] * x[0] ** 2) + (p[1] - x[0]) ** 2 + x[1]

    return jd.NLP(height, jnp.array([-1.2, 1.0]), nonsmooth=True)


# Each problem, its data, and its least value.
FITS = {
    absolute: (Y, lambda: dual(Y, A.T, (-1, 1))),
    quantile: (Y, lambda: dual(Y, A.T, (TAU - 1, TAU))),
    minimax: (Y, lambda: dual(np.r_[Y, -Y], np.c_[A.T, -A.T], (0, None), [1])),
    lasso: (Y, least_lasso),
    hinge: (np.ones(20), lambda: dual(np.ones(20), A.T * LABELS, (0, 1))),
    distances: (SITES, lambda: WEIGHTS @ np.linalg.norm(SITES - SITES[0], axis=1)),
    cone: (np.array([1.0, -2.0, 0.5]), lambda: 1.6),
    valley: (np.array([1.0, 2.0]), lambda: 2.0),
}


def with_gradient(fit):
    def score(data):
        solution = jd.solve(fit(data))
        total = solution.value + jnp.sin(solution.x).sum()
        return total, (total, solution)

    return jax.jit(jax.grad(score, has_aux=True))


@pytest.mark.parametrize("fit", FITS, ids=lambda fit: fit.__name__)
def test_a_fit_has_the_least_value_and_its_gradient_in_both_precisions(fit):
    (data, least), solved = FITS[fit], with_gradient(fit)
    gradient, (_, solution) = solved(data)
    assert solution.success and solution.stopped_at_kink is None
    close(solution.value, least())
    along = np.cos(np.arange(data.size) ** 2).reshape(data.shape)
    ahead, behind = (solved(data + step * along)[1][0] for step in (1e-4, -1e-4))
    close(np.vdot(gradient, along), (ahead - behind) / 2e-4, 1e-4)
    with jax.enable_x64(False):
        coarse, (_, rough) = solved(data.astype(np.float32))
        assert rough.success and rough.x.dtype == np.float32
    close(rough.value, least(), 1e-4 * least())
    close(coarse, gradient, 1e-2)


def test_norms_leave_their_tips_just_where_they_should_from_a_cold_or_a_warm_start_there():
    random = np.random.default_rng(0)
    scales = np.geomspace(1e-6, 1e6, 100)
    targets = random.normal(size=(100, 4, 3)) * scales[:, None, None]
    penalties = scales * random.uniform(-0.5, 3, 100)
    shrunk = np.maximum(1 - penalties[:, None] / np.linalg.norm(targets, axis=2), 0)

    def make_problem(p):
        return kinked(lambda x: jnp.sum((x - p[0]) ** 2) / 2 + p[1] * norm(x, axis=1).sum(), (4, 3))

    for start in (None, (0 * targets, jd.Multipliers())):
        batch = jd.sweep(make_problem, (targets, penalties), warm_start=start)
        assert batch.success.all()
        close((batch.x - targets * shrunk[..., None]) / scales[:, None, None], 0, 1e-6)


def test_a_start_at_the_centre_of_a_forbidden_ball_finds_the_nearest_point_outside():
    def make_problem(p):
        return kinked(lambda x: jnp.sum((x - p) ** 2), 3, ineq=lambda x: 1 - norm(x))

    targets = np.random.default_rng(0).normal(size=(20, 3)) / 2
    batch = jd.sweep(make_problem, targets)
    close(batch.x, targets / np.minimum(np.linalg.norm(targets, axis=1, keepdims=True), 1))


def test_the_sign_of_a_weight_decides_in_each_lane_whether_a_bound_will_do():
    def make_problem(weight):
        return jd.NLP(lambda x: (x - 1) ** 2 / 2 + weight * abs(x), 0.5, nonsmooth=True)

    weights = np.array([2.0, 0.25, 0.0, -1.0])
    batch = jd.sweep(make_problem, weights)
    assert batch.success.all()
    close(batch.x, [0, 0.75, 1, 2])
    close(batch.value, [0.5, 0.21875, 0, -1.5])


def test_a_tie_between_the_candidates_of_a_minimum_is_no_solution():
    solution = jd.solve(kinked(lambda x: jnp.append(x, -x.sum()).min() + x @ x, 2))
    assert solution.success and solution.value <= -0.25 + 1e-7


def test_a_relu_network_over_a_box_ends_where_no_nearby_sample_is_lower():
    random = np.random.default_rng(1)
    sizes = (4, 12), (12, 12), (12, 1)
    layers = [(random.normal(size=s) / s[0] ** 0.5, random.normal(size=s[1]) / 3) for s in sizes]

    def network(x, relu=jax.nn.relu):
        for weights, biases in layers[:-1]:
            x = relu(x @ weights + biases)
        return (x @ layers[-1][0])[..., 0]

    solution = jd.solve(jd.NLP(network, np.zeros(4), lb=-1, ub=1, nonsmooth=True))
    assert solution.success
    steps = random.normal(size=(5000, 4)) * np.geomspace(1e-6, 1e-3, 5000)[:, None]
    nearby = network(np.clip(np.asarray(solution.x) + steps, -1, 1), lambda z: np.maximum(z, 0))
    assert nearby.min() >= solution.value - 1e-8


def test_an_l1_cost_inside_a_rollout_spends_its_effort_where_it_counts_most():
    def rollout(controls):
        def step(state, control):
            return 0.5 * state + control, jnp.abs(control)

        return jax.lax.scan(step, 8.0, controls)

    problem = kinked(lambda u: rollout(u)[1].sum(), 4, eq=lambda u: rollout(u)[0], lb=-0.4)
    solution = jd.solve(problem)
    close([*solution.x, solution.value], [0, 0, -0.2, -0.4, 0.6])
    close([solution.multipliers.eq, *solution.multipliers.lower], [2, 0, 0, 0, 1])


def test_the_user_sees_only_their_own_unknowns_rows_and_pairs():
    problem = jd.MPCC(
        lambda x: jnp.abs(x["a"] - 2) + (x["b"] - 3) ** 2 - jnp.minimum(x["c"], 1) ** 3,
        {"a": 0.1, "b": 1.0, "c": 0.2},
        pairs=lambda x: (x["a"], x["b"]),
        ineq={"cap": lambda x: jnp.maximum(x["b"], x["a"]) - 2},
        ub={"a": None, "b": None, "c": 0.5},
        nonsmooth=True,
    )
    solution = jd.solve(problem)
    y = solution.multipliers
    assert solution.success and y.eq.size == 0
    close([*solution.x.values(), solution.value], [0, 2, 0.5, 2.875])
    close([y.ineq["cap"], *y.pairs, *y.upper.values()], [2, -1, 0, 0, 0, 0.75])


def unlifted(start, **options):
    def objective(x):
        return jnp.abs(A @ x - Y).sum() + norm(x) / 10

    return jd.solve(jd.NLP(objective, np.full(3, start)), **options)


@pytest.mark.parametrize("start", [1.0, 0.0], ids=["on the way", "at the tip of a norm"])
def test_a_solve_that_stops_at_a_kink_names_the_option(start):
    solution = unlifted(start)
    assert solution.stopped_at_kink and "nonsmooth=True" in solution.message
    with pytest.raises(jd.SolveError, match="nonsmooth=True"):
        unlifted(start, throw=True)


def test_a_solve_that_stops_far_from_every_kink_does_not():
    solution = jd.solve(jd.NLP(lambda x: jnp.abs(x - 5), 1.0), max_iter=0)
    assert solution.status == jd.Status.MAX_ITER and "nonsmooth" not in solution.message


def test_a_smooth_problem_is_not_searched_for_a_kink():
    solution = jd.solve(jd.NLP(lambda x: jax.nn.logsumexp(x) + x @ x, np.ones(2)), max_iter=0)
    assert solution.stopped_at_kink is None and "nonsmooth" not in solution.message


def test_the_option_is_a_boolean_and_no_part_of_the_data():
    assert jax.tree.leaves(jd.NLP(jnp.abs, 2.0, nonsmooth=True)) == [2.0]
    with pytest.raises(TypeError, match="True or False"):
        jd.NLP(jnp.abs, 2.0, nonsmooth="auto")


def test_norms_that_start_at_their_tips_give_no_false_success_at_any_scale():
    def shrinking(data):
        def objective(x):
            return jnp.sum((x - data["target"]) ** 2) / 2 + data["weight"] * norm(x, axis=1).sum()

        return kinked(objective, (4, 3))

    rng = np.random.default_rng(0)
    scale = 10 ** rng.uniform(-7, 9, (200, 1, 1))
    target, weight = scale * rng.normal(size=(200, 4, 3)), scale * rng.uniform(0.5, 3, (200, 1, 1))
    exact = target * np.maximum(0, 1 - weight / np.linalg.norm(target, axis=2, keepdims=True))
    with jax.enable_x64(False):
        data = {"target": target, "weight": weight.ravel()}
        at_tips = jd.sweep(shrinking, data | {"weight": 3 * weight.ravel()})
        found = jd.sweep(shrinking, data, warm_start=at_tips)
    assert found.success.sum() >= 190
    close(((found.x - exact) / scale)[np.asarray(found.success)], 0, 1e-2)
