"""`project` gives the projected optimizer, and a failed projection moves nothing."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_degen as jd
from jaxopt_degen.optax import project
from tests.support import close, lane

FLOOR = 1e-12
PARAMS = {"mix": np.full(4, 0.25, np.float32), "unit": np.array([0.6, 0.8, 0.0], np.float32)}


def rows(params, total):
    # The sum is given twice.
    return (params["mix"].sum() - total) * jnp.array([1.0, 2.0]), jnp.sum(params["unit"] ** 2) - 1


def nearest(params, total=1.0):
    mix = optax.projections.projection_simplex(params["mix"], total)
    return {"mix": mix, "unit": params["unit"] / jnp.linalg.norm(params["unit"])}


OPTIMIZER = optax.chain(optax.sgd(1.0), project(eq=rows, lb={"mix": FLOOR, "unit": None}, args=1.0))
STEPS = 30


@jax.jit
def train(params, gradients, totals):
    def step(carry, given):
        params, state = carry
        updates, state = OPTIMIZER.update(given[0], state, params, constraint_args=given[1])
        after = optax.apply_updates(params, updates), state
        return after, (params, after[0], state[-1])

    return jax.lax.scan(step, (params, OPTIMIZER.init(params)), (gradients, totals))[1]


def run(gradients, params=PARAMS, totals=1.0):
    """The parameters before and after each step, and the states, all in float32."""
    with jax.enable_x64(False):
        gradients = jax.tree.map(lambda g: np.asarray(g, np.float32), gradients)
        return jax.tree.map(np.asarray, train(params, gradients, np.full(STEPS, totals, "float32")))


def noise(scale):
    random = np.random.default_rng(0)
    return jax.tree.map(lambda p: scale * random.normal(size=(STEPS, p.size)), PARAMS)


def steady(gradient):
    return jax.tree.map(lambda g: np.tile(g, (STEPS, 1)), gradient)


@pytest.mark.parametrize("scale", [1e-3, 0.3, 5.0])
def test_each_step_lands_on_the_projection_and_never_crosses_a_bound(scale):
    gradients, totals = noise(scale), np.linspace(1, 2, STEPS)
    before, after, states = run(gradients, jax.tree.map(lambda p: 3 * p - 1, PARAMS), totals)
    expected = jax.vmap(nearest)(jax.tree.map(np.subtract, before, gradients), totals)
    assert not states.failures.any()
    chex.assert_type(jax.tree.leaves(after), np.float32)
    chex.assert_trees_all_close(after, expected, atol=1e-4, rtol=0)
    assert after["mix"].min() >= np.float32(FLOOR)


def test_a_projection_like_the_last_takes_few_steps():
    gradient = {"mix": np.array([-1.0, 1.0, 2.0, 3.0]), "unit": -2 * PARAMS["unit"]}
    _, after, states = run(steady(gradient))
    close(after["mix"][-1], [1, 0, 0, 0], 1e-5)
    assert states.iterations[5:].max() <= 1 < states.iterations[0]


def test_updates_below_the_tolerance_add_up():
    _, after, _ = run(steady({"mix": np.array([-1e-6, 1e-6, 0, 0]), "unit": np.zeros(3)}))
    close(after["mix"][-1, 0] - 0.25, STEPS * 1e-6, 2e-6)


def test_a_step_through_the_sphere_ends_on_its_far_side():
    _, after, _ = run(steady({"mix": np.zeros(4), "unit": 3 * PARAMS["unit"]}))
    close(after["unit"][0], -PARAMS["unit"], 1e-5)


def test_a_failed_projection_moves_nothing_and_says_why():
    gradients, totals = noise(0.1), np.ones(STEPS)
    gradients["unit"][3, 0], totals[7] = np.nan, -1.0
    before, after, states = run(gradients, totals=totals)
    assert states.status[3] == jd.Status.NONFINITE and states.status[7] == jd.Status.INFEASIBLE
    assert states.failures.tolist() == [0] * 3 + [1] * 4 + [2] * (STEPS - 7)
    chex.assert_trees_all_equal(lane(before, [3, 7]), lane(after, [3, 7]))
    chex.assert_tree_all_finite((after, states))


def test_it_can_be_masked_and_differentiated_and_keeps_each_dtype():
    params = {"free": jnp.ones(1), "held": [jnp.float32(0), jnp.float64(0)]}
    mask = {"free": False, "held": True}
    optimizer = optax.masked(project(ineq=lambda p: p["held"][0] + p["held"][1] - 1), mask)
    state = optimizer.init(params)

    def moved(push):
        updates = {"free": push[None], "held": [push.astype("float32"), 0 * push]}
        return optimizer.update(updates, state, params)

    (updates, after), (slopes, _) = jax.jit(lambda p: jax.jvp(moved, (p,), (1.0,)))(3.0)
    chex.assert_trees_all_equal_shapes_and_dtypes((updates, after), (params, state))
    close(np.hstack(jax.tree.leaves(updates)), [3, 2, -1], 1e-6)
    close(np.hstack(jax.tree.leaves(slopes)), [1, 0.5, -0.5], 1e-6)
    assert optax.tree.get(after, "status") == jd.Status.SOLVED


def test_misuse_is_an_error_that_names_the_cure():
    with pytest.raises(ValueError, match="Give eq, ineq, lb or ub"):
        project()
    positive = project(lb=0.0)
    with pytest.raises(ValueError, match="needs the parameters"):
        positive.update(jnp.ones(2), positive.init(jnp.ones(2)))
    with pytest.raises(TypeError, match=r"params\['count'\] is int"):
        positive.init({"count": jnp.arange(2)})
