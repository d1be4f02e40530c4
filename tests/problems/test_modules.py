"""Unknowns and arguments whose leaves are not all arrays."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd
from jaxopt_degen.problems.base import flatten
from tests.support import close


class Layer(eqx.Module):
    weights: jax.Array
    activation: Callable
    order: jax.Array
    repeats: int = 2
    gain: float = 1.5
    training: bool = False

    def __call__(self):
        assert not self.training
        output = self.activation(self.weights[self.order])
        for _ in range(self.repeats):
            output = self.gain * output
        return output


LAYER = Layer(np.zeros(2), jnp.exp, np.array([1, 0]))


def make_problem(total):
    """The outputs nearest to those of another layer that have this sum."""
    return jd.NLP(
        lambda layer, other, _: jnp.sum((layer() - other()) ** 2),
        LAYER,
        args=(eqx.tree_at(lambda layer: layer.weights, LAYER, np.log([2.0, 1.0])), total),
        eq=lambda layer, _, total: layer().sum() - total,
        lb=eqx.tree_at(lambda layer: layer.weights, LAYER, np.full(2, -5.0)),
    )


def outputs(total):
    return np.array([2.25, 4.5]) + (total - 6.75) / 2


def test_a_module_that_holds_a_function_is_solved_for_its_weights():
    solution = jd.solve(make_problem(5.0))
    assert solution.success
    close(solution.x(), outputs(5.0))
    assert (solution.x.activation, solution.x.gain, solution.x.repeats) == (jnp.exp, 1.5, 2)
    assert solution.multipliers.lower.activation is solution.multipliers.lower.order is None
    assert jd.diagnose(make_problem(5.0), solution).rank == 1


def test_it_is_differentiated_and_swept_along_a_path():
    def first_outputs(totals):
        layers = jd.sweep(make_problem, totals, path=True, warm_start=(LAYER, jd.Multipliers())).x
        return eqx.filter_vmap(lambda layer: layer()[0])(layers)

    totals = np.array([5.0, 6.0])
    found, slopes = jax.jit(lambda t: jax.jvp(first_outputs, (t,), (np.ones(2),)))(totals)
    close(found, [outputs(total)[0] for total in totals])
    close(slopes, [0.5, 0.5])


def test_settings_stay_fixed_when_the_problem_passes_through_jit():
    assert jax.jit(lambda problem: flatten(problem).model.x0)(make_problem(5.0)).shape == (2,)


def test_in_a_dict_numbers_are_unknowns_and_all_else_is_held():
    x0 = {"a": 1, "b": 2.0, "name": "pair", "link": jnp.exp, "key": jax.random.key(0)}
    problem = flatten(jd.NLP(lambda x: x["link"](x["a"]) + len(x["name"]) * x["b"], x0))
    close(problem.model.x0, [1, 2])
    close(problem.model.operator(problem.model.x0), [np.e, 4])


@pytest.mark.parametrize("x0", [jnp.exp, {"a": 1.0, "b": np.array(["2.0"])}])
def test_a_start_without_unknowns_or_with_an_array_of_text_is_refused(x0):
    with pytest.raises(TypeError, match="x0 holds a"):
        jd.NLP(jnp.sum, x0)


class Power(eqx.Module):
    base: jax.Array
    exponent: int


def test_a_whole_number_in_a_module_is_a_setting_which_an_ensemble_shares():
    def root(other):
        def misfit(power):
            return (power.base**power.exponent - sum([other.base] * other.exponent)) ** 2

        return jd.NLP(misfit, Power(np.array(1.5), 2))

    solutions = jd.sweep(root, Power(np.array([3.0, 12.0]), 3))
    close(solutions.x.base, [3, 6])
    assert solutions.x.exponent == 2
