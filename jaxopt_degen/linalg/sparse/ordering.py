"""An order of the pivots that keeps the factor sparse. Graphs are symmetric SciPy matrices."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_degen.linalg.sparse.elimination import Elimination, eliminate

# As in AMD, a node with this many times sqrt(size) neighbours goes last unexamined. Minimum degree
# would take quadratic time on it.
_DENSE_DEGREE = 10.0

# Minimum degree takes about 0.15 microseconds for each entry of the factor, so it could take hours
# to show that one is too large. Beyond this many, nested dissection is used, which takes seconds.
_MOST_FOR_MINIMUM_DEGREE = 2e7


def eliminate_sparsely(graph: Any, most_entries: int) -> Elimination:
    """The factor's pattern under a good order, or `TooLarge`."""
    dense = np.diff(graph.indptr) > _DENSE_DEGREE * np.sqrt(graph.shape[0])
    others = np.flatnonzero(~dense)
    core = graph[others][:, others]

    def by(ordering: Callable[[Any], np.ndarray]) -> Elimination:
        first = others[ordering(core)] if others.size else others
        return eliminate(graph, np.concatenate([first, np.flatnonzero(dense)]), most_entries)

    may_be_large = others.size**2 / 2 > _MOST_FOR_MINIMUM_DEGREE
    large = may_be_large and _envelope(core) > _MOST_FOR_MINIMUM_DEGREE
    if large and importlib.util.find_spec("pymetis"):
        dissected = by(_nested_dissection)
        if dissected.entries > _MOST_FOR_MINIMUM_DEGREE / 4:
            return dissected
    return by(_minimum_degree)


def _envelope(graph: Any) -> int:
    """The entries of a banded factor, which is quickly found and seldom beats minimum degree."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if graph.nnz == 0:
        return 0
    place, entries = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True)), graph.tocoo()
    widths = np.zeros_like(place)
    np.maximum.at(widths, entries.row, place[entries.row] - place[entries.col])
    return int(widths.sum())


def _nested_dissection(graph: Any) -> np.ndarray:
    import pymetis
    from scipy.sparse import tril, triu

    edges = (tril(graph, -1) + triu(graph, 1)).tocsr()
    return np.asarray(
        pymetis.nested_dissection(pymetis.CSRAdjacency(edges.indptr, edges.indices))[0]
    )


def _minimum_degree(graph: Any) -> np.ndarray:
    """SuperLU's multiple minimum degree order."""
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import spilu

    # SciPy gives the order only with a factor. An incomplete one of a matrix with so heavy a
    # diagonal drops every other entry, so it costs nothing however large the true factor is.
    matrix = csc_array(graph + 1e10 * eye_array(graph.shape[0]))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    places = spilu(
        matrix,
        drop_tol=1.0,
        drop_rule="basic",
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
    ).perm_c
    return np.argsort(places)
