"""Fits whose losses have kinks, and their least values by way of their duals."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

QUANTILE = 0.3


def sample(count, features, seed):
    random = np.random.default_rng(seed)
    A = random.normal(size=(count, features))
    y = A @ random.normal(size=features) + random.standard_t(2, count)
    return A, y, random.uniform(0.5, 2, count)


def objective(name):
    def pinball(r):
        return jnp.maximum(QUANTILE * r, (QUANTILE - 1) * r)

    return {
        "absolute": lambda x, A, y, w: jnp.abs(y - A @ x).sum(),
        "weighted": lambda x, A, y, w: w @ jnp.abs(y - A @ x),
        "quantile": lambda x, A, y, w: pinball(y - A @ x).sum(),
        "minimax": lambda x, A, y, w: jnp.abs(y - A @ x).max(),
        "hinge": lambda x, A, y, w: jnp.maximum(1 - jnp.sign(y) * (A @ x), 0).sum(),
        "distances": lambda x, A, y, w: jnp.linalg.norm(A - x, axis=1).sum(),
    }[name]


def least_value(name, x, A, y, w):
    """The value of the dual problem, which bounds that of the fit from below."""
    if name == "distances":
        directions = (A - x) / np.linalg.norm(A - x, axis=1, keepdims=True)
        directions -= directions.mean(0)
        return np.sum(directions * A) / np.linalg.norm(directions, axis=1).max()
    zeros = np.zeros(A.shape[1])
    if name == "minimax":
        rows = np.block([[A.T, -A.T], [np.ones(2 * len(y))]])
        return -linprog(np.r_[-y, y], A_eq=rows, b_eq=np.r_[zeros, 1]).fun
    if name == "hinge":
        A, y = np.sign(y)[:, None] * A, np.ones_like(y)
    limits = {"weighted": np.c_[-w, w], "quantile": (QUANTILE - 1, QUANTILE), "hinge": (0, 1)}
    return -linprog(-y, A_eq=A.T, b_eq=zeros, bounds=limits.get(name, (-1, 1))).fun
