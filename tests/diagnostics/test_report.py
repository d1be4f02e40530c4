"""The report on problems whose degeneracy is known from their construction."""

import dataclasses
import itertools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import strategies

import jaxopt_degen as jd
from benchmarks.problems.planted import FAMILIES, planted
from tests.support import close

INF = np.inf
CENTRES = np.array([2.0, 4.0])


def report_on(problem):
    return jd.diagnose(problem, jd.solve(problem))


def verdicts(report):
    return report.licq, report.mfcq, report.strict_complementarity, report.second_order_sufficient


def known(problem, x, **multipliers):
    """The report on a solution that is known, which saves compiling a solve."""
    none = np.zeros(0)
    multipliers = jd.Multipliers(**({"eq": none, "ineq": none} | multipliers))
    solved = np.int32(jd.Status.SOLVED)
    return jd.diagnose(problem, jd.Solution(x, 0.0, multipliers, solved, True, 0, 1e-8, None))


def small_qp(q, rows=(), P=((1, 0), (0, 1)), lb=-INF, dtype=float):
    """Two unknowns, and up to four rows `(a, b, limit)`. One shape serves many tests."""
    padded = np.array([*rows, *[(0, 0, INF)] * (4 - len(rows))], dtype)
    P, q, lb = np.array(P, dtype), np.array(q, dtype), np.full(2, lb, dtype)
    return jd.QP(P, q, padded[:, :2], padded[:, 2], lb=lb)


def first(z, radii, scales, tilt):
    return z[0] + tilt * z[1]


def circles(z, radii, scales, tilt):
    return {"<b>": scales * ((z[0] - CENTRES) ** 2 + z[1] ** 2 - radii**2)}


def two_circles(radii=CENTRES, scales=(1.0, 1.0)):
    return jd.NLP(first, np.ones(2), args=(radii, np.array(scales), 0.0), ineq=circles)


