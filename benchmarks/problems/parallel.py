"""A projection on rows of which two are nearly parallel, and two are copies."""

import jax.numpy as jnp
import numpy as np

import jaxopt_degen as jd

UNKNOWNS, ROWS = 6, 3


def draw_parallel(angle, seed=0):
    """The independent rows, of which the first two are at this angle, and a positive Hessian."""
    rng = np.random.default_rng(seed)
    basis, root = np.linalg.qr(rng.standard_normal((2, UNKNOWNS, UNKNOWNS)))[0]
    rows = np.array([basis[0], basis[0] + angle * basis[1], basis[2] + basis[0] / 2])
    return rows, root * rng.uniform(0.5, 2, UNKNOWNS) @ root.T


def parallel(p, rows, hessian, sparsity="dense"):
    """At `p = 0` the solution is 0. The parameters are the rows' limits, and then a tilt."""

    def objective(x):
        return x @ hessian @ x / 2 - (jnp.sum(rows, 0) + p[ROWS:]) @ x

    def eq(x):
        independent = rows @ x - p[:ROWS]
        return jnp.append(independent, 3 * independent[2])

    return jd.NLP(objective, jnp.zeros_like(rows[0]), eq=eq, sparsity=sparsity)


def parallel_jacobian(rows, hessian):
    """That of the solution in `p`, by the null-space method, which does not square the angle."""
    free = np.linalg.svd(rows)[2][ROWS:].T
    tilt = free @ np.linalg.solve(free.T @ hessian @ free, free.T)
    return np.hstack([(np.eye(UNKNOWNS) - tilt @ hessian) @ np.linalg.pinv(rows), tilt])


def parallel_error(jacobian, rows, hessian):
    """The largest error in a column of the Jacobian, relative to that column."""
    expected = parallel_jacobian(rows, hessian)
    return np.max(np.abs(jacobian - expected) / np.abs(expected).max(axis=0, keepdims=True))
