"""The factors of a norm have a saddle at its tip, where the norm itself need not be stationary."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_degen.lifting.forms import Unknowns
from jaxopt_degen.lifting.graph import Node, nest
from jaxopt_degen.lifting.lifted import Lifting


def unopposed(
    lifting: Lifting,
    flat: Array,
    size: Array,
    inputs: list[Array],
    hessian_times: Callable[[Array, Array], Array],
) -> Array:
    """The force on `x` that the norms at their tips cannot take up, which is 0 at a minimum.

    At a tip, the Hessian's column for `a` holds the norm's weight and then the force on `z`.

    Args:
        hessian_times: Of the Lagrangian at a point, and a direction.
    """
    x, hidden = lifting.split(flat)
    monotone = lifting.are_monotone(x, inputs)
    tips, at_tips, along = [], [], []
    for kink, own, sizes in zip(lifting.kinks.nodes, hidden, lifting.split(size)[1], strict=True):
        tip = (jnp.abs(own.scalar) < sizes.scalar) & (kink.op == "norm") & monotone[kink]
        spread = jnp.expand_dims(tip, len(nest(kink.loop)))
        vector = jnp.where(spread, 0.0, own.vector) if kink.op == "norm" else own.vector
        tips.append(tip)
        at_tips.append(Unknowns(jnp.where(tip, 0.0, own.scalar), vector))
        along.append(Unknowns(tip.astype(x.dtype), jnp.zeros_like(vector)))
    point, direction = (
        jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(parts)])
        for parts in ((x, at_tips), (jnp.zeros_like(x), along))
    )
    columns = list(zip(tips, lifting.split(hessian_times(point, direction))[1], strict=True))

    def work(kink: Node, pieces: Array, own: Any) -> Array:
        tip, (weight, force) = own
        if kink.op != "norm":
            return jnp.zeros((), x.dtype)
        beyond = 1 - jnp.abs(weight) / jnp.linalg.norm(force, axis=0)
        return jnp.sum(pieces * force * jnp.where(tip & (beyond > 0), beyond, 0.0)[None])

    def total(x: Array) -> Array:
        return sum(map(jnp.sum, lifting.kinks.collected(x, inputs, work, columns)), x[0] * 0)

    return jax.grad(total)(x)
