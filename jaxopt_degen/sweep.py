"""Solve one problem for each of many parameters."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_degen.problems.base import Problem, building
from jaxopt_degen.problems.held import combine, is_data, is_module, separate, whole
from jaxopt_degen.problems.inputs import with_arrays
from jaxopt_degen.runtime.batching.blocks import in_one_program
from jaxopt_degen.runtime.batching.chunks import along_path, in_chunks
from jaxopt_degen.runtime.batching.devices import check_devices, default_devices
from jaxopt_degen.runtime.batching.rows import shape_of_rows
from jaxopt_degen.runtime.tracing.compilation import is_outermost
from jaxopt_degen.runtime.tracing.conversions import copied
from jaxopt_degen.runtime.tracing.garbage import rarely_collecting
from jaxopt_degen.runtime.tracing.program import Program
from jaxopt_degen.settings import Settings, WarmStart, as_pair, check_settings
from jaxopt_degen.solution import Solution
from jaxopt_degen.solve import raise_on_failure, solve_one
from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.trees import PyTree, record


@rarely_collecting()
def sweep(
    make_problem: Callable[[PyTree], Problem],
    params: PyTree,
    solver: Solver | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: WarmStart = None,
    smoothing: float | Array = 0.0,
    history: bool = False,
    throw: bool = False,
    path: bool = False,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve `make_problem(p)` for each slice `p` of `params` along its leading axis.

    Each problem gets its own status, and one that fails changes no other. It uses every core and
    device, and under `jax.distributed` every host. It also works under `jit`, `vmap` and
    differentiation.

    Args:
        make_problem: A JAX-traceable function from one slice of `params` to a problem.
        params: A pytree of arrays whose leading axes have the same length. NumPy's arrays and
            memory maps go to the devices a chunk at a time.
        solver, tol, max_iter, smoothing, history, throw: As in `solve`.
        warm_start: One start for each problem, such as the result of an earlier sweep. With
            `path`, a single start for the first problem.
        path: Solve in order, each problem from the last solution found, and from its own `x0` if
            that fails. This follows one branch of solutions, on one core.
        devices: The devices to share the problems among. By default all, or those that a mesh,
            `jax.default_device` or the placement of `params` names.
        progress: Whether to show a progress bar. By default one appears after two seconds in a
            terminal or a notebook. There is none under a transformation.

    Returns:
        A `Solution` whose arrays have that leading axis.

    Raises:
        TypeError: If `make_problem` is not a function that returns a problem, `path` is not a
            boolean or `devices` is not a list of devices, and as in `solve`.
        ValueError: If the arrays in `params` and `warm_start` do not share a leading axis, the
            devices cannot be used together or the hosts were given different sweeps, and as in
            `solve`.
        MemoryError: As in `solve`.
        SolveError: If `throw` is set and any problem fails.

    Example:
        >>> def make_problem(p):
        ...     return jd.NLP(lambda x: (x - p) ** 2, 0.0, ub=2.0)
        >>> print(jd.sweep(make_problem, jnp.array([1.0, 3.0])).x.round(3))
        [1. 2.]
    """
    if not callable(make_problem):
        raise TypeError("make_problem must be a function from one slice of params to a problem.")
    if not isinstance(path, bool | np.bool_):
        raise TypeError("path must be True or False. Give the points of the path as params.")
    params, starts, devices = with_arrays(params), as_pair(warm_start), check_devices(devices)
    if any(map(is_module, jax.tree.leaves(params, is_leaf=is_module))):
        params, skeleton = separate(params)
        make_problem = functools.partial(_of_arrays, make_problem, skeleton)
    count = _count(params, None if path else starts)
    build = building(make_problem, jax.tree.map(shape_of_rows, params))
    settings = check_settings(build.outputs, solver, tol, max_iter, smoothing, history, False)
    job = _Job(build, settings)
    if count and _is_concrete((job, params, starts)):
        devices = devices or default_devices((params, job))
        run = along_path if path else in_chunks
        with jax.set_mesh(None):
            solution = run(job, params, starts, devices, progress)
    else:
        params, starts = copied((params, starts))
        solution = in_one_program(job, params, starts, path, devices)
    if throw:
        raise_on_failure(solution)
    return replace(solution, x=whole(solution.x))


def _of_arrays(make_problem: Callable[[PyTree], Problem], skeleton: Any, arrays: Any) -> Problem:
    """The modules of an ensemble share their settings."""
    return make_problem(combine(arrays, skeleton))


@record
class _Job:
    build: Program
    settings: Settings

    def __call__(self, param: PyTree, warm_start: PyTree, max_iter: Any = None) -> Solution:
        settings = self.settings if max_iter is None else replace(self.settings, max_iter=max_iter)
        return solve_one(self.build, param, warm_start, settings)


def _is_concrete(arguments: PyTree) -> bool:
    """Whether Python can read the arguments now, and call compiled code with them."""

    def readable(leaf: Any) -> bool:
        if isinstance(leaf, jax.core.Tracer):
            return False
        return not isinstance(leaf, Array) or leaf.is_fully_addressable or leaf.is_fully_replicated

    compiles = not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return compiles and is_outermost() and all(map(readable, jax.tree.leaves(arguments)))


def _count(params: PyTree, warm_start: PyTree) -> int:
    leaves = jax.tree.leaves(params)
    if not leaves or not all(is_data(leaf) and np.ndim(leaf) > 0 for leaf in leaves):
        raise ValueError(
            "params must hold arrays with a leading axis, one entry for each problem. Let "
            "make_problem close over whatever the problems share."
        )
    counts = sorted({len(leaf) for leaf in leaves})
    if len(counts) > 1:
        raise ValueError(
            f"params has leading axes of lengths {counts}. Give every array one entry for each "
            "problem."
        )
    if any(np.shape(leaf)[:1] != (counts[0],) for leaf in jax.tree.leaves(warm_start)):
        raise ValueError(
            f"warm_start must have a leading axis of length {counts[0]}, like params. Give one "
            "start for each problem."
        )
    return counts[0]
