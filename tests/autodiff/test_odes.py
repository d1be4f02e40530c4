"""Fit the rates of two decays whose sum is known, and differentiate the fit in its data."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxopt_degen as jd
from jaxopt_degen.problems.base import flatten
from jaxopt_degen.runtime.batching.lanes import Lanes
from tests.support import close

TIMES = np.array([0.0, 0.5, 1.0])


def with_odeint(rates):
    return odeint(lambda y, t, rates: -rates * y, jnp.ones(2), TIMES, rates, rtol=1e-11, atol=1e-11)


def with_diffrax(rates):
    term, saved = diffrax.ODETerm(lambda t, y, rates: -rates * y), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 1, 0.02, jnp.ones(2), rates, saveat=saved
    ).ys


def best_rates(data):
    """The fit is linear in the logarithms."""
    free = -TIMES @ jnp.log(data) / (TIMES @ TIMES)
    return free - (free.sum() - 3) / 2


@pytest.mark.parametrize("simulate", [with_odeint, with_diffrax])
def test_a_constrained_fit_and_its_derivative(simulate):
    def misfit(rates, data):
        return jnp.sum(jnp.log(simulate(rates) / data) ** 2)

    def total(rates, _):
        return jnp.array([1.0, 2.0]) * (rates.sum() - 3)

    def first_rate(data):
        solution = jd.solve(jd.NLP(misfit, jnp.ones(2), args=data, eq=total))
        return solution.x[0], solution

    data = np.exp(-np.outer(TIMES, [0.7, 2.0])) * (1 + 0.1 * np.cos(np.arange(6.0).reshape(3, 2)))
    with jax.numpy_rank_promotion("allow"):
        gradient, solution = jax.jit(jax.grad(first_rate, has_aux=True))(data)
    assert solution.success
    close(solution.x, best_rates(data))
    close(gradient, jax.grad(lambda data: best_rates(data)[0])(data))


def test_diffrax_runs_in_a_pool_whose_spare_lanes_it_could_not_integrate():
    rates, live = np.array([[0.5, np.nan, 2.0], [1.0, np.nan, 3.0]]), np.array([True, False, True])
    with jax.numpy_rank_promotion("allow"):
        model = flatten(jd.NLP(lambda rates: with_diffrax(rates)[-1].sum(), jnp.ones(2))).model
        found = jax.jit(lambda x: Lanes(3, -1).map(model.operator, live, (x,), (True,)))(rates)
    close(found[:, live], -np.exp(-rates[:, live]))
