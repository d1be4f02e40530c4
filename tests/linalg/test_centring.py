"""Curtis and Reid's scaling."""

import jax.numpy as jnp
import numpy as np

from jaxopt_degen.linalg.sparse.centring import centre
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.linalg.sparse.pattern import Pattern
from tests.support import close


def test_units_are_taken_out_of_a_matrix_of_signs_whatever_a_rounded_zero_says():
    rng = np.random.default_rng(0)
    dense = rng.choice([-1.0, 1.0], (5, 6)) * np.outer(*(10 ** rng.normal(size=n) for n in (5, 6)))
    dense[0, 0] = 1e-30
    pattern = Pattern(dense.shape, *np.nonzero(dense))
    matrix = SparseMatrix(jnp.asarray(dense[pattern.rows, pattern.columns]), pattern)
    rows, columns = centre(matrix, 1 / matrix.row_norms())
    close(np.abs(dense * np.outer(rows, columns)).ravel()[1:], 1, 1e-6)
