"""The sum of logarithms that the barrier uses."""

import jax
import numpy as np
import pytest

from jaxopt_degen.solvers.nlp.logarithms import sum_of_logarithms

total = jax.jit(sum_of_logarithms)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [0, 5, 1000])
def test_it_is_right_where_a_product_would_overflow(dtype, size):
    vector = np.exp(np.random.default_rng(0).uniform(-10, 80, size)).astype(dtype)
    expected = np.log(vector.astype(float)).sum()
    np.testing.assert_allclose(total(vector), expected, rtol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize("bad", [0.0, -1.0, np.inf, np.nan])
def test_it_is_not_finite_outside_its_domain(bad):
    assert np.isnan(total(np.array([1.0, bad, 2.0, bad, 3.0])))
