"""Proofs that a problem has no solution, found in its iterates and its Newton directions.

Both tests work in the solver's units. A proof with a defect of `tolerance` times its margin
excludes every solution smaller than `1 / tolerance` in those units.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt import optimality
from jaxopt_degen.kkt.precision import SOLVE_ROUNDOFFS
from jaxopt_degen.linalg.matrix import Jacobian
from jaxopt_degen.model import Evaluation, Point
from jaxopt_degen.problems.affine import AffineModel
from jaxopt_degen.solvers.monotone.direction import Linearization
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, PhaseProblem
from jaxopt_degen.solvers.monotone.state import Proof, no_proof
from jaxopt_degen.trees import all_finite, epsilon, max_abs

# The tolerance is eps to this power: 2e-9 in float64 and 2e-4 in float32. It does not follow tol,
# since a loose solve must not call a problem with a large solution infeasible.
_TOLERANCE_EXPONENT = 0.55

# A proof must also exclude points this much larger than the present iterate.
_BEYOND = 1e3


def search(newton: Linearization, at: Evaluation, direction: Iterate) -> tuple[Proof, Proof]:
    """A proof of infeasibility, and a ray. Either may fail to hold."""
    problem, iterate = newton.problem, newton.iterate
    # Without a solution the Newton direction diverges along a certificate.
    dx, dy = newton.amplified(direction.x, _signed(problem, direction.y))
    farkas = ray = no_proof(iterate)
    if problem.model.constraints:
        farkas = _infeasibility(newton, at, jnp.where(problem.restoring, iterate.y, dy))
    if isinstance(problem.model, AffineModel):
        ray = _ray(
            problem,
            problem.model,
            newton.system.jacobian,
            jnp.where(problem.finding_ray, iterate.x, dx),
        )
    return farkas, ray


def _infeasibility(newton: Linearization, at: Evaluation, candidate: Array) -> Proof:
    """Test for multipliers `u` with `J'u = 0` and `u' rows > 0`.

    That combination of convex rows is at its minimum and positive, so no point satisfies them all.
    """
    problem, jacobian, x = newton.problem, newton.system.jacobian, newton.iterate.x
    u = _normalized(
        jnp.where(problem.present & ~problem.model.is_bound, _signed(problem, candidate), 0.0)
    )
    u, defect = _absorb(problem, jacobian, u, jacobian.transpose_times(u))
    terms = u * problem.rows(at.rows)
    # A margin can be large only because x has far to go. Rows that conflict cancel each other.
    cancels = max_abs(defect) <= epsilon(x) ** (_TOLERANCE_EXPONENT / 2)
    holds = cancels & _outweighs(terms, defect, jnp.maximum(1.0, max_abs(x)))
    return Proof(holds, Point(jnp.zeros_like(x), _normalized(u * problem.scaling.rows)))


def _ray(problem: PhaseProblem, model: AffineModel, jacobian: Jacobian, candidate: Array) -> Proof:
    """Test for a direction `d` that no row blocks, and against which `F = Mx + q` always points.

    For a gradient that means `Md = 0` and `q'd < 0`. Otherwise `M'd` need not vanish: it may be
    a combination `J'u` of bounds, which limit how far `x` can turn `F`.
    """
    scaling, (lb, ub) = problem.scaling, model.box
    outward = jnp.isfinite(jnp.where(candidate < 0, lb, ub))
    d = _normalized(jnp.where(outward, 0.0, candidate))
    blocked = jnp.where(problem.present, optimality.violation(model, jacobian.times(d)), 0.0)
    u = jnp.zeros_like(blocked)
    matrix = model.matrix.transpose().scaled(problem.force(jnp.ones_like(d)), scaling.columns)
    turn = -matrix.times(d)
    if not model.is_minimization:
        u, turn = _absorb(problem, jacobian, u, turn)
    # A curvature may be slight beside the slope, and still end the descent.
    flat = jnp.all(jnp.abs(turn) <= epsilon(d) ** (_TOLERANCE_EXPONENT / 2) * matrix.row_norms())
    at_origin = problem.rows(model.values(jnp.zeros_like(d))[1])
    terms = jnp.concatenate([-problem.force(model.vector) * d, u * at_origin])
    holds = flat & _outweighs(terms, jnp.concatenate([turn, blocked]), 1.0)
    size = jnp.where(holds, max_abs(scaling.columns * d), 1.0)
    return Proof(
        holds, Point(scaling.columns * d / size, u * scaling.rows / scaling.objective / size)
    )


def _signed(problem: PhaseProblem, y: Array) -> Array:
    return jnp.where(problem.paired, jnp.maximum(y, 0.0), y)


def _absorb(
    problem: PhaseProblem, jacobian: Jacobian, u: Array, force: Array
) -> tuple[Array, Array]:
    """Give the bounds the multipliers that cancel most of `force`, and return what is left too."""
    general, _ = jacobian.split(u)
    _, paired = jacobian.split(problem.paired)
    _, present = jacobian.split(problem.present)
    blocks = []
    for sign, is_paired, is_present in zip(jacobian.bounds, paired, present, strict=True):
        block = jnp.where(is_paired, jnp.maximum(-sign * force, 0.0), -sign * force)
        blocks.append(jnp.where(is_present, block, 0.0))
        force = force + sign * blocks[-1]
    return jnp.concatenate([general, *blocks]), force


def _outweighs(terms: Array, defect: Array, size: Array | float) -> Array:
    """Whether the sum of `terms` is more than roundoff or `defect` explain, at an x of `size`."""
    eps = epsilon(terms)
    margin = jnp.sum(terms)
    roundoff = SOLVE_ROUNDOFFS * eps * (size + max_abs(terms))
    excused = max_abs(defect) * jnp.maximum(eps**-_TOLERANCE_EXPONENT, _BEYOND * size)
    return all_finite(margin, defect) & (margin > jnp.maximum(roundoff, excused))


def _normalized(vector: Array) -> Array:
    size = max_abs(vector)
    return vector / jnp.where(size > 0, size, 1.0)
