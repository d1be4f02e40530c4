"""The way between the user's pytrees and a model's flat vectors."""

import dataclasses
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.model import Model, Point
from jaxopt_degen.problems.held import Held
from jaxopt_degen.problems.inputs import as_arrays
from jaxopt_degen.solution import Multipliers
from jaxopt_degen.trees import PyTree, record, static


def ravel(tree: PyTree, dtype: Any) -> Array:
    """All leaves in one vector."""
    leaves = [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)


@dataclasses.dataclass(frozen=True)
class Packing:
    """The structure and the shapes of a pytree of arrays."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(map(np.shape, leaves)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unpack(self, vector: Array) -> PyTree:
        """The pytree with these entries."""
        edges = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        leaves = [vector[a:b].reshape(s) for (a, b), s in zip(edges, self.shapes, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def pack(self, tree: PyTree, dtype: Any, name: str) -> Array:
        """The entries of a pytree that the user gave, and that should have this form."""
        tree = as_arrays(tree, name)
        if tree is None or self.size == Packing.of(tree).size == 0:
            return jnp.zeros(self.size, dtype)
        # Lists of numbers have been made arrays, so they are in the form that is wanted too.
        own = jax.eval_shape(lambda: as_arrays(self.unpack(jnp.zeros(self.size)), name))
        given, wanted = Packing.of(tree), Packing.of(own)
        if given.size != wanted.size or (
            len(given.shapes) > 1 and len(wanted.shapes) > 1 and given != wanted
        ):
            raise ValueError(
                f"{name} has shapes {given} where this problem has {wanted}. Take it from a "
                "problem of the same shapes."
            )
        return ravel(tree, dtype)

    def __str__(self) -> str:
        return str(jax.tree.unflatten(self.structure, self.shapes))


@record
class Layout:
    """The forms of the user's `x`, `eq`, `ineq` and `pairs`, and what else `x` holds."""

    x: Packing = static()
    eq: Packing = static()
    ineq: Packing = static()
    held: Held | None = None
    pairs: Packing | None = static(default=None)

    def unpack(self, x: Array) -> PyTree:
        """A model's `x` as a compiled solve returns it."""
        unknowns = self.x.unpack(x)
        return unknowns if self.held is None else self.held.around(unknowns)

    def multipliers(self, model: Model, y: Array) -> Multipliers:
        """A model's multipliers as the user sees them."""
        n, m = self.x.size, model.constraints
        lower = jnp.zeros(n, y.dtype) if model.lb is None else y[m : m + n]
        upper = jnp.zeros(n, y.dtype) if model.ub is None else y[-n:]
        # A fixed unknown has one multiplier of either sign.
        pushes_down = model.fixed & (lower < 0)
        lower, upper = jnp.where(pushes_down, 0.0, lower), jnp.where(pushes_down, -lower, upper)
        last = model.equalities + self.ineq.size
        return Multipliers(
            eq=self.eq.unpack(y[: model.equalities]),
            ineq=self.ineq.unpack(y[model.equalities : last]),
            lower=self.x.unpack(lower),
            upper=self.x.unpack(upper),
            pairs=None if self.pairs is None else self.pairs.unpack(y[last:m]),
        )

    def point(self, model: Model, x: PyTree, multipliers: Multipliers) -> Point:
        """A warm start as the model sees it."""
        dtype = model.x0.dtype
        flat_x = self.x.pack(x, dtype, "warm_start's x")
        lower = self.x.pack(multipliers.lower, dtype, "warm_start's multipliers.lower")
        upper = self.x.pack(multipliers.upper, dtype, "warm_start's multipliers.upper")
        blocks = [
            self.eq.pack(multipliers.eq, dtype, "warm_start's multipliers.eq"),
            self.ineq.pack(multipliers.ineq, dtype, "warm_start's multipliers.ineq"),
        ]
        if self.pairs is not None:
            sides = self.pairs.pack(multipliers.pairs, dtype, "warm_start's multipliers.pairs")
            blocks += [sides, jnp.zeros(sides.size // 2, dtype)]
        if model.lb is not None:
            blocks.append(jnp.where(model.fixed, lower - upper, lower))
        if model.ub is not None:
            blocks.append(jnp.where(model.fixed, 0.0, upper))
        return Point(flat_x, jnp.concatenate(blocks))
