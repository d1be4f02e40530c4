"""The state of the global phase, and what it asks of a solver."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.scaling import Scaled, Scaling
from jaxopt_degen.linalg.matrix import Hessian
from jaxopt_degen.model import Evaluation
from jaxopt_degen.solvers.base import Progress
from jaxopt_degen.solvers.nlp.iterate import Iterate
from jaxopt_degen.solvers.nlp.line_search import Filter, Path, SearchResult
from jaxopt_degen.solvers.nlp.quasi_newton import Secants
from jaxopt_degen.solvers.nlp.restoration import Restoration
from jaxopt_degen.solvers.safeguards.stall import Stall
from jaxopt_degen.solvers.safeguards.watchdog import Watchdog
from jaxopt_degen.trees import record


@record
class StepParameters:
    """What a step hands on to the next.

    Attributes:
        mu: The barrier parameter, or the size of what stands in for it.
        shift: The last nonzero shift of the Hessian.
        length: The last step length.
    """

    mu: Array
    shift: Array
    length: Array


@record
class Recovery:
    """
    Attributes:
        escapes: How many have been used.
        escaping: Whether the next step is one.
        diverged: Whether the objective has fallen without limit. What is left to do is to
            look for a feasible point, from the start.
        witness: The progress just before that, which an unbounded problem is shown by.
    """

    stall: Stall
    escapes: Array
    escaping: Array
    diverged: Array
    witness: Progress


@record
class Start:
    """In the user's units: the first point, the sizes of its entries, and that of the objective.

    Attributes:
        gate: The distance at which unit steps begin, until they have failed.
    """

    x: Array
    size: Array
    objective: Array
    gate: Array


@record
class State:
    """
    Attributes:
        anchor: The point to return to if the watchdog ends the unit steps.
        secants: What stands in for the Hessian, if it is approximated.
    """

    scaling: Scaling
    paired: Array
    start: Start
    anchor: Iterate
    iterate: Iterate
    parameters: StepParameters
    filter: Filter
    restoration: Restoration
    watchdog: Watchdog
    recovery: Recovery
    progress: Progress
    secants: Secants | None

    @property
    def least_distance(self) -> Array:
        """The distance that unit steps are stabilized by.

        A jump of the multipliers raises the distance estimate, though x has come no farther away.
        """
        now = self.progress.distance
        return jnp.where(self.watchdog.on, jnp.minimum(now, self.watchdog.least), now)

    @property
    def gradient(self) -> Array:
        """That of the objective, which restoration drops."""
        return jnp.where(self.restoration.on, 0.0, self.iterate.at.gradient)

    def hessian(self, problem: Scaled) -> Hessian:
        """That of the Lagrangian, without the objective in restoration."""
        if self.secants is not None:
            return self.secants.matrix()
        x, y = self.iterate.x, self.iterate.y
        return problem.hessian(x, y, (~self.restoration.on).astype(x.dtype))

    def proximity(self, problem: Scaled, searching: float, mu: Array, unit: Array) -> Array:
        """A diagonal for the Hessian that keeps steps short, and fades as they converge."""
        penalty = self.restoration.penalty
        restoring = jnp.sqrt(mu * penalty) / jnp.maximum(1.0, penalty)
        usual = jnp.where(unit, 0.0, searching * jnp.minimum(1.0, self.progress.distance))
        return (
            jnp.where(self.restoration.on, restoring, usual)
            * (problem.sizes.x / problem.size(self.iterate.x)) ** 2
        )


@dataclasses.dataclass(frozen=True)
class Proposal:
    """A solver's Newton step.

    Attributes:
        shift: What the Hessian needed to be positive definite along the constraints.
        arrive: The iterate at the end of the line search, and the length to hand on.
    """

    path: Path
    hessian: Hessian
    shift: Array
    kind: Array
    arrive: Callable[[SearchResult, Evaluation], tuple[Iterate, Array]]


class Steps(abc.ABC):
    """What distinguishes one solver from the other."""

    margin: ClassVar[float]
    """How far inside its bounds a cold start is put; see `start.inside`."""

    @abc.abstractmethod
    def begin(self, problem: Scaled, x: Array, at: Evaluation) -> tuple[Iterate, StepParameters]:
        """The slacks and multipliers of a cold start."""

    def resume(
        self, problem: Scaled, warm: Iterate, cold: Iterate
    ) -> tuple[Iterate, StepParameters]:
        """Where the line search begins if unit steps fail from a warm start near a solution."""
        return self.begin(problem, cold.x, cold.at)

    def gate_share(self, problem: Scaled) -> Array | float:
        """The share of the usual distance within which unit steps are worth trying."""
        return 1.0

    @abc.abstractmethod
    def begin_restoration(
        self, problem: Scaled, iterate: Iterate, penalty: Array
    ) -> tuple[Iterate, Array]:
        """The slacks, multipliers and `mu` with which to start restoration."""

    @abc.abstractmethod
    def propose(self, problem: Scaled, state: State, unit: Array, tol: Array) -> Proposal:
        """The Newton step, which is the local method's if `unit`."""
