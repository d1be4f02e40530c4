"""Ralph and Wright, *Superlinear convergence of an interior-point method for monotone variational
inequalities*.

The paper's pairs `(y_i, lambda_i)` are a slack and its multiplier here, and mu is the mean of their
products. `Linearization.direction` solves the Newton equations (12).
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.monotone.direction import Linearization
from jaxopt_degen.solvers.monotone.line_search import Trial, backtrack
from jaxopt_degen.solvers.monotone.state import Move
from jaxopt_degen.trees import record

# The paper's constants, within its ranges (14). The order of convergence is 1 + TAU.
GAMMA_MIN = 1e-4
GAMMA_MAX = 1e-2
GAMMA_BAR = 0.49
TAU = 0.9
CHI = 0.8
KAPPA = 0.1
SIGMA = 0.1
RHO = 0.2

# The first beta is this multiple of the least that (14) allows, so that curvature in the functions
# has room before it shortens a step.
BETA_MARGIN = 10.0

# Backtracking gives up below this length. A Newton step where the operator is flat is about as long
# as the inverse of the regularization, and a little more than that is needed to undo it.
_SHORTEST = 1e-18

# mu(alpha) is close to (1 - alpha) mu, so no fast step this short is accepted.
USEFUL_LENGTH = 0.1


@record
class Neighbourhood:
    """
    Attributes:
        gamma: No product is below this share of their mean, mu (13).
        beta: Neither residual's norm exceeds this multiple of mu.
        allowance: Gamma-bar to the power t: how far the last fast step went beyond the one before.
    """

    gamma: Array
    beta: Array
    allowance: Array


def step(newton: Linearization, old: Neighbourhood) -> Move:
    """The fast step if it cuts mu by rho, and the safe step otherwise."""
    fast, accepted = fast_step(newton, old)
    return lax.cond(accepted, lambda: fast, lambda: safe_step(newton, old))


def fast_step(newton: Linearization, old: Neighbourhood) -> tuple[Move, Array]:
    """The step towards mu = 0, and whether it is accepted."""
    mu = newton.problem.gap(newton.iterate)
    direction = newton.direction(-newton.iterate.products, jnp.zeros_like(mu))  # (12)
    allowance = GAMMA_BAR * old.allowance
    gamma = GAMMA_MIN + allowance * (GAMMA_MAX - GAMMA_MIN)
    new = replace(old, gamma=gamma, beta=(1 + allowance) * old.beta, allowance=allowance)
    first = 1 - mu**TAU / old.allowance  # (18)
    trial = backtrack(
        newton, direction, lambda t: is_inside(t, new), first, CHI, USEFUL_LENGTH
    )  # (19)
    move = Move(direction, trial.length, jnp.int32(StepKind.FAST), new, trial.end)
    return move, is_fast(newton, trial)


def safe_step(newton: Linearization, old: Neighbourhood) -> Move:
    mu = newton.problem.gap(newton.iterate)
    direction = newton.direction(SIGMA * mu - newton.iterate.products, jnp.zeros_like(mu))  # (12)
    trial = backtrack(
        newton, direction, lambda t: is_safe(t, mu, old), jnp.ones_like(mu), CHI, _SHORTEST
    )
    return Move(direction, trial.length, jnp.int32(StepKind.SAFE), old, trial.end)


def is_inside(trial: Trial, neighbourhood: Neighbourhood) -> Array:
    """(16a) to (16c), or (19). Without pairs there is no path, and the residual decides."""
    centred = trial.least_product >= neighbourhood.gamma * trial.gap
    inside = centred & (trial.residual <= neighbourhood.beta * trial.gap)
    return jnp.where(jnp.isfinite(trial.least_product), inside, trial.descends)


def is_safe(trial: Trial, mu: Array, neighbourhood: Neighbourhood) -> Array:
    falls = trial.gap <= (1 - trial.length * KAPPA * (1 - SIGMA)) * mu  # (16d)
    return is_inside(trial, neighbourhood) & falls


def is_fast(newton: Linearization, trial: Trial) -> Array:
    """Whether mu falls by rho. Without pairs, the fast step is the full Newton step."""
    falls = (trial.length > 0) & (trial.gap <= RHO * newton.problem.gap(newton.iterate))
    return jnp.where(newton.problem.pairs > 0, falls, trial.length == 1)
