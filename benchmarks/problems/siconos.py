"""The plain and mixed LCPs among the test data of Siconos."""

import gzip
from pathlib import Path

import numpy as np

from benchmarks.problems.reference import read_reference

# A solution is known if enumeration or a mixed-integer program found a residual this small.
KNOWN = 1e-12


def solvable(data) -> list[str]:
    """The names of the problems with a known solution."""
    rows = read_reference(data, "lcp")
    return [name for name in rows if float(rows[name]["residual_found_here"] or "inf") <= KNOWN]


def load(data, name):
    """`M`, `q` and `lb` of a problem in `data/lcp`. `lb` is 0, or -inf for a free unknown."""
    (path,) = (Path(data) / "lcp").glob(f"{name}.dat*")
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        words = iter(file.read().split())

    def take(count, kind=int):
        return np.array([kind(next(words)) for _ in range(count)])

    if name.endswith("_mlcp"):
        n, edges = take(4)[2:].sum(), [0]
        while edges[-1] < n:
            edges.append(take(1)[0])
        free = np.repeat(take(len(edges) - 2) == 0, np.diff(edges[1:]))
    else:
        n = take(1)[0]
        free = np.zeros(n, bool)
    if list(take(5)) != [0, n, n, n, n]:
        raise ValueError(f"{name}: expected a dense square matrix")
    # Siconos stores a matrix by columns.
    M = take(n * n, float).reshape(n, n).T
    return M, take(n, float), np.where(free, -np.inf, 0.0)
