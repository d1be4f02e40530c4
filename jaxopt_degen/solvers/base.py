"""The contract between the loop and a solver."""

import abc
from typing import Any, ClassVar, Protocol

from jax import Array

from jaxopt_degen.model import Model, Point
from jaxopt_degen.problems.base import Problem
from jaxopt_degen.trees import record


@record
class Progress:
    """What a solver tells the loop after each step.

    Attributes:
        point: The iterate in the user's units, with `x` within its bounds.
        value: The objective there.
        error: `optimality.error` there. Success is a promise about this number alone.
        distance: The solver's estimate of the distance to a solution, in its own scaling. The
            loop asks that it too falls below `tol`, for as long as it keeps falling.
        verdict: `RUNNING`, or the failure `Status` that the solver has reached.
        kind: The `StepKind` of the step that led here.
        step_length: The length of that step.
        certificate: The direction and multipliers that prove the verdict, if the solver gives any.
    """

    point: Point
    value: Array
    error: Array
    distance: Array
    verdict: Array
    kind: Array
    step_length: Array
    certificate: Point | None = None


class State(Protocol):
    """A solver's state: a pytree whose shapes and dtypes no step changes."""

    @property
    def progress(self) -> Progress: ...


class Solver(abc.ABC):
    """An algorithm and its settings. Subclasses are records with static fields only.

    `init` and `step` are written for one problem. In a batch, a `lax.cond` branch or a turn of a
    `lax.while_loop` runs only if some unfinished lane needs it; see `batching.lanes`.
    """

    _takes: ClassVar[tuple[type[Problem], ...]]
    _default_max_iter: ClassVar[int] = 1000

    @abc.abstractmethod
    def _init(self, model: Model, warm_start: Point | None, tol: Array) -> Any:
        """The first `State`."""

    @abc.abstractmethod
    def _step(self, model: Model, state: Any, tol: Array) -> Any:
        """The `State` after one Newton-type step."""
