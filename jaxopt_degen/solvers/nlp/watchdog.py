"""When to trust the unit steps of a local method.

Near a solution the stabilized step needs no line search, and one would only hold it back. So once
the distance estimate is under a gate, unit steps are taken for as long as they keep reducing it.
If they stop doing so the solver returns to the point where they began, and lowers the gate.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.solvers.nlp.iterate import Iterate
from jaxopt_degen.trees import record, select

# In scaled units. From here the step converges on most problems, and a failure costs little.
_FIRST_GATE = 0.1
_GATE_DECAY = 0.1

# A step gains if it brings the least distance so far down by this factor. It is not a superlinear
# rate, since a singular Hessian allows none and a line search would do no better.
_GAIN = 0.5

# When the active rows change, the multipliers jump and the distance rises before it falls. So this
# many steps in a row may fail to gain, if they stay within a factor of where the endgame began.
_GRACE = 4
_LEEWAY = 10.0


@record
class Watchdog:
    """
    Attributes:
        on: Whether the last step was a unit step that was kept.
        anchor: The point to return to.
        entry: The distance at which the unit steps began.
        least: The least distance since then.
        misses: Steps in a row that did not gain.
    """

    on: Array
    gate: Array
    anchor: Iterate
    entry: Array
    least: Array
    misses: Array

    @staticmethod
    def start(anchor: Iterate, distance: Array, on: Array) -> Watchdog:
        gate = jnp.full_like(distance, _FIRST_GATE)
        return Watchdog(on, gate, anchor, distance, distance, jnp.int32(0))

    def wanted(self, distance: Array) -> Array:
        """Whether the next step should be a unit step."""
        return self.on | (distance < self.gate)

    def after(self, unit: Array, left: Iterate, before: Array, now: Array) -> Watchdog:
        """The state after a step from `left`, which changed the distance from `before` to `now`.

        The step has to be undone if it was `unit` and the result is not `on`.
        """
        anchor = select(unit & ~self.on, left, self.anchor)
        entry, least = select(self.on, (self.entry, self.least), (before, before))
        gained = now < _GAIN * least
        misses = jnp.where(gained, 0, jnp.where(self.on, self.misses, 0) + 1)
        on = unit & (misses <= _GRACE) & (now < _LEEWAY * entry)
        gate = jnp.where(unit & ~on, _GATE_DECAY * jnp.minimum(self.gate, entry), self.gate)
        return Watchdog(on, gate, anchor, entry, jnp.minimum(least, now), misses)
