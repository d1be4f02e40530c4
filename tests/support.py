"""Problems and checks that several test files use. Sharing functions shares their compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd

NLP_SOLVERS = [jd.InteriorPoint(), jd.StabilizedSQP()]
each_nlp_solver = pytest.mark.parametrize("solver", NLP_SOLVERS, ids=["interior-point", "sqp"])

# The solution of Hock and Schittkowski's problem 71, from their collection.
HS71_PARAMS = np.array([25.0, 40.0])
HS71_X = np.array([1.0, 4.7429994, 3.8211503, 1.3794082])
HS71_VALUE = 17.0140173


def close(actual, expected, atol=1e-7):
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=0, equal_nan=False)


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def lane(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def residuals(solution):
    """The recorded residuals, from the start to the last iteration."""
    return np.asarray(solution.history.residual)[: int(solution.iterations) + 1]


def _first(z):
    return z[0]


def _circles(z):
    return jnp.array([(z[0] - 2) ** 2 + z[1] ** 2 - 4, (z[0] - 4) ** 2 + z[1] ** 2 - 16])


def two_circles(start):
    """Wright's example: the solution is 0, with multipliers (1/4 - 2a, a) for a in [0, 1/8]."""
    return jd.NLP(_first, np.asarray(start, float), ineq=_circles)


def circles_start(z, multipliers):
    none, zeros = np.zeros(0), np.zeros(2)
    return np.asarray(z, float), jd.Multipliers(none, np.asarray(multipliers, float), zeros, zeros)


def squared_distance(x, target):
    return jnp.sum((x - target) ** 2)
