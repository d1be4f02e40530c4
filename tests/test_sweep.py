"""Batches: `sweep`, and `vmap` of `solve`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxopt_degen as jd
from benchmarks.harness.timing import compilations
from benchmarks.problems.sweeps import SWEEPS
from jaxopt_degen.runtime.batching import job
from tests.support import close, each_nlp_solver, lane


@each_nlp_solver
@pytest.mark.parametrize("name", ["hs71", "balls"])
def test_a_sweep_over_several_pools_solves_each_problem_as_if_alone(name, solver):
    family = SWEEPS[name]
    params = family.params(700)
    params[3] = np.nan
    batch = jd.sweep(family.make_problem, params, solver)
    assert np.flatnonzero(~family.solved(params, batch)).tolist() == [3]
    for index in (0, 4, 350, 699):
        alone = jd.solve(family.make_problem(params[index]), solver)
        close(batch.x[index], alone.x)
        assert batch.iterations[index] == alone.iterations
    with compilations() as compiled:
        jd.sweep(family.make_problem, family.params(1500, seed=1), solver, tol=1e-9)
    assert not compiled


def _clipped(p):
    return jd.NLP(lambda x: (x - p) ** 2, 0.0, ub=2.0)


def test_nested_vmaps_are_one_batch_with_histories():
    def solved(a, b):
        return jd.solve(_clipped(a + b), max_iter=20, history=True)

    a, b = np.linspace(0, 2, 3), np.linspace(0.1, 1.1, 4)
    batch = jax.vmap(jax.vmap(solved, (None, 0)), (0, None))(a, b)
    close(batch.x, np.minimum(a[:, None] + b, 2))
    chex.assert_shape(batch.history.residual, (3, 4, 21))
    np.testing.assert_array_equal(np.isfinite(batch.history.residual).sum(-1), batch.iterations + 1)


def test_blocks_that_do_not_divide_the_count_cover_it_and_differentiate(monkeypatch):
    monkeypatch.setattr(job, "_BLOCK_ENTRIES", 16)
    params = np.linspace(0.05, 3.05, 11)

    def total(params):
        x = jd.sweep(_clipped, params).x
        return x.sum(), x

    gradient, x = jax.grad(total, has_aux=True)(params)
    close(x, np.minimum(params, 2))
    close(gradient, params < 2)


def test_an_empty_sweep_is_empty():
    batch = jd.sweep(_clipped, np.zeros(0))
    chex.assert_shape([batch.x, batch.status], (0,))


def test_a_sweep_over_starts_is_a_multistart():
    batch = jd.sweep(lambda x0: jd.NLP(lambda x: (x**2 - 1) ** 2, x0), [-2.0, -0.8, 0.9, 3.0])
    close(batch.x, [-1, -1, 1, 1])
    assert batch.message.startswith("SOLVED (4 of 4)")


def test_problems_too_large_to_vectorize_across_lanes_are_solved_too():
    targets = np.random.default_rng(0).normal(size=(40, 30))

    def make_problem(target):
        return jd.NLP(lambda x: jnp.sum((x - target) ** 2), np.zeros(30), ineq=lambda x: x @ x - 1)

    batch = jd.sweep(make_problem, targets)
    close(lane(batch.x, slice(None)), targets / np.linalg.norm(targets, axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("make_problem", "params", "message"),
    [
        (_clipped, 1.0, "leading axis"),
        (_clipped, (np.zeros(2), np.zeros(3)), r"lengths \[2, 3\]"),
        (lambda p: p, np.zeros(2), "make_problem must return a problem"),
        (_clipped(1.0), np.zeros(2), "make_problem must be a function"),
    ],
)
def test_bad_arguments_are_named(make_problem, params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.sweep(make_problem, params)


def test_a_function_may_hold_a_sparse_matrix_with_each_problems_own_entries():
    def make_problem(entries):
        matrix = BCOO((entries, np.array([[0, 0], [1, 1]])), shape=(2, 2))
        return jd.NLP(lambda x: jnp.sum((matrix @ x - 1) ** 2), np.zeros(2))

    entries = np.arange(1.0, 7.0).reshape(3, 2)
    close(jd.sweep(make_problem, entries).x, 1 / entries)
