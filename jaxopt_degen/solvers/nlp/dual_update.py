"""How far the multipliers of an interior-point step go, once the line search has moved `x`."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.model import Evaluation
from jaxopt_degen.solvers.nlp.barrier_system import BarrierSystem
from jaxopt_degen.solvers.nlp.iterate import Iterate, best_dual_length
from jaxopt_degen.solvers.nlp.line_search import SearchResult, reset_slack
from jaxopt_degen.trees import max_abs

# How far slack * y may stray from mu: IPOPT's value.
_CENTRALITY = 1e10

# While x is held back, the multipliers change by at most this many times their size in a step.
_DUAL_GROWTH = 3.0

# The linearized equalities are inconsistent if the step leaves this share of the infeasibility.
_INCONSISTENT = 1e-3


def arrive(
    newton: BarrierSystem,
    found: SearchResult,
    at: Evaluation,
    dy: Array,
    mu: Array,
    longest_dual: Array,
) -> tuple[Iterate, Array]:
    """The multipliers and slacks that go with the point that the line search found."""
    iterate, paired = newton.state.iterate, newton.problem.paired
    slack = reset_slack(newton.problem, found.slack, at.rows, newton.state.restoration.on)
    allowed = jnp.maximum(found.length, _DUAL_GROWTH * iterate.dual_size / max_abs(dy))
    length = jnp.minimum(longest_dual, allowed)
    central = jnp.clip(iterate.y + length * dy, mu / slack / _CENTRALITY, mu / slack * _CENTRALITY)
    y = jnp.where(
        paired, jnp.where(newton.unit, jnp.maximum(iterate.y + dy, 0.0), central), iterate.y
    )
    y = y + _equalities_step(newton, found, at, y, jnp.where(paired, 0.0, dy))
    return Iterate(found.x, y, slack, at), jnp.minimum(found.length, length)


def _equalities_step(
    newton: BarrierSystem, found: SearchResult, at: Evaluation, y: Array, dy: Array
) -> Array:
    """The change of the equalities' multipliers, guarded against the two ways they blow up."""
    if not newton.problem.model.equalities:
        return found.length * dy
    searching = ~newton.unit & ~newton.state.restoration.on
    unmet = jnp.where(newton.problem.model.is_bound, 0.0, newton.delta * dy)

    def trimmed() -> Array:
        # Dependent rows linearize to inconsistent ones. Then dy has a part of size 1/delta in
        # the null space of J', which this solve finds. Only a moderate part is kept.
        null = jnp.where(newton.problem.paired, 0.0, newton.correction(-unmet).dy)
        return dy + null * jnp.maximum(0.0, 1 - newton.state.iterate.dual_size / max_abs(null))

    inconsistent = max_abs(unmet) > _INCONSISTENT * max_abs(newton.residuals)
    step = lax.cond(searching & inconsistent, trimmed, lambda: dy)
    shifted = searching & (newton.shift > 0)
    return step * lax.cond(shifted, lambda: best_dual_length(at, y, step), lambda: found.length)
