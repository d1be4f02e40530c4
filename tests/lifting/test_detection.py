"""The search for a kink near a failed solve, which the user has not asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_degen as jd
from jaxopt_degen.problems.base import flatten


def stopped_at_kink(objective, x, **options):
    problem = flatten(jd.NLP(objective, x, **options))
    x, stalled = problem.model.x0, jnp.int32(jd.Status.STALLED)
    return problem.layout.stopped_at_kink(problem.model, x, jnp.ones_like(x), stalled)


def loop_over_data(x):
    return x * lax.scan(lambda total, a: (total + a, None), 0.0, jnp.arange(3.0))[0]


def loop_of_no_turns(x):
    return lax.scan(lambda carry, _: (jnp.sin(carry), None), x, length=0)[0]


def empty_norm(x):
    return jnp.sqrt(x[:0] ** 2 + x[:0] ** 2)


@pytest.mark.parametrize("term", [loop_over_data, loop_of_no_turns, empty_norm])
def test_a_kink_is_found_beside(term):
    assert stopped_at_kink(lambda x: jnp.abs(x[0]) + jnp.sum(term(x)), np.zeros(2))


def test_a_loop_over_data_can_be_lifted():
    problem = jd.NLP(lambda x: jnp.abs(loop_over_data(x)), 2.0, nonsmooth=True)
    assert jax.eval_shape(lambda: flatten(problem).model.x0).shape == (2,)


def test_a_callback_is_not_called():
    @jax.custom_jvp
    def external(x):
        return jax.pure_callback(lambda _: pytest.fail("It was called."), x, x)

    external.defjvp(lambda primals, tangents: (external(*primals), *tangents))
    assert stopped_at_kink(lambda x: jnp.abs(external(x)), 0.0) is None


@pytest.mark.parametrize("side", [-1, 1])
def test_the_search_stays_within_the_bounds(side):
    # The square root is NaN beyond the bound, and the kink is just inside.
    def objective(x):
        return jnp.abs(jnp.sqrt(side * x) - 0.01)

    assert stopped_at_kink(objective, 0.0, **{"lb" if side > 0 else "ub": 0.0})
