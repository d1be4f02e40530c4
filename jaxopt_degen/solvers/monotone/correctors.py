"""Better directions from further solves with the same factors."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.solvers.monotone.direction import Linearization
from jaxopt_degen.solvers.monotone.phase_problem import Iterate
from jaxopt_degen.solvers.monotone.step_length import to_boundary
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


@record
class Corrected:
    """A direction, and the share of the residual that a unit step along it removes."""

    direction: Iterate
    share: Array


def predictor_corrector(newton: Linearization, least_target: Array | float = 0.0) -> Corrected:
    """Mehrotra's direction, with Gondzio's correctors where a factorization is worth saving.

    The products are aimed at `least_target` if Mehrotra's target is below it.
    """
    problem, iterate = newton.problem, newton.iterate
    mu = problem.gap(iterate)
    eps = epsilon(mu)
    accuracy = _ACCURACY * jnp.clip(jnp.maximum(mu, newton.residual.largest), eps, 1.0)
    accuracy = jnp.maximum(accuracy, newton.negligible)

    predictor = newton.direction(-iterate.products)
    reach = to_boundary(problem, iterate, predictor)
    predicted = problem.gap(iterate.moved(predictor, reach))
    sigma = jnp.minimum(predicted / jnp.where(mu > 0, mu, 1.0), 1.0) ** _CENTRING_EXPONENT
    target = jnp.maximum(sigma * mu, jnp.minimum(mu, (_LEAST_ROUNDOFFS * eps) ** 2))
    second_order = jnp.minimum(1.0, reach / _TRUSTED_LENGTH) * predictor.products
    share = jnp.where(least_target > target, 1.0, 1 - _BALANCE * sigma)
    target = jnp.maximum(target, least_target)
    change = target - iterate.products - second_order
    direction = newton.direction(change, accuracy, share)

    def correct(last: _Trial) -> _Trial:
        products = iterate.moved(
            last.direction, jnp.minimum(last.length + _EXTENSION, 1.0)
        ).products
        pull = jnp.clip(products, target / _RANGE, target * _RANGE) - products
        change = last.change + jnp.maximum(pull, -_RANGE * target)
        direction = newton.direction(change, accuracy, share)
        length = to_boundary(problem, iterate, direction)
        left = jnp.where(length >= last.length + _LEAST_GAIN * _EXTENSION, last.left - 1, 0)
        better = select(length > last.length, _Trial(change, direction, length, left), last)
        return replace(better, left=left)

    if count := min(iterate.x.size // _UNKNOWNS_PER_CORRECTOR, _MOST_CORRECTORS):
        first = _Trial(
            change, direction, to_boundary(problem, iterate, direction), jnp.int32(count)
        )
        last = lax.while_loop(lambda t: (t.left > 0) & (t.length < _LONG_ENOUGH), correct, first)
        direction = last.direction
    return Corrected(direction, share)


@record
class _Trial:
    """The best direction so far, its longest step, and how many more correctors may be tried."""

    change: Array
    direction: Iterate
    length: Array
    left: Array
