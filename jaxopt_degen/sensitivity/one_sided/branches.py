"""The branch that a solution with pairs follows as its parameter moves.

Only a pair that is 0 on both sides has a choice. A solve a short step on makes the first guess,
which is feasible. The derivative on that branch may leave some pairs at 0 on both sides, and is
then feasible with their other sides held too. It is accepted once that changes nothing.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.problems.paired import PairedModel
from jaxopt_degen.sensitivity.one_sided.ralph_dempe import Slope
from jaxopt_degen.solvers.run import Outcome
from jaxopt_degen.trees import epsilon, max_abs, record

# Each change of branch lowers the objective, so none comes twice. A good guess needs two turns.
_MOST_TURNS = 8

# Two derivatives are the same if they differ by eps to this power, beside their speed.
_SAME_EXPONENT = 0.4


@record
class _Walk:
    held: Array
    slope: Slope
    turns: Array
    settled: Array


def over_branches(
    model: PairedModel,
    active: Array,
    ahead: Callable[[], Outcome],
    on_branch: Callable[[PairedModel], Slope],
) -> Slope:
    """The derivative of a solution with these `active` rows.

    Args:
        ahead: Solves the problem a short step along the direction.
        on_branch: The derivative of a smooth problem at that solution.
    """
    tightened = model.on_branch(active)
    biactive = jnp.all(tightened.held, axis=0)
    later = lax.cond(jnp.any(biactive), lambda: ahead().active, lambda: active)
    first = model.of_pairs(later)[0]
    guess = jnp.where(biactive[None], jnp.stack([first, ~first]), tightened.held)

    def turn(walk: _Walk) -> _Walk:
        slope = on_branch(replace(tightened, held=walk.held))
        stays = biactive & jnp.all(model.of_pairs(slope.tight)[:2], axis=0)
        change = max_abs(slope.d - walk.slope.d)
        same = (walk.turns > 0) & (change <= epsilon(slope.d) ** _SAME_EXPONENT * slope.speed)
        held = jnp.where(stays[None], walk.held[::-1], walk.held)
        return _Walk(held, slope, walk.turns + 1, same | ~jnp.any(stays) | ~slope.found)

    nothing = Slope(
        jnp.zeros_like(model.x0), jnp.zeros((), model.x0.dtype), active, jnp.bool_(False)
    )
    start = _Walk(guess, nothing, jnp.int32(0), jnp.bool_(False))
    end = lax.while_loop(lambda walk: ~walk.settled & (walk.turns < _MOST_TURNS), turn, start)
    return replace(end.slope, found=end.slope.found & end.settled)
