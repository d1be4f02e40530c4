"""One smooth problem on the way to a solution with pairs, and what its outcome says of them."""

from __future__ import annotations

import enum
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.sizes import Reference, reference_of
from jaxopt_degen.model import Point
from jaxopt_degen.problems.paired import PairedModel
from jaxopt_degen.solvers.run import Outcome, Task
from jaxopt_degen.trees import max_abs, record


class Kind(enum.IntEnum):
    RELAXED = 0
    """Each product is at most its room (Scholtes)."""
    BRANCH = 1
    """One side of each pair is held at 0."""
    SWITCHED = 2
    """A branch next to the last, on which the objective should fall."""
    PROBE = 3
    """One side of one pair is held, and no other pair is coupled."""


@record
class Stage:
    """
    Attributes:
        start: Its multipliers are NaN for a cold start.
        steps: The most that it may take.
    """

    kind: Array
    held: Array
    room: Array
    start: Point
    tol: Array
    steps: Array

    def task(self, whole: Task, taken: Array) -> Task:
        """Its own, after so many steps of the whole solve."""
        model = replace(model_of(whole), held=self.held, room=self.room)
        last = taken + jnp.minimum(self.steps, whole.max_iter - taken)
        return Task(model, self.start, self.tol, last)


def model_of(task: Task) -> PairedModel:
    assert isinstance(task.model, PairedModel)
    return task.model


def reference_for(model: PairedModel) -> Reference:
    """One for all stages. The room of a product says nothing of the sizes of its sides."""
    reference = reference_of(replace(model, room=jnp.full_like(model.room, jnp.inf)))[0]
    sides = model.of_pairs(reference.rows)[:2]
    sides = jnp.where((sides > 0) & (sides < jnp.inf), sides, 1.0)
    rows = jnp.append(sides, jnp.prod(sides, axis=0))
    return replace(reference, rows=reference.rows.at[model.places].set(rows))


def cold(model: PairedModel, x: Array) -> Point:
    return Point(x, jnp.full(model.row_count, jnp.nan, x.dtype))


@record
class Sides:
    """`u` and `v` at a point, in two rows. They are 0 where a pair is not coupled.

    Attributes:
        multipliers: Their own, with what the row of their product adds.
    """

    model: PairedModel
    point: Point
    values: Array
    multipliers: Array
    sizes: Array

    @staticmethod
    def at(model: PairedModel, point: Point, reference: Reference) -> Sides:
        sizes = model.of_pairs(reference.rows)[:2]
        y, values = model.of_pairs(point.y), -model.of_pairs(model.values(point.x)[1])[:2]
        values = jnp.where(model.coupled[None], values, 0.0)
        return Sides(model, point, values, y[:2] - y[2:] * values[::-1], sizes)

    @property
    def gaps(self) -> Array:
        """How far each pair is from complementary, in its sizes."""
        return jnp.abs(jnp.min(self.values / self.sizes, axis=0))

    @property
    def smaller(self) -> Array:
        """The side of each pair that is nearer to 0."""
        u, v = self.values / self.sizes
        return jnp.stack([u <= v, ~(u <= v)]) & self.model.coupled[None]

    def vanishing(self, stage: Stage) -> Array:
        """`smaller`, but where a product fills its room, the side that this stage cut the more.

        That is Tapia's indicator, which does not rest on a guess of the sizes.
        """
        y = self.model.of_pairs(stage.start.y)
        before = -self.model.of_pairs(self.model.values(stage.start.x)[1])[:2]
        fills = jnp.minimum(*(jnp.prod(each, axis=0) for each in (self.values, before)))
        known = (fills > stage.room / 2) & ~jnp.isnan(y[2])
        return replace(self, sizes=jnp.where(known[None], before, self.sizes)).smaller

    @property
    def worth(self) -> Array:
        """The most that the objective changes with the size of any side."""
        return max_abs(self.multipliers * self.sizes)

    def holding(self, held: Array) -> Point:
        """The point, with the multipliers that it has on this branch."""
        own = jnp.where(held, self.multipliers, jnp.maximum(self.multipliers, 0.0))
        own = jnp.pad(own.ravel(), (0, self.model.pairs))
        return Point(self.point.x, self.point.y.at[self.model.places].set(own))

    def gains(self, held: Array, outcome: Outcome) -> Array:
        """How fast the objective falls if a pair that is 0 on both sides holds the other side."""
        both = jnp.all(self.model.of_pairs(outcome.active)[:2], axis=0, keepdims=True)
        return jnp.max(jnp.where(held & both, -self.multipliers * self.sizes, 0.0), axis=0)
