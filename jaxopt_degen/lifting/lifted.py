"""A traced problem with unknowns and rows in place of its kinks.

A problem is a program from `(x, data)` to `(value, eq, ineq, pairs)`. In the lifted one the hidden
unknowns follow `x`, and the hidden rows and sides of pairs follow the user's of each kind.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util

from jaxopt_degen.lifting import forms
from jaxopt_degen.lifting.detection import Kinks
from jaxopt_degen.lifting.graph import Node, evaluate
from jaxopt_degen.lifting.kinks import MINIMA, live, obstacle, pieces
from jaxopt_degen.lifting.monotonicity import (
    ALWAYS,
    POSITIVE,
    UNKNOWN,
    Condition,
    claimed,
    holds,
    influences,
)
from jaxopt_degen.runtime.tracing.program import CACHE_SIZE, Program, trace
from jaxopt_degen.trees import PyTree


@dataclasses.dataclass(frozen=True)
class Lifting:
    """Makes the lifted form of a program, and the start for its hidden unknowns.

    Attributes:
        monotone: For each kink, when a bound on it serves as well as its value.
    """

    kinks: Kinks
    monotone: dict[Node, Condition] = dataclasses.field(compare=False, repr=False)

    @functools.cached_property
    def _shapes(self) -> tuple[Any, list[Any]]:
        shapes = list(self.kinks.code.jaxpr.in_avals)
        return shapes.pop(self.kinks.place), shapes

    @functools.cached_property
    def _forms(self) -> tuple[list[forms.Unknowns], list[forms.Rows]]:
        """The shapes of each kink's unknowns and rows."""

        def both(x: Array, inputs: list[Array]) -> tuple[Any, Any]:
            hidden = self._start(x, inputs)
            return hidden, self._evaluate(x, hidden, inputs)[1]

        return jax.eval_shape(both, *self._shapes)

    @property
    def size(self) -> int:
        """The number of all unknowns."""
        return self._shapes[0].size + sum(a.size for a in jax.tree.leaves(self._forms[0]))

    @property
    def pairs(self) -> int:
        """The number of hidden pairs."""
        return sum(rows.u.size for rows in self._forms[1])

    @property
    def has_norms(self) -> bool:
        return any(kink.op == "norm" for kink in self.kinks.nodes)

    def program(self, original: Program) -> Program:
        """The lifted program. Its last constants are those of the original."""
        own = _traced(self)
        return Program(own.constants + original.constants, own.code)

    def start(self, x: Array, inputs: list[Array], cold: Array | None = None) -> Array:
        """The hidden unknowns that go with `x`. If that is a warm start, `cold` is the model's."""
        hidden = self._start(*lax.stop_gradient((x, inputs, cold)))
        return _joined(jax.tree.leaves(hidden), x.dtype)

    def coupled(self, x: Array, inputs: list[Array]) -> Array:
        """Which hidden pairs have to be complementary, for these data."""
        blocks = zip(self.are_monotone(x, inputs).values(), self._forms[1], strict=True)
        return ~jnp.concatenate([jnp.full(rows.u.size, flag) for flag, rows in blocks])

    def objective(self, x: Array, inputs: list[Array]) -> Array:
        """The objective as the user wrote it."""
        place = self.kinks.place
        return Program(inputs[:place], self.kinks.code).part(slice(1), x, inputs[place:])[0]

    def are_monotone(self, x: Array, inputs: list[Array]) -> dict[Node, bool | Array]:
        data = list(dict.fromkeys(a for each in self.monotone.values() for a in claimed(each)))
        values = dict(zip(data, evaluate(data, self.kinks.known(x, inputs))[0], strict=True))
        return {kink: c == ALWAYS or holds(c, values) for kink, c in self.monotone.items()}

    def _start(
        self, x: Array, inputs: list[Array], cold: Array | None = None
    ) -> list[forms.Unknowns]:
        monotone = self.are_monotone(x, inputs)

        def start(kink: Node, pieces: Array, cold: forms.Unknowns | None) -> forms.Unknowns:
            if kink.op == "norm":
                return forms.norm_start(
                    pieces.astype(x.dtype), monotone[kink], cold.scalar if cold else None
                )
            return forms.maximum_start(pieces.astype(x.dtype), monotone[kink] is True)

        return self.kinks.collected(x, inputs, start, None if cold is None else self.split(cold)[1])

    def _evaluate(
        self, x: Array, hidden: list[forms.Unknowns], inputs: list[Array]
    ) -> tuple[list[Array], list[forms.Rows]]:
        monotone = self.are_monotone(x, inputs)

        def lifted(kink: Node, operands: list[Array], own: forms.Unknowns) -> tuple[Array, Any]:
            form = forms.norm if kink.op == "norm" else forms.maximum
            value, rows = form(pieces(kink, operands).astype(x.dtype), own, monotone[kink])
            return (-value if kink.op in MINIMA else value).astype(kink.dtype), rows

        given = dict(zip(self.kinks.nodes, hidden, strict=True))
        results, rows = evaluate(self.kinks.results, self.kinks.known(x, inputs), given, lifted)
        return results, list(rows.values())

    def split(self, flat: Array) -> tuple[Array, list[forms.Unknowns]]:
        shapes, structure = jax.tree.flatten(self._forms[0])
        sizes = [self._shapes[0].size, *(shape.size for shape in shapes)]
        x, *blocks = jnp.split(flat, np.cumsum(sizes)[:-1])
        leaves = [block.reshape(shape.shape) for block, shape in zip(blocks, shapes, strict=True)]
        return x, jax.tree.unflatten(structure, leaves)

    def _lifted(self, constants: list[Array], flat: Array, data: list[Array]) -> PyTree:
        results, rows = self._evaluate(*self.split(flat), constants + data)
        structure = jax.tree.structure(self.kinks.code.outputs)
        value, eq, ineq, pairs = jax.tree.unflatten(structure, results)
        hidden = forms.Rows(*(_joined(blocks, flat.dtype) for blocks in zip(*rows, strict=True)))
        u, v = pairs or ((), ())
        return value, (eq, hidden.eq), (ineq, hidden.ineq), ((u, hidden.u), (v, hidden.v))


