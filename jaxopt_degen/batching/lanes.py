"""Run a function of one problem over many lanes, the way a GPU runs threads.

It computes what `jax.vmap` does, with two differences that decide a solver's speed.

- Control flow stays control flow. `vmap` runs both branches of a `cond`, and a `while_loop` until
  its slowest lane is done. Here a branch or a turn of a loop runs only if a live lane needs it, so
  a safeguard costs nothing until it is used, and a finished lane holds up no other.
- The lane axis can be the last one. Arrays of a few entries then fill the vector units.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxopt_degen.trees import PyTree

# Calls that only wrap a jaxpr, with the parameter that holds it. Nothing differentiates the lanes,
# so custom derivatives can be dropped.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}

# A contraction of at most this length is written out, which XLA fuses and vectorizes over lanes.
_LONGEST_UNROLLED = 32


@dataclasses.dataclass(frozen=True)
class _Value:
    """An array with a lane axis, or one that all lanes share."""

    array: Any
    varies: bool


@dataclasses.dataclass(frozen=True)
class Lanes:
    """`count` lanes along `axis`, which is 0 or -1."""

    count: int
    axis: int

    def map(
        self, function: Callable[..., PyTree], live: Array, args: tuple, varies: tuple
    ) -> PyTree:
        """Apply `function` in each lane. Results in lanes that are not `live` mean nothing.

        `varies` is a pytree prefix of `args` that says which leaves have a lane axis.
        """
        flags = jax.tree.broadcast(varies, args)
        closed, results = jax.make_jaxpr(function, return_shape=True)(
            *jax.tree.map(self._one_lane, args, flags)
        )
        values = list(map(_Value, jax.tree.leaves(args), jax.tree.leaves(flags)))
        outputs = [self._spread(value) for value in self._run(closed, live, values)]
        return jax.tree.unflatten(jax.tree.structure(results), outputs)

    def where(self, mask: Array, if_true: Array, if_false: Array) -> Array:
        """Choose between two arrays lane by lane."""
        axis = self.axis % if_true.ndim
        return lax.select(lax.broadcast_in_dim(mask, if_true.shape, [axis]), if_true, if_false)

    def shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of an array that has `shape` in each lane."""
        return (self.count, *shape) if self.axis == 0 else (*shape, self.count)

    def _one_lane(self, leaf: Array, varies: bool) -> jax.ShapeDtypeStruct:
        shape = leaf.shape[1:] if self.axis == 0 else leaf.shape[:-1]
        return jax.ShapeDtypeStruct(shape if varies else leaf.shape, leaf.dtype)

    def _spread(self, value: _Value) -> Array:
        if value.varies:
            return value.array
        array = jnp.expand_dims(jnp.asarray(value.array), self.axis)
        return jnp.broadcast_to(array, self.shape(jnp.shape(value.array)))

    def _run(self, closed: Any, live: Array, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr, constants = (
            (closed.jaxpr, closed.consts) if isinstance(closed, ClosedJaxpr) else (closed, ())
        )
        known = {v: _Value(c, False) for v, c in zip(jaxpr.constvars, constants, strict=True)}
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

        for equation in _needed(jaxpr):
            results = self._apply(equation, live, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: JaxprEqn, live: Array, inputs: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._run(params[_CALLS[name]], live, inputs)

        def bind(*arrays: Any) -> list[Array]:
            result = equation.primitive.bind(*arrays, **params)
            return result if equation.primitive.multiple_results else [result]

        arrays = [value.array for value in inputs]
        if not any(value.varies for value in inputs):
            return [_Value(array, False) for array in bind(*arrays)]
        if name == "while":
            results = self._while(params, live, inputs)
        elif name == "cond" and inputs[0].varies:
            results = self._cond(equation, live, inputs)
        elif name == "dot_general" and self.axis == -1 and _is_short(equation):
            shapes = [atom.aval for atom in equation.invars]
            return self._run(
                jax.make_jaxpr(functools.partial(_unrolled_dot, equation))(*shapes), live, inputs
            )
        else:
            axes = [self.axis if value.varies else None for value in inputs]
            results = jax.vmap(bind, tuple(axes), self.axis)(*arrays)
        return [_Value(array, True) for array in results]

    def _cond(self, equation: JaxprEqn, live: Array, inputs: list[_Value]) -> list[Array]:
        index, *operands = inputs
        results = [jnp.zeros(self.shape(v.aval.shape), v.aval.dtype) for v in equation.outvars]
        for number, branch in enumerate(equation.params["branches"]):
            chosen = index.array == number

            def take(
                others: list[Array], branch: Any = branch, chosen: Array = chosen
            ) -> list[Array]:
                mine = map(self._spread, self._run(branch, live & chosen, operands))
                return [self.where(chosen, a, b) for a, b in zip(mine, others, strict=True)]

            if branch.jaxpr.eqns:
                results = lax.cond(jnp.any(live & chosen), take, lambda others: others, results)
            else:
                results = take(results)
        return results

    def _while(self, params: dict[str, Any], live: Array, inputs: list[_Value]) -> list[Array]:
        a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def continues(live: Array, carry: list[Array]) -> Array:
            operands = inputs[:a] + [_Value(array, True) for array in carry]
            return live & self._spread(self._run(params["cond_jaxpr"], live, operands)[0])

        def turn(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            going, carry = state
            operands = inputs[a:b] + [_Value(array, True) for array in carry]
            following = map(self._spread, self._run(params["body_jaxpr"], going, operands))
            carry = [self.where(going, new, old) for new, old in zip(following, carry, strict=True)]
            return continues(going, carry), carry

        carry = [self._spread(value) for value in inputs[b:]]
        return lax.while_loop(lambda s: jnp.any(s[0]), turn, (continues(live, carry), carry))[1]


def _needed(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that have an effect or that the outputs depend on."""
    wanted = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(equation.outvars):
            kept.append(equation)
            wanted.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    return kept[::-1]


def _is_short(equation: JaxprEqn) -> bool:
    (summed, _), _ = equation.params["dimension_numbers"]
    return 0 < math.prod(equation.invars[0].aval.shape[k] for k in summed) <= _LONGEST_UNROLLED


def _unrolled_dot(equation: JaxprEqn, left: Array, right: Array) -> Array:
    """`dot_general` as a sum of outer products."""
    summed, batch = equation.params["dimension_numbers"]
    result = equation.outvars[0].aval
    factors = []
    position = len(batch[0])
    for array, own_summed, own_batch in zip((left, right), summed, batch, strict=True):
        free = [k for k in range(array.ndim) if k not in (*own_summed, *own_batch)]
        array = array.astype(result.dtype).transpose(*own_summed, *own_batch, *free)
        length = math.prod(array.shape[: len(own_summed)])
        array = array.reshape(length, *array.shape[len(own_summed) :])
        axes = [*range(len(own_batch)), *range(position, position + len(free))]
        position += len(free)
        terms = (lax.index_in_dim(array, k, keepdims=False) for k in range(length))
        factors.append([lax.broadcast_in_dim(term, result.shape, axes) for term in terms])
    return functools.reduce(lax.add, map(lax.mul, *factors))
