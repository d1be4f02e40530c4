"""Conversions between the user's pytrees and a model's flat vectors."""

import dataclasses
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.lifting.detection import Kinks
from jaxopt_degen.lifting.lifted import Lifting
from jaxopt_degen.model import Model, Point
from jaxopt_degen.problems.held import Held
from jaxopt_degen.problems.inputs import as_arrays
from jaxopt_degen.solution import Multipliers
from jaxopt_degen.status import Status
from jaxopt_degen.trees import PyTree, irregular, magnitude, record, static

# A kink is near if moving each unknown by this share of its size could reach it.
_NEAR = 0.1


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
    """The forms of the user's `x`, `eq`, `ineq` and `pairs`, and what else `x` holds.

    Attributes:
        lifting: If the model is lifted, how. The user sees none of the unknowns and rows it adds.
        kinks: If it is not lifted, the kinks that `nonsmooth=True` would lift.
    """

    x: Packing = static()
    eq: Packing = static()
    ineq: Packing = static()
    held: Held | None = None
    pairs: Packing | None = static(default=None)
    lifting: Lifting | None = static(default=None)
    kinks: Kinks | None = static(default=None)

    def unpack(self, x: Array) -> PyTree:
        """A model's `x` as a compiled solve returns it."""
        unknowns = self.x.unpack(x)
        return unknowns if self.held is None else self.held.around(unknowns)

    def rows(self, model: Model) -> list[slice]:
        """Where the user's `eq`, `ineq`, `u`, `v`, `lb` and `ub` are among a model's rows."""
        own = 0 if self.pairs is None else self.pairs.size // 2
        pairs = own + (0 if self.lifting is None else self.lifting.pairs)
        m, u = model.constraints, model.constraints - 3 * pairs
        lower, upper = (0 if bound is None else self.x.size for bound in (model.lb, model.ub))
        starts = 0, model.equalities, u, u + pairs, m, m + (model.x0.size if lower else 0)
        sizes = self.eq.size, self.ineq.size, own, own, lower, upper
        return [slice(start, start + size) for start, size in zip(starts, sizes, strict=True)]

    def multipliers(self, model: Model, y: Array) -> Multipliers:
        """A model's multipliers as the user sees them."""
        n = self.x.size
        eq, ineq, u, v, *bounds = (y[place] for place in self.rows(model))
        lower, upper = (block if block.size else jnp.zeros(n, y.dtype) for block in bounds)
        # A fixed unknown has one multiplier of either sign.
        pushes_down = model.fixed[:n] & (lower < 0)
        lower, upper = jnp.where(pushes_down, 0.0, lower), jnp.where(pushes_down, -lower, upper)
        return Multipliers(
            eq=self.eq.unpack(eq),
            ineq=self.ineq.unpack(ineq),
            lower=self.x.unpack(lower),
            upper=self.x.unpack(upper),
            pairs=None if self.pairs is None else self.pairs.unpack(jnp.append(u, v)),
        )

    def point(self, model: Model, x: PyTree, multipliers: Multipliers) -> Point:
        """A warm start as the model sees it. Hidden rows get multipliers of 0."""
        dtype, fixed = model.x0.dtype, model.fixed[: self.x.size]
        flat_x = self.x.pack(x, dtype, "warm_start's x")
        lower = self.x.pack(multipliers.lower, dtype, "warm_start's multipliers.lower")
        upper = self.x.pack(multipliers.upper, dtype, "warm_start's multipliers.upper")
        sides = jnp.zeros(0, dtype)
        if self.pairs is not None:
            sides = self.pairs.pack(multipliers.pairs, dtype, "warm_start's multipliers.pairs")
        given = [
            self.eq.pack(multipliers.eq, dtype, "warm_start's multipliers.eq"),
            self.ineq.pack(multipliers.ineq, dtype, "warm_start's multipliers.ineq"),
            *sides.reshape(2, sides.size // 2),
            jnp.where(fixed, lower - upper, lower),
            jnp.where(fixed, 0.0, upper),
        ]
        blocks, end = [], 0
        for place, block in zip(self.rows(model), given, strict=True):
            if place.stop > place.start:
                blocks += [np.zeros(place.start - end, dtype), block]
                end = place.stop
        blocks.append(np.zeros(model.row_count - end, dtype))
        if self.lifting is not None:
            hidden = self.lifting.start(flat_x, self.lifting.kinks.inputs_of(model), model.x0)
            flat_x = jnp.append(flat_x, hidden)
        return Point(flat_x, jnp.concatenate([block for block in blocks if block.size] or blocks))

    def value(self, model: Model, x: Array, value: Array) -> Array:
        """The user's objective at a model's `x`, with the derivative of the model's `value`."""
        if self.lifting is None:
            return value
        inputs = self.lifting.kinks.inputs_of(model)
        own = self.lifting.objective(*lax.stop_gradient((x[: self.x.size], inputs)))
        return own + jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0.0)

    def stopped_at_kink(self, model: Model, x: Array, size: Array, status: Array) -> Array | None:
        """Whether a solve failed near a kink that was not lifted, or None if none is known."""
        if self.kinks is None:
            return None
        stuck = (status == Status.STALLED) | (status == Status.MAX_ITER)
        # At the very tip of a norm its derivative is NaN.
        reach = jnp.where(stuck, _NEAR * jnp.maximum(magnitude(size), jnp.abs(x)), 0.0)
        # The functions need to be defined only within the bounds.
        step = irregular(x) * reach
        probe = model.clip(jnp.where(model.clip(x + step) == x + step, x + step, x - step))
        try:
            near = self.kinks.is_near(*lax.stop_gradient((x, probe, self.kinks.inputs_of(model))))
        except Exception:  # As for a primitive with no batching rule. This is only advice.
            return None
        return near & (stuck | (status == Status.NONFINITE))
