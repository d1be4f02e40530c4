"""Small runs of what `benchmarks/robustness.py` and `benchmarks/endurance.py` do at length."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd
from benchmarks import robustness
from benchmarks.problems.hostile import FAULTS, Form, planted


def test_hostile_problems_get_no_wrong_answer():
    tally, wrong = robustness.run((Form("LCP"), "LCPPathFollowing"), 5 * len(FAULTS), seed=1)
    assert not wrong
    assert all(tally[fault, "SOLVED"] == 5 for fault in robustness.SOLVABLE)
    assert tally["infeasible", "INFEASIBLE"] == 5


@pytest.mark.parametrize("judge", [robustness.error, robustness.termwise_error])
def test_the_judge_accepts_a_planted_solution_and_nothing_near_it(judge):
    form = Form("LCP")
    data, x = planted(form, np.random.default_rng(0))
    push, none = data["M"] @ x + data["q"], np.zeros(0)
    multipliers = jd.Multipliers(none, none, np.maximum(push, 0), np.maximum(-push, 0))
    error = jax.jit(lambda x: judge(form, data, x, multipliers))
    assert error(x) == 0
    assert error(x + 1e-4) > robustness.PROMISE["float64"]


def test_a_solve_keeps_no_array_that_its_functions_closed_over():
    def solved():
        table = np.ones(10**5)
        assert jd.solve(jd.NLP(lambda x: jnp.mean((x - table) ** 2), 0.0)).success
        return weakref.ref(table)

    tables = [solved() for _ in range(3)]
    gc.collect()
    assert [table() for table in tables] == [None] * 3
