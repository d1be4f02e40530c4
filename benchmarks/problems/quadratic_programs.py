"""Convex quadratic programs, as dicts of the arguments of `jd.QP`."""

import numpy as np
import scipy.io
import scipy.sparse

# The collection writes 1e20 for infinity.
INFINITE = 1e19


def dense_batch(count, n, seed=0):
    """Feasible, strictly convex problems with `2n` inequalities and `n / 4` equalities."""
    rng = np.random.default_rng(seed)
    R, G, A = (rng.normal(size=(count, rows, n)) / np.sqrt(n) for rows in (n, 2 * n, n // 4))
    x = rng.normal(size=(count, n, 1))
    return {
        "P": R @ R.transpose(0, 2, 1) + 0.01 * np.eye(n),
        "q": rng.normal(size=(count, n)),
        "G": G,
        "h": (G @ x)[..., 0] + rng.random((count, 2 * n)),
        "A": A,
        "b": (A @ x)[..., 0],
    }


def read_maros_meszaros(path):
    """A MAT file of qpsolvers/maros_meszaros_qpbenchmark, with sparse matrices.

    It holds `l <= Ax <= u`, of which the last `n` rows are the bounds.
    """
    data = scipy.io.loadmat(path)
    q, lower, upper = (data[key].ravel().astype(float) for key in "qlu")
    lower[lower < -INFINITE], upper[upper > INFINITE] = -np.inf, np.inf
    rows, low, high = (
        scipy.sparse.csr_array(data["A"], dtype=float)[: -q.size],
        lower[: -q.size],
        upper[: -q.size],
    )
    equal = low == high
    above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    return {
        "P": scipy.sparse.csr_array(data["P"], dtype=float),
        "q": q,
        "G": scipy.sparse.vstack([rows[above], -rows[below]]),
        "h": np.concatenate([high[above], -low[below]]),
        "A": rows[equal],
        "b": high[equal],
        "lb": lower[-q.size :],
        "ub": upper[-q.size :],
    }
