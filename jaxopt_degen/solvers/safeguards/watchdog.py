"""When to trust the unit steps of a local method.

Near a solution the stabilized step needs no line search, and one would only hold it back. So once
a solver is within a gate, unit steps are taken for as long as they keep reducing the distance. If
they stop doing so the solver returns to the point where they began, and the gate is lowered.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.solvers.safeguards.stall import Stall
from jaxopt_degen.trees import record, select

# A step gains if it brings the distance down by this factor. It is not a superlinear rate, since a
# singular Hessian allows none and a line search would do no better.
_GAIN = 0.5

# When the active rows change, the multipliers jump and the distance rises before it falls. It may
# rise to this multiple of what it was on entry. A failure lowers the gate by as much.
_LEEWAY = 10.0


@record
class Watchdog:
    """
    Attributes:
        on: Whether the unit steps go on.
        gate: The distance to a solution below which they may begin.
        entry: The distance at which they began.
        least: The least distance since then.
    """

    on: Array
    gate: Array
    entry: Array
    least: Array
    misses: Array

    @staticmethod
    def start(on: Array, gate: Array | float, distance: Array) -> Watchdog:
        return Watchdog(on, jnp.full_like(distance, gate), distance, distance, jnp.int32(0))

    def after(self, unit: Array, before: Array, now: Array, grace: int) -> Watchdog:
        """The state after a step that changed the distance from `before` to `now`.

        The step has to be undone if it was `unit` and the result is not `on`.

        Args:
            grace: How many unit steps in a row may fail to gain.
        """
        entry, least = select(self.on, (self.entry, self.least), (before, before))
        misses = Stall(least, jnp.where(self.on, self.misses, 0)).after(now, gain=_GAIN).idle
        on = unit & (misses <= grace) & (now < _LEEWAY * entry)
        gate = jnp.where(unit & ~on, jnp.minimum(self.gate, entry) / _LEEWAY, self.gate)
        return Watchdog(on, gate, entry, jnp.minimum(least, now), misses)
