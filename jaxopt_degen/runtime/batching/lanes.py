"""Run a function of one problem over many lanes, the way a GPU runs threads.

It computes what `jax.vmap` does, with two differences that decide a solver's speed.

- Control flow stays control flow. `vmap` runs both branches of a `cond`, and a `while_loop` until
  its slowest lane is done. Here a branch or a turn of a loop runs only if a live lane needs it, so
  a safeguard costs nothing until it is used, and a finished lane holds up no other.
- The lane axis can be the last one. Arrays of a few entries then fill the vector units.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxopt_degen.runtime.batching import lanes_last
from jaxopt_degen.runtime.tracing.equations import COMPOSITE, bind, called, interpret
from jaxopt_degen.trees import PyTree, blank, repeat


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
        shared = functools.partial(_Value, varies=False)
        return interpret(closed, inputs, shared, lambda e, values: self._apply(e, live, values))

    def _apply(self, equation: JaxprEqn, live: Array, inputs: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        if name == COMPOSITE and any(value.varies for value in inputs):
            return self._whole(equation, live, inputs)
        if name != COMPOSITE and (callee := called(equation)) is not None:
            return self._run(callee, live, inputs)

        arrays = [value.array for value in inputs]
        if not any(value.varies for value in inputs):
            return [_Value(array, False) for array in bind(equation, *arrays)]
        if name == "while":
            return self._while(params, live, inputs)
        if name == "cond" and inputs[0].varies:
            return self._cond(params["branches"], live, inputs)
        varies = [value.varies for value in inputs]
        results = lanes_last.apply(equation, arrays, varies, self.count) if self.axis else None
        if results is None:
            # JAX's sparse matrices can be batched along their first axis only.
            axis = 0 if name.startswith(("bcoo", "bcsr")) else self.axis
            pairs = zip(arrays, varies, strict=True)
            arrays = [jnp.moveaxis(a, self.axis, axis) if flag else a for a, flag in pairs]
            axes = tuple(axis if flag else None for flag in varies)
            results = jax.vmap(functools.partial(bind, equation), axes, self.axis)(*arrays)
        return [_Value(array, True) for array in results]

    def _whole(self, equation: JaxprEqn, live: Array, inputs: list[_Value]) -> list[_Value]:
        """A simulator goes to `vmap` in one piece, since its loops may have rules for that.

        It might never end on the data of a lane that is not live, so those repeat a live one.
        """

        def filled(array: Array) -> Array:
            one = lax.dynamic_index_in_dim(array, jnp.argmax(live), self.axis % array.ndim)
            return self.where(live, array, jnp.broadcast_to(one, array.shape))

        def run() -> list[Array]:
            axes = tuple(self.axis if value.varies else None for value in inputs)
            arrays = (filled(value.array) if value.varies else value.array for value in inputs)
            return jax.vmap(functools.partial(bind, equation), axes, self.axis)(*arrays)

        nothing = blank(run)
        return [_Value(array, True) for array in lax.cond(jnp.any(live), run, lambda: nothing)]

    def _cond(
        self, branches: Sequence[ClosedJaxpr], live: Array, inputs: list[_Value]
    ) -> list[_Value]:
        index, *operands = inputs
        # The shortest branch always runs. It is the one that does nothing, if there is one.
        usual = min(range(len(branches)), key=lambda k: len(branches[k].jaxpr.eqns))

        def run(number: int) -> list[Array]:
            chosen = live & (index.array == number)
            return [self._spread(value) for value in self._run(branches[number], chosen, operands)]

        def overrule(number: int, others: list[Array]) -> list[Array]:
            return list(
                map(functools.partial(self.where, index.array == number), run(number), others)
            )

        results = run(usual)
        for number in sorted(set(range(len(branches))) - {usual}):
            wanted = jnp.any(live & (index.array == number))
            results = lax.cond(
                wanted, functools.partial(overrule, number), lambda same: same, results
            )
        return [_Value(array, True) for array in results]

    def _while(self, params: dict[str, Any], live: Array, inputs: list[_Value]) -> list[_Value]:
        test, body = params["cond_jaxpr"], params["body_jaxpr"]
        a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        flags = [value.varies for value in inputs]
        carried, before = flags[b:], None
        while carried != before:
            before = carried
            carried = list(map(operator.or_, before, _varying(body, flags[a:b] + before)))
        # If all lanes take the same number of turns, a counter stays shared and nothing is masked.
        (diverges,) = _varying(test, flags[:a] + carried)
        carried = [flag or diverges for flag in carried]

        def arrays(values: Sequence[_Value]) -> list[Array]:
            pairs = zip(values, carried, strict=True)
            return [self._spread(value) if flag else value.array for value, flag in pairs]

        def continues(live: Array, carry: list[Array]) -> Array:
            (going,) = self._run(test, live, inputs[:a] + list(map(_Value, carry, carried)))
            return live & self._spread(going) if diverges else going.array

        def turn(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            going, carry = state
            operands = inputs[a:b] + list(map(_Value, carry, carried))
            following = arrays(self._run(body, going if diverges else live, operands))
            if diverges:
                following = list(map(functools.partial(self.where, going), following, carry))
            return continues(going if diverges else live, following), following

        carry = arrays(inputs[b:])
        _, carry = repeat(lambda s: jnp.any(s[0]), turn, (continues(live, carry), carry))
        return list(map(_Value, carry, carried))


def _varying(closed: ClosedJaxpr, inputs: list[bool]) -> list[bool]:
    """Which outputs may differ between lanes, if these inputs do."""
    varying = {var for var, flag in zip(closed.jaxpr.invars, inputs, strict=True) if flag}
    for equation in closed.jaxpr.eqns:
        if any(not isinstance(atom, Literal) and atom in varying for atom in equation.invars):
            varying.update(equation.outvars)
    return [not isinstance(atom, Literal) and atom in varying for atom in closed.jaxpr.outvars]
