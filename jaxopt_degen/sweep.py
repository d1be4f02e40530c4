"""Solve one problem for each of many parameters."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_degen.problems.base import Flattened, Problem, flatten
from jaxopt_degen.problems.inputs import is_data, with_arrays
from jaxopt_degen.settings import Settings, WarmStart, as_pair, check_settings
from jaxopt_degen.solution import Solution
from jaxopt_degen.solve import raise_on_failure, solve_one
from jaxopt_degen.solvers.base import Solver
from jaxopt_degen.tracing.compilation import widely_compiled
from jaxopt_degen.tracing.program import Program, trace
from jaxopt_degen.trees import PyTree

# Problems are built a block at a time, since their data can be far larger than their parameters.
# A block holds about this many numbers of data, or as many in the Newton matrices that
# differentiating it would form.
_BLOCK_ENTRIES = 2**24


def sweep(
    make_problem: Callable[[PyTree], Problem],
    params: PyTree,
    solver: Solver | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: WarmStart = None,
    smoothing: float = 0.0,
    history: bool = False,
    throw: bool = False,
) -> Solution:
    """Solve `make_problem(p)` for each slice `p` of `params` along its leading axis.

    Each problem gets its own status, and one that fails changes no other. Works under `jit` and
    differentiation. The keyword arguments are those of `solve`.

    Args:
        make_problem: A JAX-traceable function from one slice of `params` to a problem.
        params: A pytree of arrays whose leading axes have the same length.
        warm_start: One start for each problem, such as the result of an earlier sweep.

    Returns:
        A `Solution` whose arrays have that leading axis.

    Example:
        >>> def make_problem(p):
        ...     return jd.NLP(lambda x: (x - p) ** 2, 0.0, ub=2.0)
        >>> print(jd.sweep(make_problem, jnp.array([1.0, 3.0])).x.round(3))
        [1. 2.]
    """
    if not callable(make_problem):
        raise TypeError("make_problem must be a function from one slice of params to a problem.")
    params, starts = _check_batch(with_arrays(params), as_pair(warm_start))
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), params)
    build = trace(_build, (make_problem,), one)
    settings = check_settings(build.outputs, solver, tol, max_iter, smoothing, history, False)
    compiled = widely_compiled(_solve_blocks, build.outputs.model.is_tiny)
    solution = compiled(build, (params, starts), settings)
    if throw:
        raise_on_failure(solution.status)
    return solution


def _build(make_problem: Callable[[PyTree], Problem], param: PyTree) -> Flattened:
    problem = make_problem(param)
    if not isinstance(problem, Problem):
        raise TypeError(f"make_problem must return a problem, not a {type(problem).__name__}.")
    return flatten(problem)


def _check_batch(params: PyTree, warm_start: PyTree) -> PyTree:
    leaves = jax.tree.leaves(params)
    if not leaves or not all(is_data(leaf) and jnp.ndim(leaf) > 0 for leaf in leaves):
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
    if any(jnp.shape(leaf)[:1] != (counts[0],) for leaf in jax.tree.leaves(warm_start)):
        raise ValueError(
            f"warm_start must have a leading axis of length {counts[0]}, like params. Give one "
            "start for each problem."
        )
    return jax.tree.map(jnp.asarray, (params, warm_start))


def _solve_blocks(build: Program, batch: PyTree, settings: Settings) -> Solution:
    solve_block = jax.jit(jax.vmap(lambda one: solve_one(build, one[0], one[1], settings)))
    count = len(jax.tree.leaves(batch)[0])
    model = build.outputs.model
    entries = sum(leaf.size for leaf in jax.tree.leaves(model))
    dense = (model.x0.size + model.row_count) ** 2
    entries = max(entries, dense if model.analysis is None else model.matrix_entries)
    blocks = -(-count * entries // _BLOCK_ENTRIES)
    if blocks <= 1:
        return solve_block(batch)
    size = -(-count // blocks)

    # The last block overlaps the one before it, so that nothing is padded or copied.
    def solve_next(results: Solution, start: jax.Array) -> tuple[Solution, None]:
        cut = functools.partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=size)
        paste = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(paste, results, solve_block(jax.tree.map(cut, batch))), None

    block = jax.eval_shape(solve_block, jax.tree.map(lambda leaf: leaf[:size], batch))
    empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), block)
    return lax.scan(solve_next, empty, jnp.minimum(jnp.arange(0, count, size), count - size))[0]
