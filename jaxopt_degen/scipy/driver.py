"""One call of `minimize`, from its arguments to its result."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxopt_degen.scipy import derivative_check, result
from jaxopt_degen.scipy.arguments import Statement, read_statement
from jaxopt_degen.scipy.options import Options, read_options
from jaxopt_degen.scipy.stepping import Stepper, at_once
from jaxopt_degen.scipy.translation import Translation, translate
from jaxopt_degen.solvers.base import Solver


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Solver | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> OptimizeResult:
    """Minimize a function written with `jax.numpy`, as `scipy.optimize.minimize` would.

    It computes in float64 whatever JAX's setting, and returns NumPy arrays. It can also be the
    `method` of SciPy's own function. Whatever it cannot honour gives an `OptimizeWarning`. For
    `jit`, `vmap` and `grad`, use `jd.solve`.

    Args:
        fun: The objective `fun(x, *args)`, which returns a scalar.
        x0: The start, a vector of real numbers.
        args: Further arguments of `fun`.
        method: "SLSQP" runs `jd.StabilizedSQP`, and None or "trust-constr" `jd.InteriorPoint`.
            Either solver may also be given itself.
        jac, hess, hessp: Not needed, since JAX differentiates `fun`. Functions given here or in a
            constraint are compared with its derivatives, and a difference gives a warning.
        bounds: A `Bounds`, or a pair `(min, max)` for each unknown, with None for no bound.
        constraints: Any of `LinearConstraint`, `NonlinearConstraint` and SciPy's dicts, whose
            inequalities are `>= 0`.
        tol: The error to reach, as in `jd.solve`. SciPy's other tolerances mean the same.
        callback: Called after each step, in any of SciPy's forms. It may raise `StopIteration`.
        options: `maxiter`, `disp`, `verbose`, `iprint`, `return_all` and the tolerances, and also
            `solver`, `sparsity` and `hessian`.
        more_options: The same, as SciPy passes them to a `method`.

    Returns:
        An `OptimizeResult` with SciPy's usual fields, and also `residual` and `multipliers`. Its
        `status` is the code of a `jd.Status`, unless the callback stopped the solve.

    Raises:
        TypeError: If `x0`, a constraint or `callback` has the wrong type, a function cannot be
            traced, or the call is made under a JAX transformation.
        ValueError: If the method is unknown, an option is out of range, `fun` does not return a
            scalar, or `x0`, the bounds or the constraints are malformed.
        MemoryError: As in `jd.solve`.

    Example:
        >>> from jaxopt_degen.scipy import minimize
        >>> below = {"type": "ineq", "fun": lambda x: 1 - x[0] - x[1]}
        >>> result = minimize(lambda x: jnp.sum((x - 1) ** 2), [0, 0], constraints=below)
        >>> print(result.x.round(6), result.multipliers.round(6))
        [0.5 0.5] [1.]
    """
    chosen = read_options(method, tol, {**(options or {}), **more_options})
    statement = read_statement(fun, x0, args, jac, hess, hessp, bounds, constraints)
    listener = None if callback is None else _listener(callback, chosen)
    _warn([*chosen.warnings, *statement.warnings])
    keep_feasible = np.any(getattr(bounds, "keep_feasible", False))
    if keep_feasible and not getattr(chosen.solver, "globalize", True):
        _warn(["bounds has keep_feasible, but with globalize=False the steps may leave them."])
    problem = translate(statement, chosen.sparsity, chosen.hessian)
    outcome = _run(statement, problem, chosen, listener)
    _warn(derivative_check.mistakes(statement, problem, outcome.x))
    if chosen.verbosity > 0:
        print(result.summary(outcome))
    return outcome


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, OptimizeWarning, stacklevel=3)


def _run(
    statement: Statement,
    problem: Translation,
    chosen: Options,
    listener: Callable[[OptimizeResult], bool] | None,
) -> OptimizeResult:
    if listener is None and not chosen.return_all:
        return result.conclude(problem, at_once(problem.nlp, chosen), False, chosen.is_trust_constr)
    stepper, visited, stopped = Stepper(problem.nlp, chosen), [statement.x0], False
    while stepper.running and not stopped:
        stepper.step()
        if chosen.return_all:
            visited.append(stepper.latest.x.copy())
        if listener is not None:
            stopped = listener(result.describe(problem, stepper.latest))
    # As in SciPy, a callback that stops the solve gets the point that it saw.
    reached = stepper.latest if stopped else stepper.best
    outcome = result.conclude(problem, reached, stopped, chosen.is_trust_constr)
    if chosen.return_all:
        outcome.allvecs = visited
    return outcome


def _listener(callback: Callable[..., Any], chosen: Options) -> Callable[[OptimizeResult], bool]:
    """A function that shows a step to `callback` in the form it takes, and says whether to stop."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, not a {type(callback).__name__}.")
    try:
        signature = inspect.signature(callback)
    except ValueError:  # Some built-in functions have none.
        signature = inspect.signature(lambda x: None)
    by_name = set(signature.parameters) == {"intermediate_result"}
    with_state = _takes(signature, 2) and (chosen.is_trust_constr or not _takes(signature, 1))

    def listen(state: OptimizeResult) -> bool:
        try:
            if by_name:
                answer = callback(intermediate_result=state)
            else:
                answer = callback(state.x, state) if with_state else callback(state.x)
        except StopIteration:
            return True
        # Only trust-constr listens to what its callbacks return.
        return (with_state or chosen.is_trust_constr) and bool(answer)

    return listen


def _takes(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
