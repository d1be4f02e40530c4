"""The kinks of a traced problem, and whether a point is near one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_degen.lifting.graph import Node, evaluate, nest
from jaxopt_degen.lifting.kinks import COMPARISONS, KINKS, is_kink, live, pieces
from jaxopt_degen.lifting.reading import read
from jaxopt_degen.runtime.tracing.program import CACHE_SIZE, Code, Program
from jaxopt_degen.trees import PyTree

# A program without any of these has no kink.
_MAY_KINK = KINKS | COMPARISONS | {"clamp", "sqrt", "pow"}

# These run code outside JAX, which may be slow, count its calls or raise.
_EXTERNAL = frozenset({"pure_callback", "io_callback", "ffi_call"})


@dataclasses.dataclass(frozen=True)
class Kinks:
    """The kinks of a program. Its methods take `inputs`, the program's constants and then its data.

    Attributes:
        place: The index of `x` among the inputs of the code, which is the number of its constants.
    """

    code: Code
    place: int
    inputs: list[Node] = dataclasses.field(compare=False, repr=False)
    results: list[Node] = dataclasses.field(compare=False, repr=False)
    nodes: list[Node] = dataclasses.field(compare=False, repr=False)

    @staticmethod
    def of(program: Program) -> "Kinks":
        return _kinks(program.code, len(program.constants))

    def inputs_of(self, model: Any) -> list[Array]:
        """The `inputs` in a model of this program, or of its lifted form."""
        constants = model.program.opened().constants
        return [*constants[len(constants) - self.place :], *model.data]

    def known(self, x: Array, inputs: list[Array]) -> dict[Node, Array]:
        arrays = [*inputs[: self.place], x, *inputs[self.place :]]
        return dict(zip(self.inputs, arrays, strict=True))

    def collected(
        self, x: Array, inputs: list[Array], of: Callable[..., PyTree], extra: Any = None
    ) -> list[PyTree]:
        """`of(kink, its pieces, its entry of extra)` for each kink, in the unlifted program."""

        def visit(kink: Node, operands: list[Array], own: PyTree) -> tuple[Array, PyTree]:
            assert kink.compute is not None
            return kink.compute(*operands), of(kink, pieces(kink, operands), own)

        given = dict(zip(self.nodes, extra or [None] * len(self.nodes), strict=True))
        return list(evaluate(self.results, self.known(x, inputs), given, visit)[1].values())

    def is_near(self, x: Array, probe: Array, inputs: list[Array]) -> Array:
        """Whether a kink is no further from `x` than about the distance to `probe`."""

        def distance(kink: Node, pieces: Array, _: None) -> Array:
            return pieces if kink.op == "norm" else pieces.max(0, keepdims=True) - pieces

        def is_reached(kink: Node, both: Array) -> Array:
            here, there = jnp.moveaxis(both, len(nest(kink.loop)) + 1, 1)
            if kink.op == "norm":
                return jnp.any(jnp.sum(here**2, 0) <= jnp.sum((there - here) ** 2, 0))
            reached = (here <= jnp.abs(there - here)) & (here < jnp.inf)
            varies = jnp.any(there != here, 0)
            return jnp.any((reached.sum(0) > 1) & varies)

        distances = jax.vmap(lambda x: self.collected(x, inputs, distance))(jnp.stack([x, probe]))
        return jnp.stack(list(map(is_reached, self.nodes, distances))).any()


@functools.lru_cache(CACHE_SIZE)
def _kinks(code: Code, place: int) -> Kinks:
    inputs, results = read(code.jaxpr, place)
    return Kinks(code, place, inputs, results, list(filter(is_kink, live(results))))


def kinks_in(program: Program) -> Kinks | None:
    """The kinks to look for after a failed solve of a program that was not lifted, if any.

    The user has not asked for this, so it neither raises nor leads to calls of external code.
    """
    if program.code.primitives.isdisjoint(_MAY_KINK) or program.code.primitives & _EXTERNAL:
        return None
    try:
        kinks = Kinks.of(program)
    except Exception:
        return None
    return kinks if kinks.nodes else None
