"""The multiplier that gives the true derivative where `x` slides along curved rows that touch.

Such rows are dependent at the solution alone, and each multiplier has its own curvature. The row
that binds is the most curved, so the right multiplier has the most curvature along the slide (Ralph
and Dempe). Where the solution has a derivative, one multiplier serves every direction, and a linear
program along any one direction finds it. Where the choice makes no difference, the multiplier
should be small: the curvature that a huge one brings would leave the derivative no digits.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_degen.kkt.precision import ERROR_BOUND, Precision
from jaxopt_degen.kkt.scaling import Scaling
from jaxopt_degen.linalg.equilibration import inverse
from jaxopt_degen.linalg.low_rank import LowRank
from jaxopt_degen.model import Evaluation, Model
from jaxopt_degen.sensitivity.linearized import BasePoint, curvatures
from jaxopt_degen.solvers import active_set
from jaxopt_degen.solvers.papers.stabilized_sqp import Subproblem
from jaxopt_degen.trees import blank, epsilon, irregular, max_abs

# The linear program is solved by the proximal method of multipliers. With weights of eps to these
# powers on the rows and on x, a step is nearly exact and its matrix can still be factored.
_WEIGHT_EXPONENT, _PROXIMAL_EXPONENT = -0.3, 0.2

# Two or three steps settle it. Multipliers that have no limit grow for this many.
_MOST_STEPS = 20


def most_curved(model: Model, base: BasePoint, _: None = None) -> Array:
    """That multiplier. If any will do, the base point's own unless that is needlessly huge."""
    x, y, held, size = base.point.x, base.point.y, base.held, base.size
    eps, at = epsilon(x), model.evaluate(x)
    precision, method = Precision(eps), model.factorization
    noise = precision.touching + ERROR_BOUND * base.error
    factors = jnp.where(held, inverse(at.jacobian.scaled(jnp.ones_like(y), size).row_norms()), 0.0)
    jacobian, force = at.jacobian.scaled(factors, size), max_abs(y * inverse(factors))
    own = y * inverse(factors * force)
    program = Subproblem(
        hessian=LowRank.of_diagonal(jnp.zeros_like(x))
        if model.why_approximate
        else blank(lambda: model.hessian(x, y)),
        at=Evaluation(at.objective, -jacobian.transpose_times(own), jnp.zeros_like(y), jacobian),
        y=own,
        weights=jnp.where(held, eps**_WEIGHT_EXPONENT, jnp.zeros_like(y)),
        paired=~model.is_equality,
        base=jnp.asarray(eps**_PROXIMAL_EXPONENT, x.dtype),
    )
    system = program.system(held)
    factored = system.assemble(method).factor(program.base)

    def nearest(start: Array, offsets: Array) -> Array:
        """The point nearest to `start` at which the held rows cancel `offsets`, if they can."""
        for _ in range(3):
            start = system.solve(factored, program.base, program.base * start, -offsets, 0)[0]
        return start

    slide = nearest(jnp.asarray(irregular(x)), jnp.zeros_like(y))
    gains = factors * jnp.pad(curvatures(model, x, size * slide), (0, y.size - model.constraints))
    # Curvatures that a move of x can cancel are worth the same to every multiplier.
    unmatched = max_abs(gains + jacobian.times(nearest(jnp.zeros_like(x), gains)))

    def maximized() -> Array:
        sizes, zero = Scaling.of(force, x, y).sizes, jnp.zeros_like(force)

        def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            count, _, rows, last = carry
            moved = replace(program, at=replace(program.at, rows=rows), y=last)
            end = active_set.solve(moved, sizes, zero, _MOST_STEPS, zero, method, guess=held)
            new = moved.multipliers(end.estimate)
            return count + 1, max_abs(new - last), rows + jacobian.times(end.dx), new

        first = jnp.int32(0), jnp.ones_like(force), gains / unmatched, own
        new = lax.while_loop(lambda c: (c[0] < _MOST_STEPS) & (c[1] > noise), step, first)[3]
        # Rows at a slight angle pass for dependent above, but cannot trade their multipliers.
        imbalance = max_abs(jacobian.transpose_times(new - own))
        return jnp.where(imbalance <= ERROR_BOUND * noise * max_abs(new), force * factors * new, y)

    # A huge multiplier shrinks the sizes of its unknowns, and so shows only in the user's units.
    def load(y: Array) -> Array:
        return max_abs(at.jacobian.magnitudes().transpose_times(jnp.abs(y)))

    gradient, modest = size * at.gradient / force, precision.clear * load(y)

    def least() -> Array:
        # A row without force may have a vanishing gradient, whose direction is noise.
        loaded = held & (jnp.abs(own) > noise * max_abs(gradient))
        system, new = program.system(loaded), jnp.zeros_like(y)
        factored = system.assemble(method).factor(program.base)
        for _ in range(3):
            rest = gradient + jacobian.transpose_times(new)
            new += system.solve(factored, program.base, -rest, jnp.zeros_like(y), 0)[1]
        # Rows at a slight angle need their huge multipliers.
        balanced = max_abs(gradient + jacobian.transpose_times(new)) <= noise * max_abs(gradient)
        new = jnp.where(loaded, force * factors * new, y)
        return jnp.where(balanced & (load(new) < modest), new, y)

    huge = base.solved & (max_abs(at.gradient) < modest)
    slides = base.solved & (max_abs(slide) > precision.clear) & (force > 0)
    matters = unmatched > jnp.maximum(noise, precision.clear**2) * jnp.maximum(1.0, max_abs(gains))
    return lax.cond(slides & matters, maximized, lambda: lax.cond(huge, least, lambda: y))
