"""Other units for the unknowns, the rows and the objective change neither status nor solution."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_degen as jd
from benchmarks import robustness
from benchmarks.problems.hostile import Form, planted

Status = jd.Status


def in_units(data, columns, rows, objective):
    """The problem whose unknowns are `x / columns`, with factors on its rows and its objective."""
    powers = {"q": 1, "G": 1, "A": 1, "W": 2, "V": 2, "c": 4, "lb": -1, "ub": -1, "x0": -1}
    new = data | {name: data[name] * columns**power for name, power in powers.items()}
    new["M"] = data["M"] * np.outer(columns, columns)
    for names, factors in zip(("GWh", "AVb"), np.split(rows, [len(data["h"])]), strict=True):
        new |= {name: (new[name].T * factors).T for name in names}
    return new | {name: objective * new[name] for name in "Mqc"}


@functools.cache
def compiled(form, solver):
    return jax.jit(lambda data: jd.solve(robustness.make_problem(form, data), solver))


def units(count):
    powers = st.lists(st.floats(-4, 4), min_size=count, max_size=count)
    return powers.map(lambda exponents: 10.0 ** np.array(exponents))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        ("NLP", jd.InteriorPoint()),
        ("NLP", jd.StabilizedSQP()),
        ("QP", jd.LCPPathFollowing()),
        ("VI", jd.VIPathFollowing()),
    ],
)
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.booleans(), units(6), units(12), units(1))
def test_a_change_of_units_changes_neither_the_status_nor_the_solution(
    kind, solver, dtype, seed, feasible, columns, rows, objective
):
    form = Form(kind, dtype)
    data, x = planted(form, np.random.default_rng(seed))
    # More curvature makes the planted solution the only one.
    data["M"], data["q"] = data["M"] + np.eye(6), data["q"] - x
    if not feasible:
        data["A"][1], data["b"][1] = data["A"][0], data["b"][0] + 1
    for size, factors in ((np.ones(6), (np.ones(12), 1.0)), (columns, (rows, objective[0]))):
        posed = {k: v.astype(dtype) for k, v in in_units(data, size, *factors).items()}
        with jax.enable_x64(dtype == "float64"):
            solution = jax.device_get(compiled(form, solver)(posed))
        assert solution.status == (Status.SOLVED if feasible else Status.INFEASIBLE)
        if feasible:
            assert_allclose(solution.x * size, x, atol=1e-5 if dtype == "float64" else 1e-2)


def valley(data):
    """Rosenbrock's function within a disc, in some unit and from some start."""
    start, unit, radius = data

    def height(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    return jd.NLP(
        lambda x: height(x / unit),
        start * np.ones(2, data.dtype),
        ineq=lambda x: ((x / unit) ** 2).sum() - radius**2,
    )


@pytest.mark.parametrize("solver", [jd.InteriorPoint(), jd.StabilizedSQP()])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_neither_the_floor_of_a_valley_nor_the_origin_passes_for_the_solution(dtype, solver):
    far = [[start, 1, 1e4] for start in (-1.2, 3, 10, 20, 30, 50)]
    small = [[1, 10.0**-k, 2] for k in range(1, 8)]
    data = np.array(far + small, dtype)
    with jax.enable_x64(dtype is np.float64):
        solutions = jax.device_get(jd.sweep(valley, data, solver))
    assert solutions.success.all()
    assert_allclose(solutions.x / data[:, 1:2], 1, atol=1e-2)


def test_a_huge_objective_hides_no_violation_of_an_unknown_that_hardly_matters():
    def make_problem(weight):
        return jd.NLP(
            lambda z: weight * ((z[0] - 2) ** 2 + z[0] ** 4) + z[1],
            np.ones(2),
            ineq=lambda z: -z[1],
        )

    with jax.enable_x64(False):
        found = jd.sweep(make_problem, 10.0 ** np.arange(0, 16, 3))
    assert found.success[:2].all()
    assert np.all(np.asarray(found.x)[np.asarray(found.success), 1] > -1e-3)
