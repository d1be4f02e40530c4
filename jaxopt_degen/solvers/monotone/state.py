"""What the path-following methods carry from one step to the next."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.scaling import Scaling
from jaxopt_degen.model import Model, Point
from jaxopt_degen.solvers.base import Progress
from jaxopt_degen.solvers.monotone.phase_problem import Iterate, PhaseProblem, Residual
from jaxopt_degen.solvers.safeguards.stall import Stall
from jaxopt_degen.solvers.safeguards.watchdog import Watchdog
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
        stall: Its measures are the larger of mu and the residual; the residual alone, which can
            fall while mu grows; and the distance.
        close: Whether an iterate has come so near a solution that only roundoff can stall it.
        feasible: Whether an iterate has satisfied the rows.
        dual_factor: The factor on the regularization of the rows.
        boosted: Whether a step has been blocked near a solution, which shows a factorization that
            succeeded on pivots of roundoff alone.
    """

    stall: Stall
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

    scaling: Scaling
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
    watchdog: Watchdog

    @property
    def scaling(self) -> Scaling:
        return self.setup.scaling

    def problem(self, model: Model) -> PhaseProblem:
        return PhaseProblem(
            model, self.setup.scaling, self.setup.paired, self.setup.pairs, self.phase
        )
