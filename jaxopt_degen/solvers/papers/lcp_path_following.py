"""Wright, *A path-following interior-point algorithm for linear and quadratic problems*.

The paper's pairs `(x_i, y_i)` are a slack and its multiplier here, and mu is the mean of their
products. `Linearization.direction` solves the Newton equations (5), or (64) with free unknowns.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.model import Point
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.monotone.direction import Linearization
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, PhaseProblem
from jaxopt_degen.solvers.monotone.state import Move
from jaxopt_degen.solvers.monotone.step_length import to_boundary
from jaxopt_degen.trees import max_abs, record, traced_once

# The paper's constants, within its ranges: a wide neighbourhood, which widens as slowly as the
# theory allows, and a fast step only where it does at least as well as a full safe step would.
GAMMA_MIN = 1e-5
GAMMA_MAX = 1e-2
GAMMA_BAR = 0.49
RHO = 0.2
SIGMA = 0.2


@record
class Neighbourhood:
    """
    Attributes:
        gamma: No product is below this share of their mean, mu (8).
        beta: `infeasibility` is at most this multiple of mu (9).
        allowance: Gamma-bar to the power t: how far the next fast step may go beyond the last.
        infeasibility: The norm that the residual would have without roundoff: nu times the first.
    """

    gamma: Array
    beta: Array
    allowance: Array
    infeasibility: Array


def step(newton: Linearization, old: Neighbourhood) -> Move:
    """The fast step if it cuts mu by rho, and the safe step otherwise."""
    fast, gap = fast_step(newton, old), newton.problem.gap
    accepted = gap(newton.iterate.moved(fast.direction, fast.length)) <= RHO * gap(newton.iterate)
    return lax.cond(accepted, lambda: fast, lambda: safe_step(newton, old))


def fast_step(newton: Linearization, old: Neighbourhood) -> Move:
    new = replace(
        old,
        gamma=GAMMA_MIN + old.allowance * (GAMMA_MAX - GAMMA_MIN),
        beta=old.beta / (1 - old.allowance),
        allowance=GAMMA_BAR * old.allowance,
    )
    return _step_with(newton, new, sigma=0.0, beta=old.allowance, kind=StepKind.FAST)


def safe_step(newton: Linearization, old: Neighbourhood) -> Move:
    return _step_with(newton, old, sigma=SIGMA, beta=0.0, kind=StepKind.SAFE)


def _step_with(
    newton: Linearization, new: Neighbourhood, sigma: float, beta: Array | float, kind: StepKind
) -> Move:
    """The step for the parameters `sigma`, `beta` and `new.gamma`."""
    problem, iterate = newton.problem, newton.iterate
    mu = problem.gap(iterate)
    direction = newton.direction(sigma * mu - iterate.products, jnp.zeros_like(mu))  # (5)
    floor = jnp.where(new.infeasibility > 0, 1 - beta, jnp.zeros_like(mu))
    _, length = within_neighbourhood(problem, iterate, direction, new.gamma, floor)  # (6, 7)
    new = replace(new, infeasibility=(1 - length) * new.infeasibility)
    return Move(direction, length, jnp.int32(kind), new)


@traced_once
def within_neighbourhood(
    problem: PhaseProblem,
    iterate: Iterate,
    direction: Iterate,
    gamma: Array,
    floor: Array,
    share: Array | float = 1.0,
) -> tuple[Array, Array]:
    """alpha-hat (7), and the length up to it at which mu is least (6).

    Every product stays at least `gamma * mu(alpha)`, and `mu(alpha)` at least
    `floor * (1 - share * alpha) * mu`.
    """
    # In units of mu, so that squares do not underflow.
    mu = problem.gap(iterate)
    unit = jnp.where(mu > 0, mu, 1.0)
    constant = iterate.products / unit
    linear = (iterate.slack * direction.y + iterate.y * direction.slack) / unit
    quadratic = direction.products / unit
    slope, curvature = problem.mean(linear), problem.mean(quadratic)

    feasibility = _first_root(1 - floor, slope + floor * share, curvature)  # (7a)
    centrality = _first_root(
        constant - gamma, linear - gamma * slope, quadratic - gamma * curvature
    )  # (7b)
    longest = jnp.minimum(problem.least(centrality), jnp.where(mu > 0, feasibility, 1.0))
    longest = jnp.minimum(longest, to_boundary(problem, iterate, direction))
    vertex = -slope / (2 * jnp.where(curvature > 0, curvature, 1.0))
    return longest, jnp.where(curvature > 0, jnp.clip(vertex, 0.0, longest), longest)


@traced_once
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


def start(problem: PhaseProblem, rows: Array, bound: float | None) -> Iterate:
    """(14) with the sizes (18), in the user's units. Without a bound, the data suggest one."""
    model = problem.model
    origin = model.clip(model.x0)
    offset = max_abs(model.operator(origin))
    limits = max_abs(jnp.where(problem.present, rows, 0.0))
    size = jnp.maximum(limits, jnp.maximum(1.0, offset) if bound is None else bound)
    lb, ub = model.box
    x = jnp.where(jnp.isfinite(lb), lb + size, jnp.where(jnp.isfinite(ub), ub - size, origin))
    x = jnp.where(jnp.isfinite(ub - lb), (lb + ub) / 2, x)
    pull = max_abs(model.operator(x) - model.operator(origin))
    force = jnp.maximum(size, jnp.maximum(offset, pull))
    point = problem.scaled.from_user(Point(x, jnp.where(problem.paired, force, 0.0)))
    return Iterate(point.x, point.y, jnp.where(problem.paired, size * problem.scaling.rows, 0.0))