# LICQ, MFCQ, strict complementarity, the active rows, their rank and the sizes of their groups.
PLANTED = {
    "tangent": (False, True, True, 12, 4, [3] * 4),
    "crowded": (False, True, True, 24, 8, [24]),
    "dependent": (False, False, True, 10, 4, [10]),
    "opposed": (False, False, True, 8, 4, [2] * 4),
    "complementary": (False, False, True, 7, 4, [1, 2, 2]),
    "weak": (False, True, False, 8, 4, [2] * 4),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_report_on_a_planted_family_is_what_was_planted(family):
    *conditions, active, rank, sizes = PLANTED[family]
    for seed in range(3):
        report = report_on(planted(family, 8, seed).nlp())
        assert verdicts(report) == (*conditions, True)
        assert (len(report.active), report.rank) == (active, rank)
        assert sorted(map(len, report.dependent)) == sizes
        assert report.unique and report.differentiable is (family != "weak")
        weak = [f"ineq[{i}]" for i in (2, 3, 6, 7) if family == "weak"]
        assert list(report.weakly_active) == weak
        assert np.isinf(list(report.multiplier_ranges.values())).any() == (not report.mfcq)
        assert not (report.skipped or report.nearly_dependent or report.multipliers_diverge)


@pytest.mark.parametrize("scales", [(1.0, 1.0), (1e6, 1e-6), (1e-6, 1e3)])
def test_the_two_circles_have_their_ranges_at_any_scale(scales):
    report = report_on(two_circles(scales=scales))
    assert verdicts(report) == (False, True, True, True)
    assert report.dependent == (('ineq["<b>"][0]', 'ineq["<b>"][1]'),)
    ranges = np.array(list(report.multiplier_ranges.values())) * np.array(scales)[:, None]
    close(ranges, [[0, 1 / 4], [0, 1 / 8]], 1e-9)


def test_rows_that_data_pull_apart_get_no_promise_of_a_derivative():
    report = report_on(two_circles())
    assert "close over" in report.separating_data[0]
    # The centres and the radii move the rows apart. A tilt moves z to where their gradients differ.
    assert report.differentiable is False and report.separating_data[1:] == ("args[0]", "args[2]")
    assert "directional_derivative" in str(report)


def test_numbers_in_a_closure_leave_the_derivative_undecided():
    def problem(radius):
        return jd.NLP(lambda x: x, 0.0, ineq=lambda x: [-x - 1, -x - radius])

    report = known(problem(1.0), -1.0, ineq=[1.0, 0.0])
    assert report.differentiable is None and "close over" in report.skipped[0]
    # The solver's multiplier is not strictly complementary, but another one is.
    assert report.strict_complementarity


def test_whole_numbers_in_a_program_can_pull_rows_apart():
    report = known(jd.QP(1, -1, G=[1, 1], h=[0, 0]), np.zeros(1), ineq=np.array([1.0, 0.0]))
    assert report.differentiable is False and report.separating_data == ("h",)


def test_rows_are_named_by_their_paths():
    def rows(z):
        return {"a": z["p"] - np.array([[1, 0], [1, 1]]), "b": [z["p"][1, 0], z["q"] - 1]}

    start = {"p": np.zeros((2, 2)), "q": 0.0}
    problem = jd.NLP(
        lambda z: jnp.sum(z["p"] ** 2) + z["q"] ** 2, start, ineq=rows, ub={"p": 1, "q": 0}
    )
    report = known(problem, start, ineq={"a": np.zeros((2, 2)), "b": [0.0, 0.0]})
    assert report.active == ('ineq["a"][0, 1]', 'ineq["b"][0]', 'ub["q"]')


def test_names_stay_text_in_a_notebook():
    page = report_on(two_circles())._repr_html_()
    assert "<table>" in page and "<b>" not in page and "&lt;b&gt;" in page


@pytest.mark.parametrize("max_iter", [40, 1000])
def test_a_cusp_has_no_multipliers(max_iter):
    def cusp(z):
        return z[1] - (1 - z[0]) ** 3

    problem = jd.NLP(lambda z: (z[0] - 2) ** 2 + z[1] ** 2, -2 * np.ones(2), ineq=cusp, lb=0)
    report = jd.diagnose(problem, jd.solve(problem, max_iter=max_iter))
    assert report.mfcq is False and report.multipliers_diverge and not report.differentiable
    assert report.dependent == (("ineq", "lb[1]"),)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shift", [0.0, -0.01, 0.01])
def test_a_weakly_active_row_is_a_kink(shift, dtype):
    rows = [(1, 1, 1 + shift), (-1, -1, -1 - shift), (1, -2, -0.5)]
    report = report_on(small_qp([0, 0], rows, dtype=dtype))
    assert report.weakly_active == (() if shift else ("ineq[2]",))
    assert report.differentiable is report.strict_complementarity is bool(shift)
    assert report.multiplier_ranges["ineq[0]"] == (0, INF)


@pytest.mark.parametrize(
    ("problem", "unique"),
    [
        (small_qp([1, 1], P=np.ones((2, 2))), False),
        (small_qp([1, 1], [(-1, -1, -1)], P=np.zeros((2, 2)), lb=0), False),
        (small_qp([1, 2], [(-1, -1, -1)], P=np.zeros((2, 2)), lb=0), True),
        (small_qp([0, 0], P=np.ones((2, 2)), lb=0), True),
        (small_qp([1, 1e-4], P=np.diag([1e6, 1e-4])), True),
    ],
)
def test_the_report_says_whether_x_is_unique(problem, unique):
    report = report_on(problem)
    assert report.unique is report.second_order_sufficient is unique
    assert ("x is not unique" in str(report)) != unique


@pytest.mark.parametrize(("coupling", "sufficient"), [(3.0, True), (-3.0, False)])
def test_curvature_counts_only_on_the_critical_cone(coupling, sufficient):
    problem = small_qp([0, 0], P=[[1, coupling], [coupling, 1]], lb=0)
    report = known(problem, np.zeros(2), ineq=np.zeros(4))
    assert report.second_order_sufficient is sufficient
    assert ("not a minimum" in str(report)) != sufficient


@pytest.mark.parametrize(("bend", "sufficient"), [(1.0, True), (-0.5, False)])
def test_sufficiency_may_need_another_multiplier(bend, sufficient):
    def parabolas(z, bend):
        return jnp.array([-1.0, bend]) * z[1] ** 2 - z[0]

    problem = jd.NLP(lambda z, _: z[0], np.zeros(2), args=bend, ineq=parabolas)
    report = known(problem, np.zeros(2), ineq=np.array([1.0, 0.0]))
    assert report.second_order_sufficient is sufficient and report.differentiable is False


def test_curvature_that_vanishes_at_the_solution_is_not_sufficient():
    quartic = known(jd.NLP(lambda x: x[0] ** 4 + x[1] ** 2, np.ones(2)), np.array([1e-3, 0]))
    assert quartic.second_order_sufficient is False and quartic.unique is None
    ring = known(jd.NLP(lambda x: (x @ x - 1) ** 2, np.ones(2)), np.array([0.6, 0.8]))
    assert ring.unique is False


def test_a_skew_operator_has_a_derivative_without_curvature():
    problem = jd.VI(lambda z: {"u": z["v"] - 1, "v": 1 - z["u"]}, {"u": 0.0, "v": 0.0}, lb=0)
    report = known(problem, {"u": 1.0, "v": 1.0})
    assert report.unique and report.differentiable and report.second_order_sufficient is False


def test_an_lcp_names_its_weak_pairs_and_its_conflicts():
    assert report_on(jd.LCP(np.eye(2), [0.0, -1.0])).weakly_active == ("lb[0]",)
    assert report_on(jd.LCP(np.ones((2, 2)), [-1.0, -1.0])).unique is False
    assert report_on(jd.LCP([[0.0, 1], [-1, 0]], [1.0, -1.0])).conflict == ("(Mx + q)[1]", "lb[0]")


def wedge(target, angle):
    """Two rows at an angle, which hold x at their tip. The second moves it along the first."""
    A = jnp.array([[1.0, 0.0], [1.0, angle]])
    return jd.QP(jnp.eye(2), -target[:2], A=A, b=jnp.array([0.0, angle * target[2]]))


@jax.jit
def wedge_jacobian(angle):
    def solution(target):
        result = jd.solve(wedge(target, angle))
        return result.x, result

    return jax.jacobian(solution, has_aux=True)(jnp.array([1.0, 0.0, 0.0]))


@pytest.mark.parametrize("angle", 10.0 ** -np.arange(2, 10))
def test_on_nearly_parallel_rows_the_derivative_is_right_or_flagged(angle):
    jacobian, solution = wedge_jacobian(angle)
    report = jd.diagnose(wedge(np.array([1.0, 0.0, 0.0]), angle), solution)
    assert bool(report.nearly_dependent) == (angle < 5e-4)
    assert report.differentiable is (not report.nearly_dependent)
    if report.differentiable:
        close(jacobian, [[0, 0, 0], [0, 0, 1]])


@pytest.mark.parametrize(("angle", "flagged"), [(0.1, False), (1e-2, True), (1e-4, True)])
def test_nearly_parallel_rows_are_flagged_in_float32(angle, flagged):
    problem = small_qp([-2, -angle], [(1, 0, 0), (1, angle, 0)], dtype=np.float32)
    assert (
        bool(known(problem, np.zeros(2), ineq=np.ones(4) * [1, 1, 0, 0]).nearly_dependent)
        is flagged
    )


@hypothesis.settings(max_examples=25, derandomize=True, deadline=None)
@hypothesis.given(strategies.integers(0, 2**31), strategies.integers(1, 14))
def test_ranges_at_a_vertex_are_those_of_the_basic_multipliers(seed, support):
    rng = np.random.default_rng(seed)
    angles, scales = rng.permutation(np.arange(1, 9))[:4] / 3, 10.0 ** rng.integers(-6, 7, 4)
    G = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    y = (support >> np.arange(4) & 1) * rng.uniform(0.5, 2, 4)
    vertices = []
    for pair in map(list, itertools.combinations(range(4), 2)):
        vertices.append(np.bincount(pair, np.linalg.solve(G[pair].T, G.T @ y), 4))
    vertices = np.array([v for v in vertices if v.min() > -1e-12])
    problem = small_qp(-G.T @ y, np.pad(scales[:, None] * G, ((0, 0), (0, 1))))
    report = known(problem, np.zeros(2), ineq=y / scales)
    ranges = [report.multiplier_ranges.get(f"ineq[{i}]", 2 * [y[i] / scales[i]]) for i in range(4)]
    close(ranges * scales[:, None], np.stack([vertices.min(0), vertices.max(0)], axis=1))
    assert report.strict_complementarity == np.all(vertices.max(0) > 1e-9)


def test_an_infeasible_program_names_only_the_rows_in_conflict():
    report = report_on(small_qp([0, 0], [(1, -1, 5), (1e6, 1e6, -1e6), (0, 1, 9)], lb=0))
    assert report.conflict == ("ineq[1]", "lb[0]", "lb[1]")
    assert verdicts(report) == (None,) * 4 and report.differentiable is False


def test_two_of_three_disjoint_discs_are_a_conflict():
    centres, radii = np.array([[0, 0], [3, 0], [1.5, 3], [1, 1]]), np.array([1, 1, 1, 9.0])

    def discs(x):
        return jnp.sum((x[None] - centres) ** 2, axis=1) - radii**2

    problem = jd.NLP(lambda x: x[0], np.ones(2), ineq=discs, lb=-5)
    conflict = report_on(problem).conflict
    assert len(conflict) == 2 and set(conflict) < {"ineq[0]", "ineq[1]", "ineq[2]"}


def test_other_failures_name_their_causes_and_guess_nothing():
    assert "Nothing stops x[1]." in report_on(small_qp([0, 1], P=np.diag([1, 0]))).findings
    assert report_on(small_qp([0, 0], lb=[0, np.nan])).conflict == ("lb[1]", "ub[1]")
    assert 'from ineq["<b>"][1]' in str(report_on(two_circles(np.array([2, np.nan]))))
    far = two_circles(scales=(1.0, 1.0), radii=np.array([0.5, 2.0]))
    unfinished = jd.diagnose(far, jd.solve(far, max_iter=0))
    assert verdicts(unfinished) == (None,) * 4 and unfinished.skipped


def test_a_sparse_problem_of_ten_thousand_unknowns():
    n, rng = 10_000, np.random.default_rng(0)
    chain = sp.eye_array(n // 2, n, format="csr") - sp.eye_array(n // 2, n, k=1, format="csr") / 2
    A = sp.vstack([chain, chain[:40] + chain[1:41], 3 * chain[1000:2000]], format="csr")
    last = sp.eye_array(n, format="csr")[-400:]
    # Caps on 400 unknowns and on each sum of neighbours make one large group.
    G = sp.vstack([last, last[:-1] + last[1:], sp.eye_array(1, n, k=9000)], format="csr")
    x, eq, ineq = rng.standard_normal(n), rng.standard_normal(A.shape[0]), np.arange(800) < 400.0
    q = -(x + A.T @ eq + G.T @ ineq)
    problem = jd.QP(sp.eye_array(n, format="csr"), q, G, G @ x, A, A @ x)
    report = known(problem, x, eq=eq, ineq=1.0 * ineq)
    assert verdicts(report) == (False, False, False, True)
    assert report.rank == n // 2 + 401 and report.weakly_active == ("ineq[799]",)
    assert sorted(map(len, report.dependent)) == [2] * 1000 + [81, 799]
    assert report.skipped == ("the ranges of 799 multipliers, whose groups are too large.",)
    assert len(str(report).splitlines()) < 40


def test_what_cannot_be_diagnosed_is_an_error_that_says_why():
    problem = small_qp([1, 1])
    solution = jd.solve(problem)
    with pytest.raises(ValueError, match="batch of shape"):
        jd.diagnose(problem, jax.tree.map(lambda leaf: np.stack([leaf, leaf]), solution))
    with pytest.raises(TypeError, match="traced"):
        jax.eval_shape(lambda solution: jd.diagnose(problem, solution), solution)
    with pytest.raises(TypeError, match=r"what jd\.solve returned"):
        jd.diagnose(problem, solution.x)
    with pytest.raises(ValueError, match="does not solve this problem"):
        jd.diagnose(small_qp([2, 1]), solution)
    with pytest.raises(ValueError, match=r"solution\.x has shapes"):
        jd.diagnose(problem, dataclasses.replace(solution, x=np.zeros(3)))


def test_rows_that_are_near_only_through_units_are_not_flagged():
    with jax.enable_x64(False):
        problem = jd.QP(np.diag([1, 1e-6]), [0, 0], A=[[1, 0], [1, 1e-3]], b=[1, 2])
        report = jd.diagnose(problem, jd.solve(problem))
    assert report.differentiable and not report.nearly_dependent