def _joined(arrays: Any, dtype: Any) -> Array:
    return jnp.concatenate([jnp.zeros(0, dtype), *(a.ravel() for a in arrays if a.size)])


@functools.lru_cache(CACHE_SIZE)
def _traced(lifting: Lifting) -> Program:
    (x, shapes), place = lifting._shapes, lifting.kinks.place
    leaves = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in shapes]
    flat = jax.ShapeDtypeStruct((lifting.size,), x.dtype)
    return trace(lifting._lifted, leaves[:place], flat, leaves[place:])


def lift(program: Program) -> Lifting | None:
    """The lifting of a program, or None if it is smooth as it is.

    Raises:
        ValueError: If something in it is not smooth and cannot be lifted.
    """
    return _lift(Kinks.of(program))


@functools.lru_cache(CACHE_SIZE)
def _lift(kinks: Kinks) -> Lifting | None:
    _, eq, ineq, pairs = kinks.code.outputs
    seeds = [POSITIVE]
    for rows, sign in ((eq, UNKNOWN), (ineq, POSITIVE), (pairs, UNKNOWN)):
        seeds += [sign] * len(jax.tree.leaves(rows))
    if (node := obstacle(live(kinks.results))) is not None:
        raise ValueError(_refusal(node))
    if not kinks.nodes:
        return None
    signs = influences(list(zip(kinks.results, seeds, strict=True)))
    monotone = {a: signs[a].minus if a.op in MINIMA else signs[a].plus for a in kinks.nodes}
    return Lifting(kinks, monotone)


def _refusal(node: Node) -> str:
    assert node.origin is not None
    name, place = node.origin[0].lstrip("_"), source_info_util.summarize(node.origin[1])
    if "hides" in node.params:
        return (
            f"nonsmooth=True cannot lift {name} inside lax.{node.params['hides']}, at {place}. "
            "Use lax.scan or a fori_loop with fixed limits for a loop, and jnp.where for a branch."
        )
    reason = ""
    if node.op in ("select_n", "cond"):
        reason = " It switches on the unknowns, between branches that are not seen to meet."
    return (
        f"nonsmooth=True cannot lift {name}, at {place}.{reason} Write it with abs, maximum, "
        "minimum, clip, relu, max, min or a norm, or use a smooth function in its place."
    )
