"""The contract between the loop and a solver."""

import abc
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.optimality import natural_residual, violation
from jaxopt_degen.kkt.scaling import STALE, Scaling
from jaxopt_degen.kkt.sizes import Reference
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.problems.base import Problem
from jaxopt_degen.solution import StepKind
from jaxopt_degen.status import RUNNING
from jaxopt_degen.trees import max_abs, record, traced_once


@record
class Progress:
    """What a solver tells the loop after each step.

    Attributes:
        point: The iterate in the user's units, with `x` within its bounds.
        value: The objective there.
        distance: The solver's estimate of the distance to a solution, in its own scaling, or
            infinity if anything is not finite. The loop examines a point once this is small.
        violation: That of the rows, in the same scaling.
        price: The most that a unit of that violation is worth to the value.
        outgrown: Whether `x` has outgrown that scaling.
        underflows: Whether the force on an unknown that is not small is about to underflow.
        shifted: Whether the Hessian needed a shift, so the step says little about the distance.
        verdict: `RUNNING`, or the failure `Status` that the solver has reached.
        kind: The `StepKind` of the step that led here.
        step_length: The length of that step.
        certificate: The direction and multipliers that prove the verdict, if the solver gives any.
    """

    point: Point
    value: Array
    distance: Array
    violation: Array
    price: Array
    outgrown: Array
    underflows: Array
    shifted: Array
    verdict: Array
    kind: Array
    step_length: Array
    certificate: Point | None = None


@traced_once
def observe(model: Model, scaling: Scaling, point: Point, at: Evaluation) -> Progress:
    """The progress at a point of the scaled model, before any step or verdict."""
    limits, extent = jnp.finfo(point.x.dtype), jnp.abs(point.x) * (1 / scaling.sizes.x)
    least = float(limits.tiny) / float(limits.eps) ** 2 * scaling.objective * scaling.columns
    return Progress(
        point=scaling.to_user(point.x, point.y),
        value=at.objective / scaling.objective,
        distance=natural_residual(model, at, point.y, scaling.sizes),
        violation=max_abs(violation(model, at.rows)),
        price=jnp.sum(jnp.abs(point.y)) / scaling.objective,
        outgrown=max_abs(extent) > STALE,
        underflows=jnp.any((at.gradient != 0) & (jnp.abs(at.gradient) < least) & (extent >= 1)),
        shifted=jnp.bool_(False),
        verdict=jnp.int32(RUNNING),
        kind=jnp.int32(StepKind.NONE),
        step_length=jnp.zeros_like(at.objective),
    )


class State(Protocol):
    """A solver's state: a pytree whose shapes and dtypes no step changes."""

    @property
    def progress(self) -> Progress: ...

    @property
    def scaling(self) -> Scaling: ...


class Solver(abc.ABC):
    """An algorithm and its settings. Subclasses are records with static fields only.

    Its methods are written for one problem. In a batch, a `lax.cond` branch or a turn of a
    `lax.while_loop` runs only if some unfinished lane needs it; see `runtime.batching`.
    """

    _takes: ClassVar[tuple[type[Problem], ...]]
    _default_max_iter: ClassVar[int] = 1000

    _fallback: ClassVar["Solver | None"] = None
    """What starts afresh on a problem that this solver does not solve."""

    @abc.abstractmethod
    def _init(
        self, model: Model, reference: Reference, hessian: Matrix, warm_start: Point | None
    ) -> Any:
        """The first `State`. `hessian` is the derivative of `F` at `x0`."""

    @abc.abstractmethod
    def _step(self, model: Model, state: Any, tol: Array) -> Any:
        """The `State` after one Newton-type step."""

    @property
    @abc.abstractmethod
    def _rescales(self) -> bool:
        """Whether the scaling follows the iterate. In the papers' own algorithms it does not."""

    @abc.abstractmethod
    def _rescaled(self, model: Model, state: Any, scaling: Scaling) -> Any:
        """The same point in other units, with any verdict withdrawn."""

    def _suits(self, model: Model) -> bool:
        """Whether to be the default for a model of a type that it takes."""
        return True

    def _prepared(self, model: Model) -> Model:
        """The model as this solver takes it."""
        return model.with_hessian()

    def _may_rescale(self, model: Model, state: Any) -> Array:
        """False while other units would do harm."""
        return jnp.bool_(True)

    def _can_succeed(self, state: Any) -> Array:
        """False if a stationary point need not be a solution."""
        return jnp.bool_(True)
