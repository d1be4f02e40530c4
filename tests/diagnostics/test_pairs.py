"""The report on problems with pairs. The examples of each kind follow Scheel and Scholtes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd

PAIR = (("pairs[0]", "pairs[1]"),)


@pytest.fixture(params=[np.float64, np.float32])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def corner(dtype, slope, rows=(), curvature=(1, 1, 1)):
    """`x[0]` and `x[1]` are a pair, and up to two rows pass through 0. One shape serves all."""
    limits = [0] * len(rows) + [1] * (2 - len(rows))
    data = slope, curvature, [*rows, *[(0, 0, 0)] * (2 - len(rows))], limits
    return jd.MPCC(
        lambda x, c, q, G, h: c @ x + q @ x**2 / 2,
        np.ones(3, dtype),
        args=tuple(np.array(part, dtype) for part in data),
        ineq=lambda x, c, q, G, h: G @ x - h,
        pairs=lambda x, *_: (x[0], x[1]),
    )


def at_origin(problem, y=(0, 0), status=jd.Status.SOLVED, x=(0, 0, 0)):
    """The report there, with these multipliers of the rows and those of the pair that suit them."""
    slope, _, rows, _ = problem.args
    y, x = np.array(y, slope.dtype), np.array(x, slope.dtype)
    multipliers = jd.Multipliers(np.zeros(0), y, 0 * x, 0 * x, tuple((slope + y @ rows)[:2]))
    return jd.diagnose(problem, jd.Solution(x, 0.0, multipliers, status, True, 0, 1e-8, None))


@pytest.mark.parametrize(
    ("slope", "kind", "descent", "differentiable"),
    [
        ((1, 2, 0), "strong", None, True),
        ((1, 0, 0), "strong", None, False),
        ((0, 0, 0), "strong", None, False),
        ((-1, 0, 0), "M", "pairs[0]", False),
        ((-1, -1, 0), "C", "pairs[0]", False),
        ((1, -1, 0), "weak", "pairs[1]", False),
    ],
)
def test_the_signs_of_unique_multipliers_give_the_kind(dtype, slope, kind, descent, differentiable):
    report = at_origin(corner(dtype, slope))
    assert (report.stationarity, report.biactive, report.active) == (kind, PAIR, PAIR[0])
    assert (report.licq, report.rank, report.differentiable) == (True, 2, differentiable)
    falls = [finding for finding in report.findings if "descent" in finding]
    assert [descent in finding for finding in falls] == ([True] if descent else [])
    assert kind in repr(report)


@pytest.mark.parametrize("y", [(1, 0), (0.5, 0.5), (0.1, 0.9)])
def test_a_minimum_that_is_only_m_stationary_has_no_descent(dtype, y):
    report = at_origin(corner(dtype, (1, 1, -1), [(-4, 0, 1), (0, -4, 1)], (0, 0, 0)), y)
    assert (report.stationarity, report.licq, report.rank, report.unique) == ("M", False, 3, True)
    assert "B-stationary" in report.findings[0]


def test_the_kind_is_that_of_the_best_multiplier_and_not_of_the_given_one(dtype):
    assert at_origin(corner(dtype, (-1, 3, 0), [(1, -1, 0)])).stationarity == "strong"
    assert at_origin(corner(dtype, (-3, 1, 0), [(1, -1, 0)])).stationarity == "M"


def test_a_side_that_costs_nothing_to_release_is_not_unique():
    report = at_origin(corner(np.float64, (1, 0, 0), curvature=(1, 0, 1)))
    assert (report.unique, report.weakly_active) == (False, ("pairs[1]",))


def test_curvature_between_two_branches_is_no_descent():
    problem = jd.MPCC(lambda x: x @ x - 4 * x[0] * x[1], jnp.ones(2), pairs=lambda x: tuple(x))
    multipliers = jd.Multipliers(np.zeros(0), np.zeros(0), np.zeros(2), np.zeros(2), (0.0, 0.0))
    solution = jd.Solution(np.zeros(2), 0.0, multipliers, jd.Status.SOLVED, True, 0, 0.0, None)
    report = jd.diagnose(problem, solution)
    assert report.stationarity == "strong" and "not a minimum" not in repr(report)


def test_a_stalled_solve_names_the_pair_that_is_apart():
    report = at_origin(corner(np.float64, (1, 1, 0)), status=jd.Status.STALLED, x=(1, 2, 0))
    assert report.stationarity is None and "{pairs[0], pairs[1]}" in report.findings[1]


def contacts(target, lb):
    return jd.MPCC(
        lambda z, target: jnp.sum((z["gap"] - target[0]) ** 2 + (z["force"] - target[1]) ** 2),
        {"gap": jnp.ones(3), "force": jnp.ones(3)},
        args=jnp.array(target, float),
        lb={name: jnp.array(lb, float) for name in ("gap", "force")},
        ineq=lambda z, _: z["gap"].sum() - 9,
        pairs=lambda z, _: ({"foot": z["gap"]}, {"foot": z["force"]}),
    )


def test_a_solve_is_reported_by_the_users_names(dtype):
    problem = contacts([[2, -1, 1], [1, -1, 3]], [-9, -9, -9])
    report = jd.diagnose(problem, jd.solve(problem))
    assert report.biactive == (('pairs[0]["foot"][1]', 'pairs[1]["foot"][1]'),)
    assert (report.stationarity, len(report.active), report.rank) == ("strong", 4, 4)
    assert report.licq and report.mfcq and report.unique and report.differentiable


def test_an_infeasible_problem_names_the_pair_or_the_rows(dtype):
    problem = contacts(np.ones((2, 3)), [-9, -9, 1])
    report = jd.diagnose(problem, jd.solve(problem))
    pair = 'pairs[0]["foot"][2]', 'pairs[1]["foot"][2]'
    assert report.conflict == (*pair, 'lb["force"][2]', 'lb["gap"][2]')
    problem = contacts(np.ones((2, 3)), [-9, -9, 10])
    report = jd.diagnose(problem, jd.solve(problem))
    assert report.conflict == ("ineq", 'pairs[0]["foot"][0]', 'pairs[0]["foot"][1]', 'lb["gap"][2]')
