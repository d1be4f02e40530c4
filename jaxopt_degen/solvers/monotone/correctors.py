"""Better directions from further solves with the same factors."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.solvers.monotone.direction import Linearization
from jaxopt_degen.solvers.monotone.phase_problem import Iterate
from jaxopt_degen.solvers.monotone.step_length import Lengths, longest_steps
from jaxopt_degen.trees import epsilon, record, select

# Gondzio's correctors aim at a step this much longer, pull the products there into this range
# around their target, and are kept if they gain this share of the extension.
_EXTENSION = 0.3
_RANGE = 10.0
_LEAST_GAIN = 0.1

# A step of this length is not worth correcting.
_LONG_ENOUGH = 0.9

# A factorization costs about as much as one solve for every so many unknowns, and it is a
# factorization that correctors save.
_UNKNOWNS_PER_CORRECTOR = 40
_MOST_CORRECTORS = 3

# Mehrotra's exponent on the share of mu that the predictor leaves.
_CENTRING_EXPONENT = 3

# A predictor that is blocked before this length describes a point that is never reached, so its
# second-order term is damped.
_TRUSTED_LENGTH = 1 / 3

# The residual is cut by nearly the same factor as mu. If it fell faster, multipliers that are not
# unique would grow without bound. A pure centring step still removes the rest of this share.
_BALANCE = 0.9

# Products are not aimed below the square of this many roundoffs, so that they cannot underflow.
_LEAST_ROUNDOFFS = 1e-3

# The error allowed in a direction, as a share of the larger of mu and the residual.
_ACCURACY = 1e-3


def predictor_corrector(
    newton: Linearization, least_target: Array | float = 0.0
) -> tuple[Iterate, Array]:
    """Mehrotra's direction, with Gondzio's correctors where a factorization is worth saving.

    The products are aimed at `least_target` if Mehrotra's target is below it. The second result is
    the least share of the residual that a unit step along the direction removes.
    """
    problem, iterate = newton.problem, newton.iterate
    mu = problem.gap(iterate)
    eps = epsilon(mu)
    accuracy = _ACCURACY * jnp.clip(jnp.maximum(mu, newton.residual.largest), eps, 1.0)
    accuracy = jnp.maximum(accuracy, newton.negligible)

    predictor = newton.direction(-iterate.products)
    reach = longest_steps(problem, iterate, predictor)
    predicted = problem.mean(reach.products(iterate, predictor))
    sigma = jnp.minimum(predicted / jnp.where(mu > 0, mu, 1.0), 1.0) ** _CENTRING_EXPONENT
    target = jnp.maximum(sigma * mu, jnp.minimum(mu, (_LEAST_ROUNDOFFS * eps) ** 2))
    second_order = jnp.minimum(1.0, reach.shorter / _TRUSTED_LENGTH) * predictor.products
    share = jnp.where(least_target > target, 1.0, 1 - _BALANCE * sigma)
    target = jnp.maximum(target, least_target)
    change = target - iterate.products - second_order
    direction = newton.direction(change, share=share)

    def correct(last: _Trial) -> _Trial:
        aim = jax.tree.map(lambda length: jnp.minimum(length + _EXTENSION, 1.0), last.lengths)
        products = aim.products(iterate, last.direction)
        pull = jnp.clip(products, target / _RANGE, target * _RANGE) - products
        change = last.change + jnp.maximum(pull, -_RANGE * target)
        direction = newton.direction(change, share=share)
        lengths = longest_steps(problem, iterate, direction)
        gain = lengths.mean - last.lengths.mean
        left = jnp.where(gain >= _LEAST_GAIN * _EXTENSION, last.left - 1, 0)
        return replace(select(gain > 0, _Trial(change, direction, lengths, left), last), left=left)

    def worthwhile(last: _Trial) -> Array:
        return (last.left > 0) & (last.lengths.shorter < _LONG_ENOUGH)

    if count := min(iterate.x.size // _UNKNOWNS_PER_CORRECTOR, _MOST_CORRECTORS):
        lengths = longest_steps(problem, iterate, direction)
        first = _Trial(change, direction, lengths, jnp.int32(count))
        last = lax.while_loop(worthwhile, correct, first)
        change, direction = last.change, last.direction
    # Rough directions are good enough to choose by, so only the chosen one is refined.
    direction = newton.direction(change, accuracy, share, direction)
    if problem.is_linear_program:
        direction = longest_steps(problem, iterate, direction).stretched(direction)
    return direction, share


@record
class _Trial:
    """The best direction so far, its longest steps, and how many more correctors may be tried."""

    change: Array
    direction: Iterate
    lengths: Lengths
    left: Array
