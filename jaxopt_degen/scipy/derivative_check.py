"""Compare the derivatives that a user supplies with those that the solver takes from JAX."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from jaxopt_degen.scipy.arguments import Statement, Term
from jaxopt_degen.scipy.translation import Translation

# Loose enough for a derivative that is itself a difference, or computed in float32.
_RELATIVE = 1e-3

# Below this share of the function's value, a derivative is the roundoff of float32.
_ABSOLUTE = 1e-6


def mistakes(statement: Statement, problem: Translation, x: np.ndarray) -> Iterator[str]:
    """A warning for each supplied derivative that differs from JAX's, or that fails.

    They are compared along one direction at the start and at `x`. Either point alone may be
    special: starts are often 0, and at a minimum every multiple of the gradient is right.
    """
    start = statement.x0 if statement.box is None else np.clip(statement.x0, *statement.box)
    for term, block in zip(statement.terms, problem.blocks, strict=True):
        for kind in ("jac", "hess", "hessp"):
            if getattr(term, kind) is None:
                continue
            try:
                agrees = _agrees(term, kind, problem, block, [start, x])
            except Exception as error:
                fault = f"could not be checked ({type(error).__name__}: {error})"
            else:
                fault = "" if agrees else "differs from the derivative that JAX computes"
            if fault:
                yield (
                    f"The {kind} given for {term.name} {fault}. The solve used JAX's derivative. "
                    "To impose another, use jax.custom_jvp."
                )


def _agrees(
    term: Term, kind: str, problem: Translation, block: slice, points: list[np.ndarray]
) -> bool:
    random = np.random.default_rng(0)
    direction = random.normal(size=points[0].size)
    weights = np.ones(1) if block.start == 0 else random.normal(size=block.stop - block.start)
    supplied: Callable[..., Any] = getattr(term, kind)
    differences, sizes = [], []
    for x in points:
        probe = problem.probe(x, direction, problem.spread(weights, block))
        exact = probe.slopes[block] if kind == "jac" else probe.curvature
        if not np.isfinite(exact).all():
            continue  # As on the edge of a function's domain.
        if kind == "hessp":
            given = np.asarray(supplied(x.copy(), direction.copy()), float).reshape(exact.shape)
        else:
            matrix = supplied(x.copy()) if kind == "jac" else supplied(x.copy(), weights.copy())
            given = _times(matrix, direction).reshape(exact.shape)
        value = np.max(np.abs(probe.values[block]), initial=1.0)
        differences.append(np.linalg.norm(given - exact))
        sizes.append(_RELATIVE * np.linalg.norm(exact) + _ABSOLUTE * value)
    return all(difference <= max(sizes) for difference in differences)


def _times(matrix: Any, direction: np.ndarray) -> np.ndarray:
    if not scipy.sparse.issparse(matrix) and not isinstance(matrix, LinearOperator):
        matrix = np.asarray(matrix, float).reshape(-1, direction.size)
    return np.asarray(matrix @ direction, float)
