"""The one test for a stall: how many steps in a row have brought no gain."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.trees import record

# A step gains if it brings a measure down by this factor, which linear convergence does.
GAIN = 0.9


@record
class Stall:
    """
    Attributes:
        measures: Each of one or several measures of progress, at its last gain.
        idle: Steps since any of them gained.
    """

    measures: Array
    idle: Array

    @staticmethod
    def start(measures: Array) -> Stall:
        return Stall(measures, jnp.int32(0))

    def after(
        self, measures: Array, excused: Array | bool = False, gain: Array | float = GAIN
    ) -> Stall:
        """The count after a step. One that is `excused` made progress of some other kind."""
        gains = (measures < gain * self.measures) | excused
        idle = jnp.where(jnp.any(gains), 0, self.idle + 1)
        return Stall(jnp.where(gains, measures, self.measures), idle)
