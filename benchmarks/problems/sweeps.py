"""Families of small problems that differ in a parameter."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.judge import is_solved, nlp_error
from benchmarks.problems.control import arm, draw_arm, draw_parking, parking
from benchmarks.problems.problem import Problem

BALLS_NORMALS = np.linalg.qr(np.random.default_rng(0).standard_normal((12, 6)))[0].T
BALLS_CURVATURES = (1 / 2, 1 / 4, 1 / 8)


@dataclass(frozen=True)
class Sweep:
    """`problem(p)` for each row `p` of the parameters that `draw(rng, count)` gives."""

    problem: Callable[..., Problem]
    draw: Callable[[np.random.Generator, int], np.ndarray]
    count: int

    def params(self, count=None, seed=0):
        return self.draw(np.random.default_rng(seed), count or self.count)

    def make_problem(self, p):
        """The first argument of `jd.sweep`."""
        return self.problem(p).nlp()

    def solved(self, params, answer):
        """The judge's verdict on each lane of a batched `jd.Solution` or peer's `Answer`."""
        judge = jax.vmap(lambda p, x, multipliers: nlp_error(self.problem(p), x, multipliers))
        errors = jax.jit(judge)(params, answer.x, answer.multipliers)
        return np.asarray(is_solved(answer.success, errors))


def hs71_objective(x, p):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def hs71_eq(x, p):
    return jnp.sum(x**2) - p[1]


def hs71_ineq(x, p):
    return p[0] - jnp.prod(x)


def hs71(p):
    """Hock and Schittkowski's problem 71; `p` is the product's bound and the sum of squares."""
    x0 = np.array([1.0, 5.0, 5.0, 1.0])
    return Problem(hs71_objective, x0, eq=hs71_eq, ineq=hs71_ineq, lb=1.0, ub=5.0, args=(p,))


def draw_hs71(rng, count):
    return rng.uniform([20, 35], [30, 45], (count, 2))


def balls_objective(x, p):
    return jnp.sum((x - p) ** 2) / 2


def balls_ineq(x, p):
    return jnp.concatenate([BALLS_NORMALS @ x + c * (x @ x) for c in BALLS_CURVATURES])


def balls(p):
    """The projection of `p` on 18 balls. It is 0, where all are active and have rank 6."""
    return Problem(balls_objective, np.ones(12), ineq=balls_ineq, args=(p,))


def draw_balls(rng, count):
    return rng.uniform(0.5, 2, (count, 6)) @ BALLS_NORMALS


SWEEPS = {
    "hs71": Sweep(hs71, draw_hs71, 8192),
    "balls": Sweep(balls, draw_balls, 2048),
    "parking": Sweep(parking, draw_parking, 256),
    "arm": Sweep(arm, draw_arm, 256),
}
