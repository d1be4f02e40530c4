"""Step lengths in closed form: along a direction, every product is a quadratic."""

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.solvers.monotone.frame import Frame, Iterate
from jaxopt_degen.trees import epsilon

# A step stops this many roundoffs short of the boundary, so that no pair is rounded onto it.
_ROUNDOFFS = 8.0

# Asking for more centrality than this only shortens steps.
_MOST_CENTRALITY = 0.05


def to_boundary(frame: Frame, iterate: Iterate, direction: Iterate) -> Array:
    """The longest step, of at most 1, that keeps the slacks and their multipliers positive."""
    rate = jnp.minimum(
        direction.slack / jnp.where(frame.paired, iterate.slack, 1.0),
        direction.y / jnp.where(frame.paired, iterate.y, 1.0),
    )
    margin = 1 + _ROUNDOFFS * epsilon(rate)
    return 1 / jnp.maximum(1.0, -margin * frame.least(rate))


def next_gamma(frame: Frame, iterate: Iterate, least: float, kept: float) -> Array:
    """The gamma of an accelerated step, which keeps a share of the centrality above the least.

    As in a fast step, giving some up leaves room to move. Here it is also regained.
    """
    mu = frame.gap(iterate)
    centrality = frame.least(iterate.products) / jnp.where(mu > 0, mu, 1.0)
    centrality = jnp.minimum(centrality, _MOST_CENTRALITY)
    return jnp.minimum(least + kept * (centrality - least), centrality)


def within_neighbourhood(
    frame: Frame,
    iterate: Iterate,
    direction: Iterate,
    gamma: Array,
    floor: Array,
    share: Array | float = 1.0,
) -> tuple[Array, Array]:
    """Wright's alpha-hat (7), and the length up to it at which mu is least (6).

    Every product stays at least `gamma * mu(alpha)`, and `mu(alpha)` at least
    `floor * (1 - share * alpha) * mu`.
    """
    # In units of mu, so that squares do not underflow.
    mu = frame.gap(iterate)
    unit = jnp.where(mu > 0, mu, 1.0)
    constant = iterate.products / unit
    linear = (iterate.slack * direction.y + iterate.y * direction.slack) / unit
    quadratic = direction.products / unit
    slope, curvature = frame.mean(linear), frame.mean(quadratic)

    feasibility = _first_root(1 - floor, slope + floor * share, curvature)  # (7a)
    centrality = _first_root(
        constant - gamma, linear - gamma * slope, quadratic - gamma * curvature
    )  # (7b)
    longest = jnp.minimum(frame.least(centrality), jnp.where(mu > 0, feasibility, 1.0))
    longest = jnp.minimum(longest, to_boundary(frame, iterate, direction))
    vertex = -slope / (2 * jnp.where(curvature > 0, curvature, 1.0))
    return longest, jnp.where(curvature > 0, jnp.clip(vertex, 0.0, longest), longest)


def _first_root(constant: Array, linear: Array, quadratic: Array) -> Array:
    """Where a quadratic that starts nonnegative first turns negative, or infinity."""
    constant = jnp.maximum(constant, 0.0)
    discriminant = linear * linear - 4 * constant * quadratic
    # Each root in the form that does not cancel.
    total = jnp.abs(linear) + jnp.sqrt(jnp.maximum(discriminant, 0.0))
    falls, bends = (linear < 0) & (discriminant >= 0), (linear >= 0) & (quadratic < 0)
    numerator = jnp.where(falls, 2 * constant, total)
    denominator = jnp.where(falls, total, jnp.where(bends, -2 * quadratic, 1.0))
    return jnp.where(falls | bends, numerator / denominator, jnp.inf)
