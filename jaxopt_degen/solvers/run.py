"""The data of a solve, its state in the loop, and its result."""

from jax import Array

from jaxopt_degen.kkt.sizes import Reference
from jaxopt_degen.model import Model, Point
from jaxopt_degen.solution import History
from jaxopt_degen.solvers.base import Progress, State
from jaxopt_degen.solvers.safeguards.stall import Stall
from jaxopt_degen.trees import record


@record
class Task:
    """The data of one solve."""

    model: Model
    warm_start: Point | None
    tol: Array
    max_iter: Array


@record
class Outcome:
    """The result of a solve so far: its best examined point, and `RUNNING` until it has ended.

    Attributes:
        size: That of each unknown at the point.
        active: Which rows are active there.
    """

    point: Point
    value: Array
    error: Array
    size: Array
    active: Array
    status: Array
    iterations: Array
    history: History | None
    certificate: Point | None = None


@record
class Assessment:
    """What is known about the point of the outcome.

    Attributes:
        measure: The largest of its errors, and of what is left of the way in `x`.
        merit, last: Its merit, and that of the point that was examined last.
        stall: Counts the examinations since an acceptable point last gained.
    """

    measure: Array
    acceptable: Array
    merit: Array
    last: Array
    stall: Stall


@record
class Run:
    """A solve in progress.

    Attributes:
        candidate: The best point that the solver has seen, examined or not.
        step, last_distance: The last step, and the distance at its start.
        ready: Whether the last point seems to be a solution.
        fine: Whether one has seemed so and was not, so that the scaling has to resolve more.
        underflowed: Whether a force has nearly underflowed, so that a force of 0 proves nothing.
        due: Whether the last point awaits its examination.
    """

    state: State
    reference: Reference
    outcome: Outcome
    assessment: Assessment
    candidate: Progress
    step: Array
    last_distance: Array
    ready: Array
    fine: Array
    underflowed: Array
    due: Array
