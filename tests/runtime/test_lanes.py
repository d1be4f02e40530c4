"""The lane interpreter computes what `vmap` does, and skips what no live lane needs."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_degen.runtime.batching.lanes import Lanes


def _shapes(a, v):
    parts = jnp.split(jnp.pad(a.T[::-1, 1:], 1).reshape(-1), [5])
    return jnp.concatenate([parts[1], v, jnp.stack([a[0, ::2], v[:2]]).ravel()]), a[None].squeeze(0)


def _products(a, v):
    return a @ v, v @ a.T @ a, jnp.einsum("ij,ij->i", a, a), jnp.outer(v, a[0]), jnp.vdot(a, a)


def _reductions(a, v):
    return a.sum(0), a.max(1), a.min(), jnp.prod(a), (a > 0).any(1), jnp.argmax(a @ v), a.cumsum(1)


def _elementwise(a, v):
    return jnp.where(a > v[None], jnp.sin(a), 2.0) ** 2, jnp.clip(a, v[0], 1.0), jax.nn.relu(a)


def _control(a, v):
    def halve(carry):
        return carry[0] / 2, carry[1] + 1

    halved = lax.while_loop(lambda carry: jnp.abs(carry[0]).max() > 0.1, halve, (a, 0))
    counted = lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + a[c[0]]), (0, v))
    chosen = lax.switch(jnp.argmax(a[:, 0]), [jnp.sin, lambda v: v, lambda v: v * a[0]], v)
    shared = lax.cond(v[0] > 0, lambda: a + 1, lambda: a - 1)
    return halved, counted, chosen, shared, lax.scan(lambda c, row: (c + row, c), v, a)


def _library(a, v):
    return jnp.linalg.solve(a @ a.T + jnp.eye(3), a @ v), jax.hessian(jnp.prod)(a[0])


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize(
    "function", [_shapes, _products, _reductions, _elementwise, _control, _library]
)
def test_lanes_agree_with_vmap(function, axis):
    rng = np.random.default_rng(0)
    a, v = rng.normal(size=(7, 3, 4)), rng.normal(size=4)
    run = jax.jit(
        lambda a, v: Lanes(7, axis).map(function, jnp.ones(7, bool), (a, v), (True, False))
    )
    expected = jax.jit(jax.vmap(function, (0, None), axis))(a, v)
    chex.assert_trees_all_close(run(np.moveaxis(a, 0, axis), v), expected, atol=1e-12)


def test_a_lane_that_is_not_live_holds_up_no_loop_and_takes_no_branch():
    taken = []

    def function(limit):
        lax.cond(limit > 5, lambda: jax.debug.callback(lambda: taken.append(1)), lambda: None)
        return lax.while_loop(lambda count: count < limit, lambda count: count + 1, 0.0)

    limits, live = jnp.array([2.0, np.inf, 4.0]), jnp.array([True, False, True])
    counts = Lanes(3, -1).map(function, live, (limits,), (True,))
    jax.effects_barrier()
    assert counts[::2].tolist() == [2, 4]
    assert not taken
    Lanes(3, -1).map(function, live, (limits.at[0].set(6.0),), (True,))
    jax.effects_barrier()
    assert taken


@pytest.mark.parametrize("length", [33, 1100])
def test_long_reductions_gathers_and_products_agree_with_vmap(length):
    rng = np.random.default_rng(0)
    places = rng.integers(length, size=5)

    def function(a, v):
        return jnp.sum(v), jnp.max(v), v[places], a[:, places], a @ v, (a @ v) @ a

    a, v = rng.normal(size=(3, 10, length)), rng.normal(size=(3, length))
    last = jnp.moveaxis(a, 0, -1), v.T
    results = jax.jit(lambda *args: Lanes(3, -1).map(function, jnp.ones(3, bool), args, True))(
        *last
    )
    chex.assert_trees_all_close(results, jax.vmap(function, 0, -1)(a, v), atol=1e-9)
