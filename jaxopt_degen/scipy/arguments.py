"""Check the arguments that state a problem to SciPy, and bring their many forms to one."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import scipy.sparse
from scipy.optimize import (
    BFGS,
    Bounds,
    HessianUpdateStrategy,
    LinearConstraint,
    NonlinearConstraint,
)

from jaxopt_degen.model import INFINITY
from jaxopt_degen.problems.calling import check_function

TRACED = (
    "minimize runs in Python as SciPy's does, so it cannot be under jit, vmap or grad. There, use "
    "jd.solve(jd.NLP(...))."
)

_DIFFERENCES = ("2-point", "3-point", "cs")

P = ParamSpec("P")
T = TypeVar("T")


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run in float64, as SciPy does. Callbacks and supplied derivatives keep their precision."""

    @functools.wraps(function)
    def widened(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return widened


@dataclasses.dataclass(frozen=True)
class Term:
    """The objective, or a constraint `lb <= function(x, *args) <= ub`.

    Attributes:
        jac, hess, hessp: The user's own derivatives as functions of `x`, or None. `hess` also takes
            a weight for each row, and `hessp` a direction.
        with_gradient: Whether `function` returns its gradient too.
    """

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    lb: Any = -np.inf
    ub: Any = np.inf
    jac: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    hessp: Callable[..., Any] | None = None
    with_gradient: bool = False


@dataclasses.dataclass(frozen=True)
class Statement:
    """A problem as it was given to `minimize`.

    Attributes:
        terms: The objective, and then the constraints.
        box: The lower and upper bounds, or None if there are none.
        widened: Whether the caller computes in float32.
        warnings: One for each thing that was asked for and will not be done.
    """

    terms: list[Term]
    x0: np.ndarray
    box: tuple[np.ndarray, np.ndarray] | None
    widened: bool
    warnings: list[str]


def read_statement(
    fun: Any, x0: Any, args: Any, jac: Any, hess: Any, hessp: Any, bounds: Any, constraints: Any
) -> Statement:
    start = _start(x0)
    warnings = [*_approximation("jac", jac, (True, False)), *_approximation("hess", hess)]
    if hessp is not None:
        check_function(hessp, "hessp")
    terms = [_objective(fun, args if isinstance(args, tuple) else (args,), jac, hess, hessp)]
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    for index, constraint in enumerate(constraints):
        terms.append(_constraint(f"constraints[{index}]", constraint, start.size, warnings))
    for term in terms:
        check_function(term.function, term.name)
    box = None if bounds is None else _box(bounds, start.size)
    for term in terms[1:]:
        warnings.extend(_read_as_infinite(term.name, term.lb, term.ub))
    warnings.extend(_read_as_infinite("bounds", *box) if box else ())
    return Statement(terms, start, box, not jax.config.read("jax_enable_x64"), warnings)


def _start(x0: Any) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x0)):
        raise TypeError(TRACED)
    start = np.atleast_1d(np.asarray(x0))
    if start.dtype.kind not in "biuf":
        raise TypeError(f"x0 must hold real numbers, not {start.dtype}. jd.NLP takes pytrees.")
    if start.ndim != 1:
        raise ValueError(f"x0 must have one dimension, not shape {start.shape}. jd.NLP takes any.")
    return start.astype(float)


def _box(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        if isinstance(bounds, Bounds):
            bounds = zip(bounds.lb, bounds.ub, strict=True)
        pairs = [(_limit(low, -np.inf), _limit(high, np.inf)) for low, high in bounds]
        lb, ub = np.broadcast_to(pairs, (size, 2)).T
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a Bounds or a sequence of pairs (min, max), for {size} unknowns."
        ) from error
    if not np.all(lb <= ub):
        index = np.argmin(lb <= ub)
        raise ValueError(f"bounds leave x[{index}] no value: from {lb[index]} to {ub[index]}.")
    return lb, ub


def _read_as_infinite(name: str, lb: Any, ub: Any) -> Iterator[str]:
    """A warning, if a finite limit is so large that it will be dropped."""
    with contextlib.suppress(TypeError, ValueError):  # Such limits get an error later.
        limits = np.concatenate([np.ravel(lb), np.ravel(ub)]).astype(float)
        for limit in limits[np.isfinite(limits) & (np.abs(limits) >= INFINITY)][:1]:
            yield (
                f"The limit {limit:g} of {name} is read as infinite, as is any of size "
                f"{INFINITY:g} or more. Write np.inf for no limit, or change the units to keep it."
            )


