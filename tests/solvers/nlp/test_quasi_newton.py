"""Solves with an approximate Hessian, and their derivatives, which must not use it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_degen as jd
from benchmarks.problems.planted import planted
from jaxopt_degen.solvers.nlp.quasi_newton import MEMORY, Secants
from tests.support import close, each_nlp_solver, stack


def test_the_compact_matrix_is_that_of_the_bfgs_updates():
    rng = np.random.default_rng(0)
    root, steps = rng.normal(size=(20, 20)), rng.normal(size=(MEMORY, 20))
    changes, expected = steps @ root @ root.T, 3 * np.eye(20)
    for step, change in zip(steps, changes, strict=True):
        image = expected @ step
        expected += np.outer(change, change) / (step @ change)
        expected -= np.outer(image, image) / (step @ image)
    matrix = Secants(steps, changes, np.full(20, 3.0)).matrix()
    close(jax.vmap(matrix.times)(np.eye(20)), expected, 1e-11)
    close(matrix.diagonal(), np.diag(expected), 1e-11)


@each_nlp_solver
@pytest.mark.parametrize("family", ["tangent", "dependent"])
def test_a_sweep_of_degenerate_problems(family, solver):
    problems = [planted(family, 8, seed) for seed in range(16)]
    solutions = jd.sweep(lambda problem: problem.nlp("approximate"), stack(problems), solver)
    assert solutions.success.all()
    close(solutions.x, [problem.solution for problem in problems], 1e-6)


def coupled(n, target, **options):
    """A quadratic with the Hessian `diag(weights) + 1 1' / n`, whose mean is fixed twice over."""
    weights = np.linspace(1, 3, n, dtype=target.dtype)
    return jd.NLP(
        lambda x, target: jnp.sum(weights * (x - target) ** 2) / 2 + x.sum() ** 2 / (2 * n),
        jnp.ones(n, target.dtype),
        args=target,
        eq=lambda x, _: jnp.array([1, 2], x.dtype) * (x.mean() - 1),
        lb=np.where(np.arange(n) == 0, 5, -np.inf),
        **options,
    )


def coupled_solution(target):
    softness = 1 / np.linspace(1, 3, target.size)[1:]
    rest = target[1:] - softness * (target[1:].sum() + 5 - target.size) / softness.sum()
    return jnp.append(5.0, rest)


@pytest.mark.parametrize(("n", "dtype"), [(6, np.float32), (600, np.float64), (600, np.float32)])
def test_a_derivative_takes_the_true_hessian_whether_it_is_formed_or_not(n, dtype):
    def loss(target):
        solution = jd.solve(coupled(n, target, hessian="approximate"))
        return jnp.sum(solution.x**2), solution

    target = np.cos(np.arange(n, dtype=float))
    with jax.enable_x64(dtype is np.float64):
        gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(target.astype(dtype))
    accuracy = 1e-7 if dtype is np.float64 else 1e-3
    assert solution.success
    close(solution.x, coupled_solution(target), accuracy)
    close(gradient, jax.grad(lambda t: jnp.sum(coupled_solution(t) ** 2))(target), 4 * accuracy)


def test_sparse_rows_stay_sparse():
    target = np.cos(np.arange(120.0))
    problem = jd.NLP(
        lambda x: jnp.sum((x - target) ** 2) + jnp.mean(x - target.mean()) ** 2,
        np.zeros(120),
        eq=lambda x: x[::2] - x[1::2],
        hessian="approximate",
    )
    assert jd.backend(problem).sparse
    solution = jd.solve(problem)
    assert solution.success
    close(solution.x, np.repeat((target[::2] + target[1::2]) / 2, 2))


def test_a_hessian_that_would_not_fit_is_approximated_and_never_formed():
    n = 50_000
    problem = coupled(n, np.zeros(n))
    assert "would not fit in memory" in str(jd.backend(problem))
    with pytest.raises(MemoryError):
        jd.solve(coupled(n, np.zeros(n), hessian="exact"))
    text = jax.jit(jax.grad(lambda t: jd.solve(coupled(n, t)).x[1])).lower(np.zeros(n)).as_text()
    assert f"x{n}x" in text and f"{n}x{n}" not in text


def test_an_unknown_option_is_refused():
    with pytest.raises(ValueError, match="hessian must be"):
        jd.NLP(jnp.sum, jnp.ones(2), hessian="bfgs")


def test_a_saddle_of_the_violation_is_not_called_infeasible():
    circle = jd.NLP(lambda x: x @ x, jnp.zeros(2), eq=lambda x: x @ x - 1, hessian="approximate")
    solution = jd.solve(circle)
    assert solution.success
    assert_allclose(solution.value, 1, rtol=1e-7)
