"""Programs with complementarity constraints, against closed forms and against every branch."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jaxopt_degen as jd
from tests.support import close, each_nlp_solver, squared_distance

PAIRS = 3


def halves(x, *_):
    return x[0], x[1]


def nearest(target, **options):
    return jd.MPCC(squared_distance, np.ones(target.shape), pairs=halves, args=target, **options)


def projection(target):
    """The larger entry of each pair stays, if it is positive."""
    return np.maximum(target, 0) * (target >= target.max(-2, keepdims=True))


def targets(count):
    found = np.random.default_rng(0).normal(size=(count, 2, PAIRS))
    # Where both are positive the other side is a local minimum too.
    found[:, 0] = np.where((found > 0).all(1), -found[:, 0], found[:, 0])
    return found


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_a_sweep_finds_each_projection_and_the_multipliers_of_its_pairs(wide):
    given = targets(64)
    with jax.enable_x64(wide):
        found = jd.sweep(nearest, given)
    assert found.success.all()
    allowed = 1e-6 if wide else 1e-3
    close(found.x, projection(given), allowed)
    close(np.stack(found.multipliers.pairs, 1), 2 * (projection(given) - given), 10 * allowed)
    assert found.multipliers.ineq.shape == (64, 0)


@each_nlp_solver
def test_a_symmetric_problem_leaves_its_saddle(solver):
    found = jd.solve(nearest(np.ones((2, PAIRS))), solver)
    assert found.success
    close(np.sort(found.x, 0), [[0] * PAIRS, [1] * PAIRS])


def test_a_corner_with_a_direction_of_descent_is_left():
    target = np.array([[2.0, -1.0, -1.0], [-1.0, 2.0, -1.0]])
    corner = np.zeros((2, PAIRS)), jd.Multipliers(pairs=tuple(-2 * target))
    found = jd.solve(nearest(target), warm_start=corner)
    assert found.success
    close(found.x, projection(target))
    cut_short = jd.solve(nearest(target), warm_start=corner, max_iter=1)
    assert cut_short.status == jd.Status.MAX_ITER


def test_a_warm_start_keeps_its_branch_and_takes_few_steps():
    target = np.array([[1.0, 2.0, -1.0], [1.2, -1.0, 0.5]])
    start = np.array([[1.0, 2.0, 0.0], [0.0, 0.0, 0.5]]), jd.Multipliers()
    found = jd.solve(nearest(target), warm_start=start)
    close(found.x, start[0])
    moved = jd.solve(nearest(target + 0.01), warm_start=found)
    assert moved.success and moved.iterations <= 3
    close(moved.x, start[0] + 0.01 * (start[0] > 0))


def test_a_path_changes_its_branch_where_a_pair_crosses_over():
    given = np.linspace(targets(1)[0], -targets(1)[0], 8)
    given[:, 1] = -given[:, 0]
    found = jd.sweep(nearest, given, path=True)
    assert found.success.all()
    close(found.x, projection(given))


def test_the_derivative_is_that_of_the_branch():
    given = targets(8)
    slopes = jax.vmap(jax.grad(lambda target: jd.solve(nearest(target)).x.sum()))(given)
    close(slopes, projection(given) > 0)


def coupled(data):
    def objective(x):
        return jnp.sum((data["A"] @ jnp.concatenate([x["u"], x["v"]]) - data["b"]) ** 2)

    x0 = {"u": np.ones(PAIRS), "v": np.ones(PAIRS)}
    return jd.MPCC(objective, x0, pairs=lambda x: ({"a": x["u"]}, {"a": x["v"]}))


def test_coupled_pairs_end_at_a_minimum_of_every_branch_through_them_and_mostly_the_least():
    rng = np.random.default_rng(1)
    data = {"A": rng.normal(size=(40, 8, 2 * PAIRS)), "b": rng.normal(size=(40, 8))}
    found, least = jd.sweep(coupled, data), 0
    assert found.success.all() and found.multipliers.pairs[0]["a"].shape == (40, PAIRS)
    branches = [np.r_[s, ~np.array(s)] for s in itertools.product([False, True], repeat=PAIRS)]
    points = np.hstack([found.x["u"], found.x["v"]])
    for A, b, x, value in zip(data["A"], data["b"], points, found.value, strict=True):
        minima = [2 * lsq_linear(A[:, free], b, (0, np.inf), "bvls").cost for free in branches]
        through = [m for m, free in zip(minima, branches, strict=True) if x[~free].max() < 1e-7]
        close(through, value, 1e-6)
        least += bool(value <= min(minima) + 1e-6)
    assert least >= 36


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_the_pairs_do_not_matter(unit):
    target = targets(1)[0]
    problem = jd.MPCC(
        lambda x: squared_distance(x, target),
        np.ones((2, PAIRS)),
        pairs=lambda x: (jnp.asarray(unit) * x[0], x[1]),
    )
    found = jd.solve(problem)
    assert found.success
    close(found.x, projection(target), 1e-6)


def test_each_problem_of_a_batch_gets_its_own_verdict():
    def make_problem(case):
        def objective(x):
            return case["curvature"] * x @ x - x[0] - x[1]

        return jd.MPCC(objective, np.ones(2), pairs=halves, lb=case["lb"], ub=case["ub"])

    cases = {  # A bound of 2e-9 is what an earlier solve leaves of a gap that is closed.
        "SOLVED": (1.0, [0.0, 0.25], np.inf),
        "INFEASIBLE": (1.0, [1.0, 1.0], np.inf),
        "UNBOUNDED": (0.0, [0.0, 0.0], np.inf),
        "NONFINITE": (np.nan, [0.0, 0.0], np.inf),
        "INVALID": (1.0, [1.0, 0.0], 0.5),
        "solved": (1.0, [2e-9, 0.25], np.inf),
    }
    columns = map(np.array, zip(*cases.values(), strict=True))
    found = jd.sweep(make_problem, dict(zip(("curvature", "lb", "ub"), columns, strict=True)))
    assert [jd.Status(int(code)).name for code in found.status] == list(map(str.upper, cases))
    close(found.x[::5], [[0, 0.5]] * 2, 1e-6)


def test_a_block_that_is_pushed_against_friction_obeys_coulombs_law():
    steps, dt, limit = 15, 0.1, 2.0

    def make_problem(ends):
        def motion(z):
            q, v = jnp.append(0.0, z["q"]), jnp.append(ends[0], z["v"])
            force = z["push"] + z["ahead"] - z["back"]
            return jnp.diff(q) - dt * z["v"], jnp.diff(v) - dt * force

        def friction(z):
            room = limit - z["ahead"] - z["back"]
            return (z["ahead"], z["back"], z["s"]), (z["s"] + z["v"], z["s"] - z["v"], room)

        def cost(z):
            return dt * z["push"] @ z["push"] + 100 * (z["q"][-1] - ends[1]) ** 2

        x0 = dict.fromkeys(("q", "v", "push", "ahead", "back", "s"), np.zeros(steps))
        return jd.MPCC(cost, x0, eq=motion, pairs=friction)

    found = jd.sweep(make_problem, np.random.default_rng(0).uniform(-1.5, 1.5, (16, 2)))
    assert found.success.all() and found.iterations.max() < 300
    v, force = np.asarray(found.x["v"]), np.asarray(found.x["ahead"] - found.x["back"])
    close(force, np.clip(force - v, -limit, limit), 1e-6)


def test_a_long_chain_of_contacts_is_sparse_and_its_history_runs_through_the_stages():
    n = 200
    floor = 0.02 * np.sin(np.linspace(0, 9, n)) - 0.06

    def balance(z):
        height = jnp.pad(z["height"], 1)
        return (n + 1) ** 2 * jnp.diff(height, 2) + z["force"] - z["load"]

    problem = jd.MPCC(
        lambda z: (z["load"] - 2) ** 2,
        {"height": np.zeros(n), "force": np.zeros(n), "load": 1.0},
        pairs=lambda z: (z["height"] - floor, z["force"]),
        eq=balance,
    )
    found = jd.solve(problem, history=True, max_iter=400)
    assert found.success and jd.backend(problem).sparse
    close(np.minimum(found.x["height"] - floor, found.x["force"]), 0, 1e-6)
    close(found.x["load"], 2, 1e-6)
    assert 10 < np.sum(found.x["force"] > 0.1) < n
    steps = np.asarray(found.history.kind) != jd.StepKind.NONE
    assert list(np.flatnonzero(steps)) == list(range(1, found.iterations + 1))


@pytest.mark.parametrize(
    "pairs", [lambda x: x, lambda x: (x, x[0]), lambda x: (x, x, x), lambda x: ({"u": x}, x)]
)
def test_pairs_that_do_not_match_are_refused(pairs):
    with pytest.raises(ValueError, match=r"pairs must return \(u, v\)"):
        jd.solve(jd.MPCC(jnp.sum, np.ones(2), pairs=pairs))


def test_a_solver_without_a_global_phase_is_refused():
    with pytest.raises(TypeError, match="does not take pairs"):
        jd.solve(nearest(np.ones((2, PAIRS))), jd.InteriorPoint(globalize=False))
