"""The report on problems with kinks, lifted or not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd


def report_on(problem):
    return jd.diagnose(problem, jd.solve(problem))


def median(data, pull=0.0, radius=100.0, dtype=np.float64, nonsmooth=True):
    return jd.NLP(
        lambda x, data, pull, radius: jnp.abs(x - data).sum() + pull * x,
        dtype(0.3),
        args=(np.array(data, dtype), dtype(pull), dtype(radius)),
        ineq=lambda x, data, pull, radius: {"ball": jnp.abs(x - 2) - radius},
        lb=dtype(-50),
        nonsmooth=nonsmooth,
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_median_is_on_one_kink_and_has_a_derivative(dtype):
    with jax.enable_x64(dtype == np.float64):
        report = report_on(median([0, 1, 4, 7, 9], dtype=dtype))
    assert (report.kinks, report.active, report.rank, report.stationarity) == (1, (), 0, None)
    assert report.licq and report.unique and report.differentiable


def test_a_kink_in_an_inactive_row_changes_no_verdict():
    report = report_on(median([0, 1, 2, 7, 9]))
    assert report.kinks == 2 and report.unique and report.differentiable


def test_a_flat_stretch_is_not_unique_and_a_tie_has_no_derivative():
    flat = report_on(median([0, 1, 4, 7, 9], pull=1.0))
    assert flat.unique is False and "differ in x." in repr(flat)
    tie = report_on(median([0, 4, 4, 7, 9], pull=0.5))
    assert (tie.kinks, tie.unique, tie.differentiable, tie.dependent) == (2, True, False, ())


def test_only_the_users_rows_are_named():
    report = report_on(median([0, 1, 4, 7, 9], radius=1.0))
    assert (report.kinks, report.active, report.rank) == (0, ('ineq["ball"]',), 1)
    assert report.differentiable
    assert report_on(median([0, 1, 4, 7, 9], radius=-1.0)).conflict == ('ineq["ball"]',)


def test_the_solution_of_other_data_is_refused():
    with pytest.raises(ValueError, match="does not solve this problem"):
        jd.diagnose(median([0, 1, 4, 7, 9]), jd.solve(median([0, 1, 6, 7, 9])))


def test_a_solve_that_stalls_at_a_kink_is_told_of_the_option():
    report = report_on(median([0, 1, 4, 7, 9], pull=0.5, nonsmooth=False))
    assert report.status != jd.Status.SOLVED and "nonsmooth=True" in report.findings[-1]


def test_a_valley_that_is_not_convex_is_strongly_stationary():
    def valley(x):
        return (x[0] - 1) ** 2 + jnp.abs(x[1] - 2 * jnp.abs(x[0]) + 1)

    report = report_on(jd.NLP(valley, jnp.array([0.5, 2.0]), nonsmooth=True))
    assert (report.kinks, report.stationarity, report.biactive) == (1, "strong", ())
    assert report.unique and report.differentiable


def test_the_tip_of_a_norm_is_a_regular_solution():
    sites, weights = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]), jnp.array([3.0, 1.0, 1.0])

    def distances(x):
        return weights @ jnp.linalg.norm(x[None] - sites, axis=1)

    report = report_on(jd.NLP(distances, jnp.ones(2), nonsmooth=True))
    assert report.kinks == 1 and report.licq and report.unique and report.differentiable
