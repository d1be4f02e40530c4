"""What a user may say about sparsity."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxopt_degen.linalg.sparse.pattern import Pattern

_MODES = ("auto", "dense", "sparse")


@dataclasses.dataclass(frozen=True, init=False)
class Sparsity:
    """Where the derivatives of an `NLP` or a `VI` can be nonzero, at any point and for any data.

    Each is a SciPy or BCOO matrix, whose stored entries count, or an array, whose nonzero entries
    do. One that is left out is detected. Unknowns and rows are numbered as their pytrees flatten.
    A pattern that lacks an entry which is nonzero at the last iterate gives `Status.INVALID`.

    Args:
        jacobian: The pattern of the Jacobian, with the rows of `eq` above those of `ineq`.
        hessian: The pattern of the Hessian of the Lagrangian; one triangle is enough. For a
            `VI`, the operator's whole Jacobian takes the place of the objective's Hessian.

    Raises:
        TypeError: If a pattern is traced.
        ValueError: If a pattern is not a matrix. The solve raises it if a shape does not fit.

    Example:
        >>> sparsity = jd.Sparsity(hessian=jnp.eye(3))
        >>> problem = jd.NLP(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(3), sparsity=sparsity)
        >>> print(jd.solve(problem).x.round(3))
        [1. 1. 1.]
    """

    jacobian: Pattern | None
    hessian: Pattern | None

    def __init__(self, jacobian: Any = None, hessian: Any = None) -> None:
        object.__setattr__(self, "jacobian", _as_pattern(jacobian, "jacobian"))
        object.__setattr__(self, "hessian", _as_pattern(hessian, "hessian"))


def _as_pattern(matrix: Any, name: str) -> Pattern | None:
    if matrix is None:
        return None
    if hasattr(matrix, "tocoo") and matrix.ndim == 2:
        return Pattern.of(matrix)
    try:
        if type(matrix).__name__ == "BCOO" and matrix.n_sparse == matrix.ndim == 2:
            indices = np.asarray(matrix.indices)
            return Pattern(matrix.shape, *indices[np.all(indices < [matrix.shape], axis=1)].T)
        array = np.asarray(matrix)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"The pattern {name} is traced. Build it with NumPy or SciPy, or outside jit."
        ) from None
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise ValueError(f"The pattern {name} must be a matrix, dense or sparse, not {matrix!r}.")
    return Pattern(array.shape, *np.nonzero(array))


def check_request(request: Any) -> "str | Sparsity":
    """The `sparsity` argument of a problem."""
    if isinstance(request, Sparsity) or (isinstance(request, str) and request in _MODES):
        return request
    raise ValueError(
        f'sparsity must be "auto", "dense", "sparse" or a jd.Sparsity(...), not {request!r}.'
    )
