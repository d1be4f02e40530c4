"""The model of a problem with pairs `0 <= u ⟂ v >= 0`.

Its last inequalities are `-u`, `-v` and `u v - room`. Data say which of these count, so that one
compiled solver takes the problem itself, its relaxations, and the smooth problem of any branch.
"""

import dataclasses
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.model import INFINITY, Model
from jaxopt_degen.problems.minimization import NLPModel
from jaxopt_degen.trees import record


@record
class PairedModel(NLPModel):
    """A program whose last results are `u` and `v`.

    Attributes:
        coupled: Which pairs are complementary. Any other is just two inequalities.
        held: Which entries of `u`, and of `v`, are held at 0 as equalities.
        room: The largest that each product may be. If infinite, its row is absent.
    """

    coupled: Array = dataclasses.field(kw_only=True)
    held: Array = dataclasses.field(kw_only=True)
    room: Any = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, model: Model, coupled: Any) -> Self:
        """The model with pairs, from one that counts only the rows before them."""
        fields: dict[str, Any] = dict(vars(model))
        fields["inequalities"] += 3 * coupled.size
        fields["held"] = np.zeros((2, coupled.size), bool)
        return cls(**fields, coupled=coupled, room=np.zeros(coupled.size, model.x0.dtype))

    @property
    def pairs(self) -> int:
        return self.coupled.size

    @property
    def places(self) -> slice:
        """Where the pairs' rows are among all rows."""
        return slice(self.constraints - 3 * self.pairs, self.constraints)

    def of_pairs(self, rows: Array) -> Array:
        """The entries of a vector over the rows that belong to `u`, `v` and their product."""
        return rows[self.places].reshape(3, self.pairs)

    def constraint_values(self, x: Array) -> Array:
        others, u, v = jnp.split(
            super().constraint_values(x), [self.places.start, self.places.start + self.pairs]
        )
        present = self.coupled & (self.room < jnp.inf)
        products = jnp.where(present, u * v - self.room, -2 * INFINITY)
        return jnp.concatenate([others, -u, -v, products])

    @property
    def is_equality(self) -> Array:
        start = self.places.start
        held = jnp.pad(self.held.ravel(), (start, self.row_count - start - 2 * self.pairs))
        return super().is_equality | held

    def on_branch(self, active: Array) -> Self:
        held = self.of_pairs(active)[:2] & self.coupled[None]
        return replace(self, held=held, room=jnp.full_like(self.room, jnp.inf))
