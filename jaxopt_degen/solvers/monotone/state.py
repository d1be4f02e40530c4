"""What the path-following methods carry from one step to the next."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.model import Model, Point
from jaxopt_degen.solvers.base import Progress
from jaxopt_degen.solvers.monotone.finish import Finish
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, PhaseProblem, Residual, Units
from jaxopt_degen.trees import record

# A record of the method's own: the region around the central path that its iterates keep to.
Neighbourhood = Any


@record
class Move:
    """A step that a method has chosen, and the neighbourhood that holds after it.

    Attributes:
        end: Where the step ends, if that is not on the line along `direction`.
    """

    direction: Iterate
    length: Array
    kind: Array
    neighbourhood: Neighbourhood
    end: Iterate | None = None


@record
class Proof:
    """A candidate certificate in the user's units, and whether it holds."""

    holds: Array
    certificate: Point


def no_proof(like: Iterate | Point) -> Proof:
    return Proof(jnp.bool_(False), Point(jnp.zeros_like(like.x), jnp.zeros_like(like.y)))


@record
class StallTest:
    """What is known about whether the present phase is getting anywhere.

    Attributes:
        merit: The larger of mu and the residual, at its last gain.
        residual: The residual alone, which can fall while mu grows.
        measure: The larger of the user's error and the distance, at its last gain.
        idle: Steps since any of them gained.
        close: Whether an iterate has come so near a solution that only roundoff can stall it.
        feasible: Whether an iterate has satisfied the rows.
        dual_factor: The factor on the regularization of the rows.
        boosted: Whether a step has been blocked near a solution, which shows a factorization that
            succeeded on pivots of roundoff alone.
    """

    merit: Array
    residual: Array
    measure: Array
    idle: Array
    close: Array
    feasible: Array
    dual_factor: Array
    boosted: Array


@record
class Setup:
    """What is settled before the first step.

    Attributes:
        paired, pairs: As in `PhaseProblem`.
        fallback: The start of the phases after the first.
        convex: False if the model minimizes a function that is known not to be convex.
    """

    units: Units
    paired: Array
    pairs: Array
    fallback: Iterate
    convex: Array


@record
class State:
    """
    Attributes:
        ray: A direction of unboundedness, which counts once a feasible point is known.
    """

    progress: Progress
    setup: Setup
    phase: Array
    iterate: Iterate
    residual: Residual
    neighbourhood: Neighbourhood
    stall_test: StallTest
    ray: Proof
    finish: Finish

    def problem(self, model: Model) -> PhaseProblem:
        return PhaseProblem(
            model, self.setup.units, self.setup.paired, self.setup.pairs, self.phase
        )
