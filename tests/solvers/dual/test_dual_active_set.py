"""The dual active-set method on planted QPs. One iteration means that it needed no fallback."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxopt_degen as jd
from jaxopt_degen.native import kernel
from tests.support import close, lane, stack

N, ROWS, EQUALITIES, COUNT = 7, 16, 3, 48
SOLVER = jd.DualActiveSet()


def planted(rng, family):
    """A QP and its only solution. Rows of every kind are active, some of them weakly."""
    x, root = rng.normal(size=N), rng.normal(size=(N, 3 if family == "singular" else N))
    P = root @ root.T + (0 if family == "singular" else 0.1) * np.eye(N)
    G, A = rng.normal(size=(ROWS, N)), rng.normal(size=(EQUALITIES, N))
    A[2] = A[0] - 2 * A[1]
    active = np.arange(ROWS) < {"crowded": 12, "dependent": 6}.get(family, 3)
    if family == "dependent":
        G[2:6] = rng.uniform(0.5, 2, (4, 2)) @ G[:2]
    if family == "opposed":
        G[1] = -G[0]
    if family == "apex":
        x, active = 0 * x, np.ones(ROWS, bool)
    y = active * rng.uniform(0.5, 2, ROWS) * (np.arange(ROWS) % 5 != 4)
    lb, ub, lower = np.full(N, -np.inf), x + rng.uniform(0.1, 1, N), np.zeros(N)
    lb[:2], ub[0], ub[-1], lower[:2] = x[:2], x[0], np.inf, (-1, 1)
    h = G @ x + ~active * rng.uniform(0.1, 1, ROWS)
    h[-1] = h[-1] if active[-1] else np.inf
    q = lower - P @ x - G.T @ y - A.T @ rng.normal(size=EQUALITIES)
    data = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": A @ x, "lb": lb, "ub": ub}
    if family == "units":
        columns, rows = 2.0 ** rng.integers(-8, 9, N), 2.0 ** rng.integers(-8, 9, ROWS)
        data |= {"P": columns[:, None] * P * columns, "q": columns * q, "A": A * columns}
        data |= {"G": rows[:, None] * G * columns, "h": rows * h}
        return data | {"lb": lb / columns, "ub": ub / columns}, (x / columns, 1 / columns)
    return data, (x, np.ones(N))


def batch(family):
    rng = np.random.default_rng(len(family))
    return stack([planted(rng, family) for _ in range(COUNT)])


def solve_all(data, **options):
    return jd.sweep(lambda arrays: jd.QP(**arrays), data, SOLVER, **options)


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize(
    "family", ["plain", "dependent", "crowded", "opposed", "apex", "singular", "units"]
)
def test_degenerate_problems_end_at_the_planted_solution(family, wide):
    data, (x, units) = batch(family)
    with jax.enable_x64(wide):
        solved = solve_all(data)
    assert solved.success.all()
    close(np.asarray(solved.x) / units, x / units, 1e-9 if wide else 5e-3)
    assert np.mean(np.asarray(solved.iterations) == 1) >= (1 if wide else 0.9)
    assert min(np.min(part) for part in jax.tree.leaves(solved.multipliers)[1:]) >= 0


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_what_it_cannot_solve_gets_the_verdict_of_path_following_and_harms_no_other(wide):
    data, (x, _) = batch("plain")
    data["G"][0, 1], data["h"][0, 1] = -data["G"][0, 0], -data["h"][0, 0] - 1
    ray = np.r_[0, 0, np.ones(N - 2)] / np.sqrt(N - 2)
    flat = np.eye(N) - np.outer(ray, ray)
    data["P"][1], data["q"][1], data["ub"][1, 1:] = flat, -ray, np.inf
    data["G"][1], data["A"][1] = data["G"][1] @ flat, data["A"][1] @ flat
    data["h"][1], data["b"][1] = data["G"][1] @ x[1] + 1, data["A"][1] @ x[1]
    data["P"][2], data["q"][3, 0] = -np.eye(N), np.nan
    with jax.enable_x64(wide):
        solved = solve_all(data)
    names = [jd.Status(int(code)).name for code in np.asarray(solved.status)[:4]]
    assert names[:2] == ["INFEASIBLE", "UNBOUNDED"] and "SOLVED" not in names
    close(np.asarray(solved.certificate.direction)[1], ray / ray.max(), 1e-2)
    assert np.all(np.asarray(solved.iterations)[4:] == 1)
    close(np.asarray(solved.x)[4:], x[4:], 1e-9 if wide else 5e-3)


def test_any_warm_start_leads_to_the_solution_and_the_solution_takes_no_iteration():
    data, (x, _) = batch("dependent")
    cold = solve_all(data)
    assert np.all(solve_all(data, warm_start=cold).iterations == 0)
    for start in lane(cold, np.roll(np.arange(COUNT), 1)), jax.tree.map(jnp.ones_like, cold):
        warm = solve_all(data, warm_start=start)
        assert np.all(warm.iterations == 1)
        close(warm.x, x, 1e-9)


def test_a_batch_that_shares_its_matrices_has_the_derivatives_of_differences():
    data = lane(batch("plain")[0], 0)
    costs = data.pop("q") + np.random.default_rng(0).normal(size=(20, N))

    @jax.jit
    @jax.value_and_grad
    def loss(costs):
        solved = jax.vmap(lambda q: jd.solve(jd.QP(q=q, **data), SOLVER))(costs)
        return jnp.sum(jnp.sin(solved.x))

    step = 1e-6 * np.random.default_rng(1).normal(size=costs.shape)
    change = (loss(costs + step)[0] - loss(costs - step)[0]) / 2
    close(np.sum(loss(costs)[1] * step), change, 1e-12)


def test_it_is_the_default_for_dense_problems_on_the_kernel_and_refuses_sparse_ones():
    ones = np.ones(2)
    solution = jd.solve(jd.QP(np.eye(2), ones, ub=-2.0), history=True)
    assert (solution.history.kind[1] == jd.StepKind.ACTIVE_SET) == (not kernel.absence())
    close(jd.solve(jd.QP(2 * np.eye(2), ones), SOLVER).x, -ones / 2)
    with pytest.raises(TypeError, match="dense P"):
        jd.solve(jd.QP(scipy.sparse.eye_array(2), ones), SOLVER)


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("solver", [SOLVER, jd.LCPPathFollowing(), jd.InteriorPoint()], ids=repr)
def test_a_row_without_entries_may_have_a_rounded_zero_for_its_limit(solver, wide):
    def make_problem(limit):
        G = np.array([[0.0, 0.0], [1.0, 1.0]])
        return jd.QP(np.eye(2), [-1.0, -1.0], G=G, h=jnp.stack([limit, 1.0]))

    with jax.enable_x64(wide):
        rounded = float(jnp.finfo(float).eps) / 8
        found = jd.sweep(make_problem, np.array([0.0, -rounded, -1e-3]), solver)
    assert list(found.status) == [jd.Status.SOLVED, jd.Status.SOLVED, jd.Status.INFEASIBLE]
    np.testing.assert_allclose(found.x[:2], 0.5, atol=1e-4)
