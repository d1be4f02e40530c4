"""Check the options that `solve` and `sweep` share, and fill in their defaults."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_degen.kkt.optimality import DEFAULT_TOL
from jaxopt_degen.native import kernel
from jaxopt_degen.problems.base import Flattened
from jaxopt_degen.problems.held import is_data, unknowns_of
from jaxopt_degen.problems.inputs import check_real
from jaxopt_degen.problems.paired import PairedModel
from jaxopt_degen.solution import Multipliers, Solution
from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.solvers.dual.solver import DualActiveSet
from jaxopt_degen.solvers.loop import Loop
from jaxopt_degen.solvers.monotone.lcp import LCPPathFollowing
from jaxopt_degen.solvers.monotone.vi import VIPathFollowing
from jaxopt_degen.solvers.nlp.interior_point import InteriorPoint
from jaxopt_degen.solvers.nlp.sqp import StabilizedSQP
from jaxopt_degen.solvers.pairs.loop import StagedLoop
from jaxopt_degen.trees import PyTree, record, static

AnyLoop = Loop | StagedLoop
WarmStart = Solution | tuple[PyTree, Multipliers] | None

# A problem's default is the first of these that takes it and suits it.
_SOLVERS: tuple[Solver, ...] = (
    DualActiveSet(),
    LCPPathFollowing(),
    InteriorPoint(),
    StabilizedSQP(),
    VIPathFollowing(),
)

# A problem with pairs may take this many times the steps of a smooth one.
_STAGED_ITERATIONS = 3


@record
class Settings:
    """The numbers are data, so that changing them compiles nothing.

    Attributes:
        smoothing: None if it is known to be 0, so that no derivative compiles the central path.
    """

    tol: Any
    max_iter: Any
    smoothing: Any
    loop: AnyLoop = static()


def check_settings(
    problem: Flattened,
    solver: Solver | None,
    tol: Any,
    max_iter: Any,
    smoothing: Any,
    history: bool,
    verbose: bool,
) -> Settings:
    """The settings for a problem, of which only the shapes need be known."""
    kernel.warn_if_absent()
    solver = _choose_solver(solver, problem)
    staged = isinstance(problem.model, PairedModel)
    if staged and not solver._rescales:
        raise TypeError(f"solver={solver!r} does not take pairs. Leave globalize=True.")
    usual = solver._default_max_iter * (_STAGED_ITERATIONS if staged else 1)
    max_iter = usual if max_iter is None else _check_max_iter(max_iter, history)
    loop = (StagedLoop if staged else Loop)(solver, max_iter + 1 if history else 0, bool(verbose))
    dtype = problem.model.x0.dtype
    return Settings(_check_tol(tol, dtype), max_iter, _check_smoothing(smoothing, dtype), loop)


def as_pair(warm_start: WarmStart) -> tuple[PyTree, Multipliers] | None:
    """A warm start of either kind as `(x, Multipliers)`."""
    if warm_start is None:
        return None
    if isinstance(warm_start, Solution):
        return unknowns_of(warm_start.x), warm_start.multipliers
    is_pair = isinstance(warm_start, tuple | list) and len(warm_start) == 2
    if not is_pair or not isinstance(warm_start[1], Multipliers):
        raise TypeError(
            "warm_start must be a Solution or a pair (x, jd.Multipliers(...)). To start from a "
            "point without multipliers, give it as the problem's x0."
        )
    return check_real((unknowns_of(warm_start[0]), warm_start[1]), "warm_start")


def _choose_solver(solver: Solver | None, problem: Flattened) -> Solver:
    kind = problem.kind
    suitable = [candidate for candidate in _SOLVERS if issubclass(kind, candidate._takes)]
    if solver is None:
        return next(candidate for candidate in suitable if candidate._suits(problem.model))
    if isinstance(solver, Solver) and issubclass(kind, solver._takes):
        return solver
    names = " or ".join(f"jd.{type(candidate).__name__}()" for candidate in suitable)
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as {names}, not {solver!r}.")
    raise TypeError(f"solver={solver!r} does not take a jd.{kind.__name__}. Use {names}.")


def _check_tol(tol: Any, dtype: np.dtype) -> Any:
    if tol is None:
        return DEFAULT_TOL[dtype]
    if isinstance(tol, jax.core.Tracer):
        return tol
    if np.ndim(tol) != 0 or isinstance(tol, str) or not 0 < tol < np.inf:
        raise ValueError(f"tol must be a positive number, not {tol!r}.")
    eps = np.finfo(dtype).eps
    if tol < eps:
        wider = ', or use float64 with jax.config.update("jax_enable_x64", True)'
        raise ValueError(
            f"tol={tol:g} is below the precision of {dtype}, which is {eps:.1e}. Raise tol"
            f"{wider if dtype == np.float32 else ''}."
        )
    return float(tol)


def _check_max_iter(max_iter: Any, history: bool) -> Any:
    if isinstance(max_iter, jax.core.Tracer):
        if history:
            raise TypeError("max_iter sets the length of the history, so it cannot be traced.")
        return max_iter
    if np.ndim(max_iter) != 0 or isinstance(max_iter, str) or max_iter < 0 or max_iter % 1 != 0:
        raise ValueError(f"max_iter must be a whole number of at least 0, not {max_iter!r}.")
    return min(int(max_iter), np.iinfo(np.int32).max)


def _check_smoothing(smoothing: Any, dtype: np.dtype) -> Any:
    if type(smoothing) is float and smoothing == 0:
        return None
    traced = isinstance(smoothing, jax.core.Tracer)
    is_number = is_data(smoothing) and np.ndim(smoothing) == 0
    kind = jnp.result_type(smoothing) if is_number else bool
    is_real = jnp.issubdtype(kind, jnp.floating) or jnp.issubdtype(kind, jnp.integer)
    if not is_real or not (traced or 0 <= float(smoothing) <= float(np.finfo(dtype).max)):
        raise ValueError(
            f"smoothing must be one finite number of at least 0, not {smoothing!r}. It is the "
            "product of slack and multiplier at which derivatives are taken, such as 1e-2."
        )
    return smoothing if traced else float(smoothing) or None
