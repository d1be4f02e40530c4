"""A hanging chain, typed one scalar at a time, so that its program grows with its size."""

import jax.numpy as jnp
import numpy as np

from benchmarks.problems.problem import Problem

# The distance between the ends, as a fraction of the chain's length.
SPAN = 0.8


def chain_objective(z):
    return sum(z[k] for k in range(1, z.size, 2)) / z.size


def chain_eq(z):
    links = z.size // 2 + 1
    x = [0.0, *(z[k] for k in range(0, z.size, 2)), SPAN * links]
    y = [0.0, *(z[k] for k in range(1, z.size, 2)), 0.0]
    return jnp.array([(x[k + 1] - x[k]) ** 2 + (y[k + 1] - y[k]) ** 2 - 1 for k in range(links)])


def chain(links):
    """Links of unit length between two level ends. The unknowns are each joint's x and y."""
    along = np.arange(1, links) / links
    parabola = links * np.stack([SPAN * along, along * (along - 1)], axis=1)
    return Problem(chain_objective, parabola.ravel(), chain_eq)
