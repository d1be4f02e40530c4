"""Large problems take about as few iterations as small ones. The limits are near IPOPT's counts."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxopt_degen as jd
from benchmarks.judge import nlp_error
from benchmarks.problems.control import draw_parking, heat, parking, rod_profile

STEPS = 1000


def test_a_long_horizon_takes_few_steps_and_half_as_many_from_a_warm_start():
    counts = []
    for start in draw_parking(np.random.default_rng(0), 4):
        cold = jd.solve(parking(start, STEPS).nlp(), max_iter=25)
        moved = parking(start + 0.01, STEPS)
        warm = jd.solve(moved.nlp(), warm_start=cold, max_iter=25)
        assert cold.success
        assert warm.success
        assert nlp_error(moved, warm.x, warm.multipliers) < 1e-6
        counts.append((cold.iterations, warm.iterations))
    cold, warm = np.sum(counts, axis=0)
    assert warm <= cold / 2


def test_bounds_at_every_distance_from_active_do_not_slow_the_endgame():
    problem = heat(rod_profile())
    solution = jd.solve(problem.nlp(), tol=1e-12, max_iter=100)
    assert solution.success
    assert solution.iterations <= 45
    assert jax.jit(lambda s: nlp_error(problem, s.x, s.multipliers))(solution) < 1e-10


def test_angles_are_not_held_to_the_size_of_their_differences():
    # Power flows from node 0 down a chain whose links are soft and stiff in turn.
    stiffness, load = np.array([2.0, 1e5, 2.0, 1e5, 1e5]), 1.0

    def eq(x):
        across, reactive = -jnp.diff(x[:5], prepend=0.0), x[5:]
        return jnp.concatenate(
            [stiffness * jnp.sin(across) - load, reactive - stiffness * (1 - jnp.cos(across))]
        )

    problem = jd.NLP(lambda x: jnp.sum(x[5:]), np.repeat([0.0, 1.0], 5), eq=eq)
    solution = jd.solve(problem, max_iter=10)
    assert solution.success
    assert_allclose(solution.x[:5], -np.cumsum(np.arcsin(load / stiffness)), rtol=1e-6)