def _limit(value: Any, absent: float) -> float:
    return absent if value is None else np.asarray(value, float).item()


def _objective(fun: Any, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any) -> Term:
    # For jac=True, SciPy hands a `method` the function inside a cache that only NumPy can use.
    if type(fun).__name__ == "MemoizeJac":
        fun, jac = fun.fun, True
    return Term(
        "fun",
        fun,
        args,
        jac=(lambda x: fun(x, *args)[1]) if jac is True else _with_args(jac, args),
        hess=(lambda x, _: hess(x, *args)) if callable(hess) else None,
        hessp=_with_args(hessp, args),
        with_gradient=jac is True,
    )


def _with_args(function: Any, args: tuple[Any, ...]) -> Callable[..., Any] | None:
    return (lambda *first: function(*first, *args)) if callable(function) else None


def _constraint(name: str, given: Any, size: int, warnings: list[str]) -> Term:
    if isinstance(given, Mapping):
        return _from_dict(name, given, warnings)
    if not isinstance(given, LinearConstraint | NonlinearConstraint):
        raise TypeError(
            f"{name} is a {type(given).__name__}. Give a LinearConstraint, a NonlinearConstraint, "
            "or a dict such as {'type': 'ineq', 'fun': g} for g(x) >= 0."
        )
    if np.any(given.keep_feasible):
        warnings.append(
            f"{name} has keep_feasible, but only bounds are kept on the way to the solution. "
            "Functions may be evaluated where this constraint fails."
        )
    if isinstance(given, LinearConstraint):
        if given.A.shape[1] != size:
            raise ValueError(f"{name} has {given.A.shape[1]} columns, but x0 has {size} entries.")
        return Term(name, _product, (given.A,), given.lb, given.ub)
    # SciPy fills in these two when no derivative is given.
    warnings.extend(_approximation(f"{name}.jac", given.jac, ("2-point",)))
    if not isinstance(given.hess, BFGS):
        warnings.extend(_approximation(f"{name}.hess", given.hess))
    for setting in ("finite_diff_rel_step", "finite_diff_jac_sparsity"):
        if getattr(given, setting) is not None:
            warnings.append(f"{name}.{setting} has no effect, since derivatives come from JAX.")
    jac, hess = _with_args(given.jac, ()), _with_args(given.hess, ())
    return Term(name, given.fun, (), given.lb, given.ub, jac, hess)


def _from_dict(name: str, given: Mapping[str, Any], warnings: list[str]) -> Term:
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or "fun" not in given:
        raise ValueError(f"{name} must have a 'fun', and a 'type' that is 'eq' or 'ineq'.")
    if others := [key for key in given if key not in ("type", "fun", "jac", "args")]:
        warnings.append(f"These keys of {name} have no effect: {', '.join(map(str, others))}.")
    warnings.extend(_approximation(f"{name}['jac']", given.get("jac")))
    args = given.get("args", ())
    args = tuple(args) if np.iterable(args) else (args,)
    ub = 0.0 if kind == "eq" else np.inf
    return Term(name, given["fun"], args, 0.0, ub, _with_args(given.get("jac"), args))


def _approximation(name: str, given: Any, silent: tuple[Any, ...] = ()) -> Iterator[str]:
    """A warning, if `given` asks for a derivative to be approximated."""
    if given is None or callable(given) or (isinstance(given, bool | str) and given in silent):
        return
    is_scheme = isinstance(given, str) and given in _DIFFERENCES
    if not is_scheme and not isinstance(given, HessianUpdateStrategy):
        raise ValueError(f"{name} must be a function or None, not {given!r}.")
    shown = repr(given) if is_scheme else f"{type(given).__name__}()"
    yield f"{name}={shown} is replaced by JAX's exact derivative. Leave it out to silence this."


def _product(x: jax.Array, matrix: Any) -> jax.Array:
    if not scipy.sparse.issparse(matrix):
        return np.asarray(matrix) @ x
    stored = matrix.tocoo()
    return jax.ops.segment_sum(stored.data * x[stored.col], stored.row, matrix.shape[0])
