"""What SciPy's `method`, `tol` and `options` mean here, and which of them mean nothing."""

import dataclasses
import math
import numbers
from typing import Any

from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.solvers.nlp.interior_point import InteriorPoint
from jaxopt_degen.solvers.nlp.sqp import StabilizedSQP

_COUNTERPARTS = {"slsqp": StabilizedSQP(), "trust-constr": InteriorPoint()}

_OTHER_METHODS = (
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"),
    *("dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
)

_TOLERANCES = ("tol", "ftol", "gtol", "xtol", "barrier_tol", "xatol", "fatol", "catol")

# SciPy also stops at a small step, so programs ask it for errors that float64 cannot reach.
_LEAST_TOL = 1e-14


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of a call of `minimize`.

    Attributes:
        verbosity: 1 prints a summary, and more prints each iteration too.
        is_trust_constr: That method's callbacks and results have a form of their own.
        warnings: One for each thing that was asked for and will not be done.
    """

    solver: Solver | None
    tol: float | None
    max_iter: int | None
    sparsity: Any
    hessian: Any
    verbosity: int
    return_all: bool
    is_trust_constr: bool
    warnings: list[str]


def read_options(method: Any, tol: float | None, given: dict[str, Any]) -> Options:
    # None asks for nothing, and is what SciPy would pass for an argument that it has added since.
    left = {name: value for name, value in given.items() if value is not None}
    warnings: list[str] = []
    solver = _solver(method, left.pop("solver", None), warnings)
    tolerances = [("tol", tol), *((name, left.pop(name, None)) for name in _TOLERANCES)]
    iprint = left.pop("iprint", 1)
    options = Options(
        solver=solver,
        tol=_tightest([(name, value) for name, value in tolerances if value is not None], warnings),
        max_iter=left.pop("maxiter", None),
        sparsity=left.pop("sparsity", "auto"),
        hessian=left.pop("hessian", "auto"),
        verbosity=max(left.pop("verbose", 0), iprint if left.pop("disp", False) else 0),
        return_all=bool(left.pop("return_all", False)),
        is_trust_constr=isinstance(method, str) and method.lower() == "trust-constr",
        warnings=warnings,
    )
    if left:
        warnings.append(
            f"These options have no effect here: {', '.join(map(str, left))}. Those that do are "
            f"maxiter, disp, verbose, iprint, return_all, solver, sparsity, hessian, "
            f"{', '.join(_TOLERANCES)}."
        )
    return options


def _solver(method: Any, option: Any, warnings: list[str]) -> Solver | None:
    if method is None:
        return option
    name = method.lower() if isinstance(method, str) else None
    if not isinstance(method, Solver) and name not in (*_COUNTERPARTS, *_OTHER_METHODS):
        raise ValueError(
            f"Unknown method {method!r}. Leave it out, or give 'SLSQP', 'trust-constr' or a solver "
            "such as jd.StabilizedSQP()."
        )
    if option is not None:
        raise ValueError("Both method and options['solver'] choose the solver. Give one of them.")
    if name is None:
        return method
    if name not in _COUNTERPARTS:
        warnings.append(
            f"There is no method {method!r} here, so jd.InteriorPoint() runs. It needs functions "
            "that are twice differentiable. Leave method out to silence this."
        )
    return _COUNTERPARTS.get(name)


def _tightest(tolerances: list[tuple[str, Any]], warnings: list[str]) -> float | None:
    """There is one measure of error, so it has to meet every tolerance."""
    for name, value in tolerances:
        number = value.item() if getattr(value, "shape", None) == () else value
        if not isinstance(number, numbers.Real) or not 0 <= float(number) < math.inf:
            raise ValueError(f"{name} must be a number of at least 0, not {value!r}.")
    if not tolerances:
        return None
    # In SciPy a tolerance of 0 turns its test off, and leaves the others to stop the solve.
    name, value = min(tolerances, key=lambda tolerance: tolerance[1] or math.inf)
    if value < _LEAST_TOL:
        warnings.append(f"{name}={value:g} is beyond float64, so it is raised to {_LEAST_TOL:g}.")
    return max(float(value), _LEAST_TOL)
