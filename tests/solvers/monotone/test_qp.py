"""Quadratic programs. Most are padded to one shape, so that they share compiled code."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxopt_degen as jd
from benchmarks.judge_convex import absolute_errors, proves_infeasible, violation

N, ROWS = 4, 3


def padded(P, q, G=(), h=(), A=(), b=(), lb=-np.inf, ub=np.inf):
    """The data with spare unknowns that settle at 0, absent inequalities and zero equalities."""
    n = len(q)
    data = {"P": np.eye(N), "q": np.zeros(N), "lb": np.full(N, -np.inf), "ub": np.full(N, np.inf)}
    data |= {"G": np.zeros((ROWS, N)), "h": np.full(ROWS, np.inf)}
    data |= {"A": np.zeros((ROWS, N)), "b": np.zeros(ROWS)}
    data["P"][:n, :n], data["q"][:n], data["lb"][:n], data["ub"][:n] = P, q, lb, ub
    data["G"][: len(h), :n], data["h"][: len(h)] = np.reshape(G, (-1, n)), h
    data["A"][: len(b), :n], data["b"][: len(b)] = np.reshape(A, (-1, n)), b
    return data


def solve(data, **options):
    return jd.solve(jd.QP(**data), **options)


@jax.jit
def x_and_jacobian(data):
    return jax.jacrev(lambda data: (solve(data).x,) * 2, has_aux=True)(data)[::-1]


def planted(seed, rank=N):
    """A problem with dependent rows of both kinds, some of them active, and its solution."""
    rng = np.random.default_rng(seed)
    root, G, A = rng.normal(size=(N, rank)), rng.normal(size=(ROWS, N)), rng.normal(size=(1, N))
    G[2], A = 2 * G[0], np.vstack([A, -A, 3 * A])
    x, P = rng.normal(size=N), root @ root.T
    slack, z = np.array([0, 1, 0]), np.array([1, 0, 1]) * rng.uniform(0.5, 2)
    lb = x - [0, 1, np.inf, 2]
    q = -P @ x - G.T @ z - A.T @ rng.normal(size=ROWS) + [1, 0, 0, 0]
    return padded(P, q, G, G @ x + slack, A, A @ x, lb, x + np.array([np.inf, 1, np.inf, 3])), x


def objective(data, x):
    return x @ data["P"] @ x / 2 + data["q"] @ x


TRIPLED = padded(2 * np.eye(2), [-2, -4], A=[[1, 1], [3, 3], [4, 4]], b=[2, 6, 8])
INFINITE_ROW = padded(
    [[8, 2], [2, 10]],
    [1.5, -2],
    [[-1, 2], [-2, -1], [0, 1]],
    [6, -2, np.inf],
    lb=0,
    ub=[20, np.inf],
)
INFEASIBLE = padded(2 * np.eye(2), [0, 0], A=[1, 1], b=[1], lb=[2, 0])


def test_dependent_equalities_have_modest_multipliers_and_an_exact_jacobian():
    solution = solve(TRIPLED)
    assert solution.success
    assert_allclose(solution.x[:2], [0.5, 1.5], atol=1e-8)
    assert np.abs(solution.multipliers.eq).max() < 2
    by_target = -2 * x_and_jacobian(TRIPLED)[1]["q"][:2, :2]
    assert_allclose(by_target, [[0.5, -0.5], [-0.5, 0.5]], atol=1e-8)


def test_rows_of_zeros_are_harmless():
    solution = solve(padded([[1]], [1], G=[0], h=[0], A=[0], b=[0]))
    assert solution.success
    assert_allclose(solution.x[0], -1, atol=1e-8)


def test_a_fixed_unknown_has_the_multiplier_that_holds_it():
    solution = solve(padded([[0.8, 0.6], [0.6, 1.7]], [0, -5], lb=[0, -np.inf], ub=[0, np.inf]))
    assert_allclose(solution.x[:2], [0, 50 / 17], atol=1e-8)
    assert_allclose(solution.multipliers.lower[0] - solution.multipliers.upper[0], 30 / 17)


def test_an_infinite_row_is_absent_and_leaves_gradients_finite():
    solution = solve(INFINITE_ROW)
    assert_allclose(solution.x[:2], [0.7625, 0.475], atol=1e-7)
    assert_allclose(solution.value, 4.371875, atol=1e-7)
    assert solution.multipliers.ineq[2] == 0
    chex.assert_tree_all_finite(x_and_jacobian(INFINITE_ROW))


def test_an_equality_with_a_zero_multiplier_still_binds_the_derivative():
    _, jacobian = x_and_jacobian(padded([[2, 0], [0, 0]], [0, 0], A=[1, -1], b=[0]))
    assert_allclose(-2 * jacobian["q"][:2, 0], [1, 1], atol=1e-8)


def test_a_weakly_active_row_costs_little_accuracy():
    solution = solve(padded(np.eye(2), [0, 0], [1, -2], [-0.5], [1, 1], [1]), tol=1e-12)
    assert solution.success
    assert_allclose(solution.x[:2], [0.5, 0.5], atol=1e-9)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**31), st.integers(0, N))
def test_planted_problems_solve_whatever_the_rank_of_p(seed, rank):
    data, x = planted(seed, rank)
    solution = solve(data, tol=1e-10)
    assert solution.success
    assert max(absolute_errors(data, solution.x, solution.multipliers)) < 1e-7
    assert_allclose(solution.value, objective(data, x), atol=1e-7)


@pytest.mark.parametrize("keys", ["Pq", "Gh", "Ab"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_do_not_change_the_answer(keys, factor):
    for seed in range(5):
        data, x = planted(seed)
        solution = solve(data | {key: factor * data[key] for key in keys})
        assert solution.success
        assert_allclose(solution.x, x, atol=1e-5)


@pytest.mark.parametrize("distance", [1e-8, 1e4, 1e8])
def test_far_bounds_and_far_solutions_are_not_mistaken_for_failure(distance):
    near = solve(padded(np.eye(2), [-1, 1], lb=-distance, ub=distance))
    assert_allclose(near.x[:2], np.clip([1, -1], -distance, distance), rtol=1e-6, atol=1e-9)
    far = solve(padded([[1 / distance, 0], [0, 1]], [-1, 1], lb=0))
    assert near.success and far.success
    assert_allclose(far.x[0], distance, rtol=1e-5, atol=1e-9)


def test_an_infeasible_problem_has_a_certificate():
    for data in INFEASIBLE, padded(np.eye(2), [0, 0], A=[[1, 1], [2, 2]], b=[1, 2.001]):
        solution = solve(data)
        assert solution.status == jd.Status.INFEASIBLE
        finite = data | {"h": np.zeros(ROWS)}
        assert proves_infeasible(finite, solution.certificate.multipliers)


def test_an_unbounded_problem_has_a_feasible_point_and_a_ray():
    data = padded([[1, -1], [-1, 1]], [-1, 0], G=[1, -2], h=[-1], lb=0)
    solution = solve(data)
    assert solution.status == jd.Status.UNBOUNDED
    assert violation(data, np.asarray(solution.x)) < 1e-8
    assert_allclose(solution.certificate.direction, [1, 1, 0, 0], atol=1e-7)


def test_a_solved_problem_has_a_certificate_of_zeros():
    certificate = solve(TRIPLED).certificate
    chex.assert_shape([certificate.direction, certificate.multipliers.lower], (N,))
    assert not any(leaf.any() for leaf in jax.tree.leaves(certificate))


@pytest.mark.parametrize(
    "P", [-np.eye(2), [[1, 2], [2, 1]], [[1, 0], [0, -1e-6]], [[0, 1], [1, 0]], [[2, 1], [0, 2]]]
)
def test_an_indefinite_or_triangular_p_is_never_a_success(P):
    assert solve(padded(P, [0, 0], lb=-1, ub=1)).status == jd.Status.INVALID


def test_p_need_be_convex_only_along_the_equalities():
    solution = solve(padded([[1, 0], [0, -1]], [-1, 0], A=[0, 1], b=[2]))
    assert solution.success
    assert_allclose(solution.x[:2], [1, 2], atol=1e-8)


def test_only_the_symmetric_part_of_p_counts():
    assert_allclose(solve(padded([[2, 3], [-1, 2]], [-3, -3])).x[:2], [1, 1], atol=1e-8)


@pytest.mark.parametrize(("key", "value"), [("h", -np.inf), ("b", np.inf), ("lb", np.nan)])
def test_limits_that_nothing_can_meet_are_invalid(key, value):
    assert solve(TRIPLED | {key: np.full_like(TRIPLED[key], value)}).status == jd.Status.INVALID


def test_derivatives_in_all_data_match_finite_differences():
    data = padded([[3, 1], [1, 2]], [-1, -8], [1, 2], [3], lb=[-5, -5])
    data["A"][0], data["b"][0], data["ub"][2], data["lb"][3] = [1, -1, 1, 1], 0.5, -0.2, 0.7
    rng = np.random.default_rng(0)
    _, jacobian = x_and_jacobian(data)
    for key, value in data.items():
        move = rng.normal(size=value.shape)
        if key in "Ab":
            move[1:] = 0  # Rows of zeros would become constraints.
        ahead, behind = (solve(data | {key: value + e * move}, tol=1e-13).x for e in (1e-6, -1e-6))
        slope = np.tensordot(jacobian[key], move, move.ndim)
        assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-6, err_msg=key)


def test_a_warm_start_at_the_solution_takes_no_step_and_one_nearby_takes_few():
    data, _ = planted(1)
    solver = jd.LCPPathFollowing()
    cold = solve(data, solver=solver)
    again = solve(data, solver=solver, warm_start=cold)
    assert again.success and again.iterations == 0
    moved = data | {"q": data["q"] + 1e-3}
    warm = solve(moved, solver=solver, warm_start=cold)
    assert warm.iterations <= cold.iterations / 2
    assert_allclose(warm.x, solve(moved).x, atol=1e-7)


@pytest.mark.parametrize("value", [np.nan, 0.0, -1.0, 1e9])
def test_a_useless_warm_start_does_no_harm(value):
    data, x = planted(2)
    cold = solve(data)
    start = jax.tree.map(lambda leaf: jnp.full_like(leaf, value), (cold.x, cold.multipliers))
    solution = solve(data, warm_start=start)
    assert solution.success
    assert_allclose(solution.x, x, atol=1e-6)


def test_a_warm_start_at_a_saddle_is_not_a_success():
    saddle = solve(padded(np.eye(2), [0, 0]))
    assert not solve(padded([[1, 0], [0, -1]], [0, 0]), warm_start=saddle).success


def test_a_solution_is_a_carry_for_scan_and_the_jacobian_survives_zero_steps():
    def project(p, start=None):
        return jd.solve(jd.QP(jnp.eye(3), -p, A=jnp.ones(3), b=0.0), warm_start=start)

    def step(last, p):
        jacobian, new = jax.jacfwd(lambda p: (lambda s: (s.x, s))(project(p, last)), has_aux=True)(
            p
        )
        return new, (new.iterations, jacobian)

    p = jnp.array([1.0, 2.0, 4.0])
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(project, p))
    last, (iterations, jacobians) = jax.lax.scan(step, blank, jnp.stack([p, p]))
    assert_allclose(last.x, p - p.mean(), atol=1e-8)
    assert iterations[1] == 0
    assert_allclose(jacobians[1], np.eye(3) - 1 / 3, atol=1e-8)


def test_bad_lanes_get_true_statuses_and_harm_no_other():
    good, _ = planted(3)
    lanes = [good, good | {"q": good["q"] * np.nan}, INFEASIBLE, good | {"lb": good["ub"] + 1}]
    lanes.append(INFINITE_ROW)

    def total(batch):
        solutions = jd.sweep(lambda data: jd.QP(**data), batch)
        return jnp.sum(solutions.x[:, 1]), solutions

    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *lanes)
    gradient, solutions = jax.jit(jax.grad(total, has_aux=True))(batch)
    names = [jd.Status(status).name for status in solutions.status.tolist()]
    assert names == ["SOLVED", "NONFINITE", "INFEASIBLE", "INVALID", "SOLVED"]
    chex.assert_shape(solutions.certificate.direction, (5, N))
    for lane in 0, 4:
        x, jacobian = x_and_jacobian(lanes[lane])
        assert_allclose(solutions.x[lane], x, atol=1e-9)
        assert_allclose(gradient["q"][lane], jacobian["q"][1], atol=1e-7)


def test_float32_solves_in_float32():
    for seed in range(20):
        data, x = planted(seed, rank=seed % (N + 1))
        solution = solve({key: value.astype(np.float32) for key, value in data.items()})
        assert solution.success
        chex.assert_type([solution.x, solution.value, solution.multipliers.eq], jnp.float32)
        assert_allclose(solution.value, objective(data, x), rtol=1e-3, atol=1e-3)


def test_no_constraints_and_empty_blocks_are_a_linear_solve():
    assert_allclose(jd.solve(jd.QP(2, -6, G=np.zeros((0, 1)), h=np.zeros(0), A=[], b=[])).x, [3])


def _with_1e20(array):
    return np.clip(array, -1e20, 1e20)


@pytest.mark.parametrize(
    ("keys", "retype"),
    [
        (INFINITE_ROW, np.ndarray.tolist),
        (INFINITE_ROW, jnp.asarray),
        (["q", "h", "lb"], lambda array: tuple(array.tolist())),
        ("PGAb", lambda array: array.astype(int)),
        ("PG", list),
        (["h", "lb", "ub"], _with_1e20),
        (["q", "h", "b", "lb", "ub"], lambda array: array[:, None]),
        ("b", lambda _: 0),
    ],
)
def test_input_as_people_type_it_is_the_same_problem(keys, retype):
    typed = INFINITE_ROW | {key: retype(INFINITE_ROW[key]) for key in keys}
    # Each spelling would compile a solve of its own, and solvers see nothing but the model.
    chex.assert_trees_all_equal(jd.QP(**typed)._flatten(), jd.QP(**INFINITE_ROW)._flatten())


@pytest.mark.parametrize(
    "retype", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, BCOO.fromdense]
)
def test_sparse_matrices_give_the_same_solution(retype):
    solution = solve(INFINITE_ROW | {key: retype(INFINITE_ROW[key]) for key in "PGA"})
    assert solution.success
    assert_allclose(solution.x, [0.7625, 0.475, 0, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"h": None}, ValueError, "G is given without h"),
        ({"A": None}, ValueError, "b is given without A"),
        ({"P": np.eye(3)}, ValueError, r"P has shape \(3, 3\), but q has 4"),
        ({"P": None}, TypeError, "use jd.LP"),
        ({"G": np.ones((3, 2))}, ValueError, "G has shape .* 4 columns"),
        ({"G": [[1, 2], [3]]}, ValueError, "G has rows of different lengths"),
        ({"h": np.ones(2)}, ValueError, "h has 2 entries, but G has 3 rows"),
        ({"lb": np.ones(3)}, ValueError, "lb has 3 entries, but there are 4"),
        ({"q": np.ones((2, 4))}, ValueError, "q has shape .* jd.sweep"),
        ({"q": []}, ValueError, "q is empty"),
        ({"q": np.ones(4) * 1j}, TypeError, "q is complex"),
        ({"b": "0"}, TypeError, "b holds a str"),
    ],
)
def test_meaningless_input_names_the_argument(changes, error, message):
    with pytest.raises(error, match=message):
        solve(TRIPLED | changes)


def test_the_interior_point_method_takes_a_qp_that_is_convex_or_not():
    convex = solve(INFINITE_ROW, solver=jd.InteriorPoint())
    assert_allclose(convex.x[:2], [0.7625, 0.475], atol=1e-7)
    saddle = solve(padded([[1, 0], [0, -1]], [-0.5, -0.1], lb=-1, ub=2), solver=jd.InteriorPoint())
    assert convex.success and saddle.success
    # Both ends of the concave direction are local minima.
    assert_allclose([saddle.x[0], abs(saddle.x[1] - 0.5)], [0.5, 1.5], atol=1e-7)


def test_a_solver_that_does_not_take_a_qp_names_one_that_does():
    with pytest.raises(TypeError, match="LCPPathFollowing"):
        solve(TRIPLED, solver=jd.VIPathFollowing())


@pytest.mark.parametrize("curvature", [1e-9, 1e-12, 1e-15])
def test_a_slight_curvature_is_not_taken_for_none(curvature):
    """The rows suggest a solution of size 1, and it is far beyond that."""
    data = padded(np.diag([curvature, 0]), [-1, 1e-3], G=[[1, -1], [-1, -1]], h=[1, 1])
    solution = jd.solve(jd.QP(**data))
    # Further out, the roundoff of the rows at the solution is above the tolerance.
    assert solution.success or (curvature < 1e-9 and solution.status == jd.Status.STALLED)
    if solution.success:
        assert_allclose(solution.x[0], (1 - 1e-3) / curvature, rtol=1e-4)


def test_float32_meets_rows_of_any_size_to_their_roundoff():
    rng = np.random.default_rng(0)
    rows = np.float32(rng.normal(size=(200, 1, 3)) * np.logspace(0, 6, 200)[:, None, None])
    with jax.enable_x64(False):
        batch = jd.sweep(lambda A: jd.QP(np.eye(3), -np.ones(3), A=A, b=A[:, 0] / 3), rows)
    left = (
        np.einsum("kij,kj->ki", rows.astype(float), np.asarray(batch.x, float)) - rows[..., 0] / 3
    )
    assert batch.success.all()
    assert np.all(np.abs(left) <= 1e-5 * np.abs(rows).sum(axis=2))
