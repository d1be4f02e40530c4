"""Goldfarb and Idnani's iteration, in a form in which every pivot does the same operations.

`x` is always the minimum on the held rows. A violated row enters: its multiplier grows until the
row holds, and a held row whose multiplier reaches 0 on the way leaves. Before any such row, those
that are expected to be active enter whatever the signs, and any with a negative multiplier leave.
"""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.kkt.precision import FEW_ROUNDOFFS
from jaxopt_degen.solvers.dual.program import NEGLIGIBLE_EXPONENT, Program, entry
from jaxopt_degen.solvers.dual.working_set import NONE, Exchange, WorkingSet
from jaxopt_degen.trees import epsilon, max_abs, norm, record


@record
class Pivots:
    """
    Attributes:
        offsets: The program's, but huge for a row that is expected to be active and has yet to
            enter, and minus infinity for one that is held or depends on those.
        entering, gained: The row that is on its way in, if any, and its multiplier so far.
        forced: Whether that row enters whatever the signs.
        releasing: Whether a negative multiplier has to go first.
    """

    x: Array
    working: WorkingSet
    offsets: Array
    entering: Array
    gained: Array
    forced: Array
    releasing: Array

    @staticmethod
    def start(program: Program, x: Array, working: WorkingSet, expected: Array) -> Pivots:
        # The equalities go first, since one that is passed over is never looked at again.
        urgency = jnp.where(program.model.is_equality, jnp.inf, jnp.finfo(x.dtype).max)
        offsets = jnp.where(expected & (program.scales > 0), urgency, program.offsets)
        no = jnp.bool_(False)
        return Pivots(x, working, offsets, jnp.int32(NONE), jnp.zeros((), x.dtype), no, no)

    @property
    def pending(self) -> Array:
        return (self.entering != NONE) | self.releasing


def priced(program: Program, state: Pivots, signs_in_doubt: Array | bool) -> Pivots:
    """The state with its next move chosen, unless a row is on its way in."""
    roundoff, y = FEW_ROUNDOFFS * epsilon(state.x), state.working.y

    def choice() -> tuple[Array, Array, Array]:
        excess = program.scales * program.jacobian.times(state.x) + state.offsets
        worst, place = _largest(excess)
        sizes = (
            max_abs(state.x * (1 / program.units)),
            max_abs(program.model.vector * program.units),
        )
        forced = worst >= jnp.finfo(worst.dtype).max
        releasing = lax.cond(
            signs_in_doubt & ~forced,
            lambda: jnp.any(state.working.signed & (y < -roundoff * max_abs(y))),
            lambda: jnp.bool_(False),
        )
        enters = (worst > roundoff * jnp.maximum(*sizes)) & ~releasing
        return jnp.where(enters, place, NONE), forced, releasing

    kept = state.entering, state.forced, state.releasing
    entering, forced, releasing = lax.cond(state.entering == NONE, choice, lambda: kept)
    return replace(state, entering=entering, forced=forced, releasing=releasing)


def pivot(program: Program, state: Pivots) -> Pivots:
    """Add the entering row, drop a held one, or pass over a row that can do neither."""
    working, enters = state.working, ~state.releasing
    free, negligible = working.free, epsilon(state.x) ** NEGLIGIBLE_EXPONENT

    gradient, limit = program.row(state.entering)
    image = working.basis.times(gradient)
    weights = jnp.where(free, image, 0.0)
    direction, square = working.basis.transpose_times(weights), jnp.sum(weights * weights)
    independent = jnp.sqrt(square) > program.least_angle * norm(gradient * program.spread)

    # The full step makes the row hold. The partial one takes a held row's multiplier to 0.
    full = jnp.where(independent, (jnp.sum(gradient * state.x) - limit) / square, jnp.inf)
    blocks = working.signed & (image > jnp.where(state.forced, jnp.inf, negligible))
    urgency = lax.cond(
        enters,
        lambda: jnp.where(blocks, -working.y / image, -jnp.inf),
        lambda: jnp.where(working.signed, -working.y, -jnp.inf),
    )
    most_urgent, leaving = _largest(urgency)
    partial = jnp.maximum(-most_urgent, 0.0)
    adds = enters & independent & (full <= partial)
    drops = ~adds & (partial < jnp.inf)
    length = jnp.where(enters & (adds | drops), jnp.minimum(full, partial), 0.0)
    x = state.x - jnp.where(independent, length, 0.0) * direction
    y = working.y - length * (image - weights)

    place = jnp.where(drops, leaving, _first(free))
    slot, vector = _numbers(free) == place, entry(working.basis.entries, place)

    def dropped() -> tuple[Exchange, Array, Array]:
        change, products = working.dropping(place, vector, program.curvature(vector))
        # A multiplier that is not yet 0 goes there, and `x` to the minimum without its row.
        left = entry(y, place) / entry(products, place)
        return change, x + left * vector, y - left * products

    added = working.adding(place, image, direction, square, adds), x, y
    change, x, y = lax.cond(drops, dropped, lambda: added)
    changed, signed = slot & (adds | drops), entry(program.offsets, state.entering) > -jnp.inf
    following = WorkingSet(
        working.exchanged(change, vector),
        jnp.where(changed, jnp.where(adds, state.entering, NONE), working.rows),
        jnp.where(changed, jnp.where(adds, state.gained + length, 0.0), y),
        jnp.where(changed, adds & signed, working.signed),
    )
    # A row that was expected and depends on others may yet be violated, and so stays open.
    row = jnp.where(drops, entry(working.rows, place), state.entering)
    offset = jnp.where(drops | (state.forced & ~adds), entry(program.offsets, row), -jnp.inf)
    return Pivots(
        x=x,
        working=following,
        offsets=jnp.where(_numbers(state.offsets) == row, offset, state.offsets),
        entering=jnp.where(drops, state.entering, NONE),
        gained=jnp.where(drops, state.gained + length, 0.0),
        forced=jnp.bool_(False),
        releasing=jnp.bool_(False),
    )


def multipliers(program: Program, working: WorkingSet) -> Array:
    """Those of all rows, in the user's units."""
    y = jnp.zeros_like(program.scales).at[working.rows]
    return program.scales * y.add(working.y, mode="drop", wrap_negative_indices=False)


def corrected(program: Program, state: Pivots) -> Pivots:
    """Newton's step to the minimum on the held rows, which takes out the roundoff of the pivots.

    With a shift, it is a step of the proximal point method.
    """
    working, free = state.working, state.working.free
    force = program.model.operator(state.x)
    force += program.jacobian.transpose_times(multipliers(program, working))
    rows = (
        jnp.append(program.rows(state.x), 0)
        .at[working.rows]
        .get(mode="clip", wrap_negative_indices=False)
    )
    dx = -working.basis.transpose_times(jnp.where(free, working.basis.times(force), rows))
    dy = -working.basis.times(force + program.curvature(dx))
    return replace(state, x=state.x + dx, working=replace(working, y=working.y + ~free * dy))


def _numbers(like: Array) -> Array:
    return jnp.arange(like.size, dtype=jnp.int32)


def _first(mask: Array) -> Array:
    """The place of the first true entry, or of the last entry if there is none."""
    countdown = np.arange(mask.size - 1, -1, -1, dtype=np.int32)  # A reversed one is slow to read.
    return mask.size - 1 - jnp.max(jnp.where(mask, countdown, 0))


def _largest(values: Array) -> tuple[Array, Array]:
    """The largest entry, and its first place."""
    largest = jnp.max(values)
    return largest, _first(values == largest)
