"""Linear complementarity problems."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.model import Model
from jaxopt_degen.problems import arrays, sparse_arrays
from jaxopt_degen.problems.affine import LCPModel
from jaxopt_degen.problems.base import Problem
from jaxopt_degen.problems.inputs import working_dtype
from jaxopt_degen.problems.layout import Layout


class LCP(Problem):
    """Find `lb <= x <= ub` with `Mx + q` at least 0 at `lb`, at most 0 at `ub`, and 0 between.

    With the default bounds that is `x >= 0`, `Mx + q >= 0` and `x'(Mx + q) = 0`. The solution has
    `Mx + q = multipliers.lower - multipliers.upper`, and its `value` is 0.

    Args:
        M: A square matrix, dense or sparse. It need not be symmetric or nonsingular. The solver is
            sure to converge if `M + M'` is positive semidefinite; a success is a solution in any
            case.
        q: A vector.
        lb, ub: Scalars or vectors. An unknown with neither bound makes its row an equation, as in
            the mixed LCP.

    Raises:
        TypeError: If `M` or `q` is None, or an argument is not a real array.
        ValueError: If `M` is ragged. The solve raises it if `q` is empty or the shapes do not
            agree.

    Example:
        >>> print(jd.solve(jd.LCP([[1.0, 1.0], [-1.0, 1.0]], [-1.0, 2.0])).x.round(3))
        [1. 0.]
    """

    _fields = ("M", "q", "lb", "ub")

    def __init__(self, M: Any, q: Any, lb: Any = 0.0, ub: Any = None) -> None:
        self.M, self.q = arrays.check_matrix(M, "M"), arrays.check_array(q, "q")
        self.lb, self.ub = arrays.check_box(lb, ub)

    def _flatten(self) -> tuple[Model, Layout]:
        model = _build(working_dtype((self.M, self.q)), self.M, self.q, self.lb, self.ub)
        return model, arrays.vector_layout(model)


def _build(dtype: np.dtype, M: Any, q: Any, lb: Any, ub: Any) -> LCPModel:
    q = arrays.as_cost(q, "q", dtype)
    x0 = jnp.zeros_like(q)
    M, no_rows = arrays.as_square(M, "M", q.size, dtype), (0, q.size)
    sparse = isinstance(M, SparseMatrix)
    rows = sparse_arrays.zeros(no_rows, dtype) if sparse else DenseMatrix(jnp.zeros(no_rows, dtype))
    return LCPModel(
        x0=x0,
        lb=arrays.as_bound(lb, "lb", x0),
        ub=arrays.as_bound(ub, "ub", x0),
        equalities=0,
        inequalities=0,
        matrix=M if sparse else DenseMatrix(M),
        vector=q,
        coefficients=rows,
        limits=jnp.zeros(0, dtype),
        well_formed=jnp.bool_(True),
    )
