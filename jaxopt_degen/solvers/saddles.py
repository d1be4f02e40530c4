"""A solve of a lifted problem is no success if it ends on a saddle that the lifting made."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_degen import vm
from jaxopt_degen.lifting.lifted import Lifting
from jaxopt_degen.lifting.tips import unopposed
from jaxopt_degen.model import Point
from jaxopt_degen.solvers.run import Outcome, Task
from jaxopt_degen.solvers.termination import near_enough
from jaxopt_degen.status import Status
from jaxopt_degen.trees import irregular, max_abs


def off_saddles(lifting: Lifting, task: Task, outcome: Outcome) -> Outcome:
    """The outcome, `STALLED` if a norm at its tip leaves some force on `x` unopposed."""

    def error(task: Task, point: Point, size: Array) -> Array:
        model, one = task.model, jnp.ones_like(task.tol)

        def hessian_times(x: Array, direction: Array) -> Array:
            return model.hessian_times(x, point.y, one, direction)

        force = unopposed(lifting, point.x, size, lifting.kinks.inputs_of(model), hessian_times)
        own = jnp.abs(model.evaluate(point.x).gradient)
        own += jnp.abs(model.curvature(point.x, irregular(size) * size))
        own = jnp.where(own > 0, own, max_abs(own * size) / size)
        return max_abs(force / own[: force.size])

    left = vm.run(error, task, outcome.point, outcome.size)
    false = (outcome.status == Status.SOLVED) & (left > near_enough(task.tol))
    status = jnp.where(false, jnp.int32(Status.STALLED), outcome.status)
    return replace(outcome, status=status, error=jnp.where(false, left, outcome.error))
