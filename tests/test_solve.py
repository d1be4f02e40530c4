"""The contract of `solve`: its result, its options, and what it compiles."""

import collections
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd
from benchmarks.judge import nlp_error
from benchmarks.problems.sweeps import hs71
from benchmarks.problems.units import Units, in_units
from jaxopt_degen.runtime.tracing import executables
from tests.support import (
    HS71_PARAMS,
    HS71_VALUE,
    HS71_X,
    close,
    each_nlp_solver,
    residuals,
    squared_distance,
)


@each_nlp_solver
def test_hs71_has_its_published_solution_and_a_residual_that_has_no_units(solver):
    solution = jd.solve(hs71(HS71_PARAMS).nlp(), solver)
    assert solution.status == jd.Status.SOLVED
    close(solution.x, HS71_X, 1e-6)
    close(solution.value, HS71_VALUE, 1e-6)
    error = nlp_error(hs71(HS71_PARAMS), solution.x, solution.multipliers)
    assert error <= 1e-8
    assert solution.residual <= 1e-8
    plain, early = hs71(HS71_PARAMS), []
    for exponents in ((np.zeros(4), 0, 0, 0), (np.array([9, -9, 4, 0]), 20, -7, 5)):
        units = Units(*(np.asarray(2.0**exponent) for exponent in exponents))
        early.append(jd.solve(in_units(plain, units).nlp(), solver, max_iter=2).residual)
    assert early[0] > 1e-6
    close(early[0], early[1], 1e-12)


@each_nlp_solver
@pytest.mark.parametrize("x64", [True, False])
def test_float32_stays_float32(solver, x64):
    problem = hs71(HS71_PARAMS.astype(np.float32)).nlp()
    problem.x0 = problem.x0.astype(np.float32)
    with jax.enable_x64(x64):
        solution = jd.solve(problem, solver)
    assert solution.success
    chex.assert_type([solution.x, solution.value, solution.multipliers.lower], jnp.float32)
    close(solution.x, HS71_X, 1e-4)


def test_the_history_has_the_residual_after_each_step():
    solution = jd.solve(hs71(HS71_PARAMS).nlp(), max_iter=20, history=True)
    steps, history = int(solution.iterations), solution.history
    chex.assert_shape(jax.tree.leaves(history), (21,))
    assert residuals(solution)[-1] == solution.residual
    assert np.isnan(history.residual[steps + 1 :]).all()
    assert history.kind[0] == history.kind[steps + 1] == jd.StepKind.NONE
    assert history.kind[1] == jd.StepKind.BARRIER
    assert history.kind[steps] == jd.StepKind.STABILIZED
    for count in range(steps):
        stopped = jd.solve(hs71(HS71_PARAMS).nlp(), max_iter=count)
        assert stopped.iterations == count
        close(stopped.residual, residuals(solution)[: count + 1].min(), 1e-12)


def test_a_failed_solve_returns_and_raises_only_on_request():
    problem = hs71(HS71_PARAMS).nlp()
    solution = jd.solve(problem, max_iter=2)
    assert solution.status == jd.Status.MAX_ITER
    assert not solution.success
    assert "Raise max_iter" in solution.message
    with pytest.raises(jd.SolveError, match="MAX_ITER"):
        jd.solve(problem, max_iter=2, throw=True)
    assert jd.solve(problem, throw=True).success


def _quartic(x, p):
    return (x - p) ** 2 + x**4


def test_the_table_prints_and_a_failure_raises_under_jit(capsys):
    @jax.jit
    def run(max_iter):
        problem = jd.NLP(_quartic, 0.0, args=3.0)
        return jd.solve(problem, max_iter=max_iter, verbose=True, throw=True)

    solution = jax.block_until_ready(run(50))
    jax.effects_barrier()
    header, *rows, last = capsys.readouterr().out.splitlines()
    assert header.split()[:3] == ["iter", "objective", "residual"]
    assert [int(row.split()[0]) for row in rows] == list(range(int(solution.iterations) + 1))
    close(float(rows[-1].split()[1]), 5.0)
    assert last.startswith("SOLVED")
    with pytest.raises(Exception, match="MAX_ITER"):
        jax.block_until_ready(run(1))


@each_nlp_solver
def test_a_solve_is_one_program_with_no_callback(solver):
    text = jax.jit(lambda p: jd.solve(hs71(p).nlp(), solver)).lower(HS71_PARAMS).as_text()
    assert ("jaxopt_degen_machine" if jd.backend().kernel else "stablehlo.while") in text
    assert "callback" not in text


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_problem_is_a_pytree_of_its_data(self):
        problem = jd.NLP(_quartic, 0.0, args=3.0)
        assert jax.tree.leaves(problem) == [0.0, 3.0]
        close(self.variant(jd.solve)(problem).x, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="Counts Linux's memory regions.")
def test_compiled_code_is_released_when_there_is_no_room_for_more(monkeypatch):
    def regions_after_solving(size):
        assert jd.solve(jd.NLP(squared_distance, np.zeros(size), args=np.ones(size))).success
        return len(Path("/proc/self/maps").read_text().splitlines())

    monkeypatch.setattr(executables, "_kept", collections.OrderedDict())
    first, second = regions_after_solving(5), regions_after_solving(6)
    monkeypatch.setattr(executables, "_SHARE_OF_REGIONS", 0.0)
    assert regions_after_solving(7) < first + (second - first) / 2


def test_importing_changes_no_setting_and_compiles_nothing():
    script = """
import jax, jax.monitoring
before, events = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda name, *a, **k: events.append(name))
import jaxopt_degen
assert all(jax.config.values[name] == value for name, value in before.items())
assert not events, events
"""
    subprocess.run([sys.executable, "-c", script], check=True)
