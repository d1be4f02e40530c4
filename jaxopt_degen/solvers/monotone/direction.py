"""The Newton equations of both papers, (5) and (12), factored once for several right-hand sides.

    H dx + J' dy     = -dual residual
    J dx + dslack    = -primal residual
    Y dslack + S dy  = change

Eliminating `dslack` leaves a `NewtonSystem`. What is factored has a small term added to both
diagonal blocks, so neither `H` nor `J` needs full rank, and refinement takes that term out again.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.linalg.matrix import Factors, Jacobian, Matrix
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.linalg.sparse.matrix import unrefined
from jaxopt_degen.model import Evaluation
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, PhaseProblem, Residual
from jaxopt_degen.solvers.safeguards.inertia import LARGEST_SHIFT, SHIFT_GROWTH
from jaxopt_degen.trees import epsilon, max_abs, norm, record, repeat, traced_once

# The regularization is eps to these powers in equilibrated units: 5e-14 on the Hessian and 4e-10
# on the rows. Eliminating the rows magnifies roundoff by the inverse of the second.
_SHIFT_EXPONENT = 0.85
_DUAL_EXPONENT = 0.6

# The regularization times a multiplier stays in its row as a residual. It is brought down to this
# share of a residual above so many roundoffs, but leaves the curvature as many when its row is
# eliminated.
_SHARE_OF_RESIDUAL = 1e-3
_ROUNDOFFS = 20.0

# Multipliers that are not unique drift this far unprompted. Beyond it they are heading for a
# certificate, which the regularization must not hold back.
_LARGE_MULTIPLIER = 1e4

# Grown by eps to this power, the regularization outweighs the roundoff in every pivot.
_BOOST_EXPONENT = -0.4

# Refinement stops after this many solves, or as soon as one fails to cut the error by this factor.
_MOST_REFINEMENTS = 10
_CONTRACTION = 0.99

# A correction is stretched by at most this. Along a null vector of the true matrix, roundoff alone
# would ask for any length.
_LONGEST = 1e3


@record
class Linearization:
    """The factored equations at one iterate.

    Attributes:
        shift: The part of the diagonal of `H` that `system.hessian` lacks.
        inverse_weights: The true diagonal of the rows, which `system.weights` inverts only nearly.
        negligible: An error in a direction that does no harm, however near the solution is.
    """

    problem: PhaseProblem
    iterate: Iterate
    residual: Residual
    system: NewtonSystem
    factors: Factors
    shift: Array
    inverse_weights: Array
    negligible: Array | float

    def direction(
        self,
        change: Array,
        accuracy: Array | None = None,
        share: Array | float = 1.0,
        rough: Iterate | None = None,
    ) -> Iterate:
        """The direction that changes the products by `change`, to first order.

        It removes `share` of the residual. With an `accuracy`, it is refined until no equation
        is in error by more. `rough` is the same direction without one, if that is at hand.
        """
        inverse = self.problem.inverse(self.iterate.y)
        change = change * inverse
        primal, dual = -share * self.residual.dual, -share * self.residual.primal - change
        dx, dy = self._solve(primal, dual) if rough is None else (rough.x, rough.y)
        if accuracy is not None:
            dx, dy = self._refined(primal, dual, dx, dy, accuracy)
        return Iterate(dx, dy, change - self.iterate.slack * dy * inverse)

    def amplified(self, dx: Array, dy: Array) -> tuple[Array, Array]:
        """A step of inverse iteration on each part, which brings out the null vectors in it."""
        return self._solve(dx, jnp.zeros_like(dy))[0], self._solve(jnp.zeros_like(dx), -dy)[1]

    def _solve(self, primal: Array, dual: Array) -> tuple[Array, Array]:
        return self.factors.solve(self.system.jacobian, self.system.weights, primal, dual)

    @traced_once
    def _refined(
        self, primal: Array, dual: Array, dx: Array, dy: Array, accuracy: Array
    ) -> tuple[Array, Array]:
        """Refine `dx` and `dy` by Orthomin(1).

        Plain refinement gains little on the few directions in which the regularization outweighs
        the true matrix. Taking the best multiple of each correction removes those too. Bounds are
        not regularized, so every solve satisfies their equations, and the error leaves them out.
        """
        hessian, jacobian, n = self.system.hessian, self.system.jacobian, primal.size
        present, slack, inverse_weights, wanted = (
            jacobian.split(rows)[0]
            for rows in (self.problem.present, self.iterate.slack, self.inverse_weights, dual)
        )
        # A row far from active has a large right-hand side, and roundoff to match.
        leeway = jnp.maximum(1.0, slack)

        def weighed(top: Array, bottom: Array) -> Array:
            return jnp.concatenate([top, jnp.where(present, bottom / leeway, 0.0)])

        def image_of(dx: Array, dy: Array) -> Array:
            top = hessian.times(dx) + self.shift * dx + jacobian.transpose_times(dy)
            return weighed(top, jacobian.matrix.times(dx) - inverse_weights * jacobian.split(dy)[0])

        def solve(error: Array) -> tuple[Array, Array]:
            """An approximate solution, and its image under the true matrix."""
            dx, dy = self._solve(
                error[:n], jnp.pad(error[n:] * leeway, (0, dual.size - slack.size))
            )
            return jnp.concatenate([dx, dy]), image_of(dx, dy)

        def improve(last: _Refinement) -> _Refinement:
            step, image = solve(last.error)
            overlap = _multiple(last.image, image)
            step, image = step - overlap * last.step, image - overlap * last.image
            length = jnp.clip(_multiple(image, last.error), -_LONGEST, _LONGEST)
            error = last.error - length * image
            gains = norm(error) < _CONTRACTION * norm(last.error)
            going = gains & (max_abs(error) > accuracy) & (last.count < _MOST_REFINEMENTS)
            solution = jnp.where(gains, last.solution + length * step, last.solution)
            return _Refinement(solution, error, step, image, last.count + 1, going)

        solution, error = jnp.concatenate([dx, dy]), weighed(primal, wanted) - image_of(dx, dy)
        none = jnp.zeros_like(solution), jnp.zeros_like(error)
        first = _Refinement(solution, error, *none, jnp.int32(1), max_abs(error) > accuracy)
        solution = repeat(lambda refinement: refinement.going, improve, first).solution
        return solution[:n], solution[n:]


@record
class _Refinement:
    """A solution so far, what it leaves of the right-hand side, and the last correction."""

    solution: Array
    error: Array
    step: Array
    image: Array
    count: Array
    going: Array


@traced_once
def _multiple(vector: Array, target: Array) -> Array:
    """The multiple of `vector` that is nearest to `target`."""
    # Errors near roundoff have squares that underflow in float32.
    size = max_abs(vector)
    unit = vector / jnp.where(size > 0, size, 1.0)
    return jnp.sum(unit * target) / jnp.where(size > 0, jnp.sum(unit * vector), 1.0)


@traced_once
def _reduced_regularization(
    hessian: Matrix,
    jacobian: Jacobian,
    iterate: Iterate,
    residual: Residual,
    negligible: Array | float,
) -> Array:
    """Less regularization for rows whose residual it holds back, as far as the curvature allows.

    Differences on a fine grid are such rows: they are independent, but only just.
    """
    primal, eps = max_abs(residual.primal), epsilon(iterate.x)
    wanted = _SHARE_OF_RESIDUAL * primal / jnp.maximum(1.0, max_abs(iterate.y))
    lags = (primal > jnp.maximum(_ROUNDOFFS * eps, negligible)) & (wanted < eps**_DUAL_EXPONENT)

    def allowed() -> Array:
        softness = lax.rsqrt(jnp.maximum(jnp.abs(hessian.diagonal()), eps))
        reach = jacobian.scaled(jnp.ones_like(iterate.y), softness).row_norms()
        return jnp.maximum(wanted, _ROUNDOFFS * eps * reach**2)

    return lax.cond(lags, allowed, lambda: jnp.full_like(iterate.y, jnp.inf))


def linearize(
    problem: PhaseProblem,
    iterate: Iterate,
    residual: Residual,
    at: Evaluation,
    damping: Array | float = 0.0,
    dual_factor: Array | float = 1.0,
    boosted: Array | bool = False,
    negligible: Array | float = 0.0,
) -> Linearization:
    """Factor the equations, with more regularization for as long as that fails.

    `damping` is added to the diagonal of `H`, and refinement leaves it there. `dual_factor` is a
    factor on the regularization of the rows. If `boosted`, both start well above roundoff.
    """
    model = problem.model
    hessian, jacobian = problem.hessian(problem.to_user(iterate)), problem.jacobian(at)
    inverse_weights = iterate.slack * problem.inverse(iterate.y) + problem.relaxation
    # A bound adds only to the diagonal, where no weight is too large.
    regularized = ~(problem.paired & model.is_bound)
    # Curvature has the units of y over x, and either may outgrow the equilibration.
    ratio = jnp.maximum(1.0, max_abs(iterate.x)) / jnp.maximum(
        1.0, max_abs(iterate.y) / _LARGE_MULTIPLIER
    )
    shift = problem.finding_ray.astype(ratio.dtype) + damping
    eps = epsilon(ratio)

    usual = dual_factor * ratio * eps**_DUAL_EXPONENT
    slight = jnp.minimum(
        usual, _reduced_regularization(hessian, jacobian, iterate, residual, negligible)
    )

    def weights(boost: Array) -> Array:
        least = jnp.where(regularized, jnp.where(boost > 1, usual * jnp.sqrt(boost), slight), 0.0)
        return jnp.where(problem.present, 1 / (inverse_weights + least), 0.0)

    def factor(boost: Array) -> tuple[Factors, Array]:
        matrix = NewtonSystem(hessian, jacobian, weights(boost)).assemble(model.factorization)
        return matrix.factor(shift + boost * eps**_SHIFT_EXPONENT / ratio), boost

    factors, boost = lax.while_loop(
        lambda tried: ~tried[0].ok & (tried[1] < LARGEST_SHIFT),
        lambda tried: factor(SHIFT_GROWTH * tried[1]),
        factor(jnp.where(boosted, eps**_BOOST_EXPONENT, jnp.ones_like(ratio))),
    )
    system = NewtonSystem(hessian, jacobian, weights(boost))
    return Linearization(
        problem, iterate, residual, system, unrefined(factors), shift, inverse_weights, negligible
    )
