"""Gathers and scatters. With constant indices they cost nothing, and otherwise they are jobs."""

import functools
import math
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxopt_degen.vm.algebra import apply, fold
from jaxopt_degen.vm.elementwise import arithmetic, check_precision
from jaxopt_degen.vm.graph import CONSTANTS, Graph, Job
from jaxopt_degen.vm.opcodes import TRUE, Cells, Declined
from jaxopt_degen.vm.reductions import job

NAMES = frozenset({"gather", "dynamic_slice", "scatter", "scatter-add", "dynamic_update_slice"})


def translate(graph: Graph, equation: JaxprEqn, operands: list[Cells]) -> Cells:
    """The result of a primitive in `NAMES`."""
    name, params, array = equation.primitive.name, equation.params, operands[0]
    result: Any = equation.outvars[0].aval
    if result.size == 0 or array.size == 0:
        return np.zeros(result.shape, np.int64)
    if name.startswith("dynamic"):
        axes, update = tuple(range(array.ndim)), operands[1 : len(operands) - array.ndim]
        numbers = lax.GatherDimensionNumbers(axes, (), axes)
        starts = np.array(operands[1 + len(update) :], np.int64)
        sizes = update[0].shape if update else result.shape
        places, _ = _places(graph, array.shape, starts, numbers, sizes)
        return _put(graph, array, places, update[0]) if update else _take(graph, array, places)

    drops = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    numbers = params["dimension_numbers"]
    if name == "gather":
        places, inside = _places(graph, array.shape, operands[1], numbers, params["slice_sizes"])
        taken = _take(graph, array, places)
        if not drops:
            return taken
        filler = graph.constant(np.asarray(params["fill_value"], result.dtype))
        return apply(graph, "select", inside, taken, filler)

    updates = operands[2]
    numbers, sizes = _as_gather(numbers, array.ndim, updates.shape)
    places, inside = _places(graph, array.shape, operands[1], numbers, sizes)
    if params["mode"] != lax.GatherScatterMode.CLIP:
        places = apply(graph, "select", inside, places, graph.constant(-1))
    if name == "scatter":
        if (update := params["update_jaxpr"]) is not None and update.outvars != update.invars[1:]:
            raise Declined("it applies a function in a scatter")
        return _put(graph, array, places, updates)
    if result.dtype.kind != "f":
        raise Declined("it scatters integers")
    check_precision(graph, result)
    return _put(graph, array, places, updates, adds=True)


def _as_gather(scatter: Any, rank: int, updates: tuple[int, ...]) -> tuple[Any, list[int]]:
    """The gather that reads where this scatter writes, and the sizes of its slices."""
    single = (*scatter.inserted_window_dims, *scatter.operand_batching_dims)
    window = (updates[axis] for axis in scatter.update_window_dims)
    numbers = lax.GatherDimensionNumbers(*scatter)
    return numbers, [1 if axis in single else next(window) for axis in range(rank)]


def _places(
    graph: Graph, shape: tuple[int, ...], indices: Cells, numbers: Any, sizes: Any
) -> tuple[Cells, Cells]:
    """Where in a flat array a gather reads each entry, and whether its slice needed no clipping."""

    def integers(name: str, *operands: Cells) -> Cells:
        return arithmetic(graph, name, "i", {}, *operands)

    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    batch = indices.shape[:-1]
    grid = np.indices(batch)
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    start = graph.constant(sum((strides[a] * grid[b] for a, b in pairs), np.zeros(batch, int)))
    inside = np.full(batch, TRUE)
    for k, axis in enumerate(numbers.start_index_map):
        last = graph.constant(shape[axis] - sizes[axis])
        clipped = integers("clamp", graph.constant(0), indices[..., k], last)
        inside = apply(graph, "both", inside, integers("eq", clipped, indices[..., k]))
        start = integers("add", start, integers("mul", clipped, graph.constant(strides[axis])))

    single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    ranges = [strides[a] * np.arange(sizes[a]) for a in range(len(shape)) if a not in single]
    offsets = functools.reduce(np.add.outer, ranges, np.zeros((), int))
    window = tuple(range(len(batch), len(batch) + offsets.ndim))
    places = integers("add", np.expand_dims(start, window), graph.constant(offsets))
    inside = np.broadcast_to(np.expand_dims(inside, window), places.shape)
    return np.moveaxis(places, window, numbers.offset_dims), np.moveaxis(
        inside, window, numbers.offset_dims
    )


def _take(graph: Graph, array: Cells, places: Cells) -> Cells:
    if np.all(places < CONSTANTS):
        return np.asarray(array.ravel()[graph.bits[places]])
    return job(graph, Job("gather", (), [places.size]), [array, places])[0].reshape(places.shape)


def _put(graph: Graph, array: Cells, places: Cells, updates: Cells, adds: bool = False) -> Cells:
    """`array` with the updates at those places that are not negative."""
    if np.any(places >= CONSTANTS):
        scatter = Job("scatter_add" if adds else "scatter", (), [array.size])
        return job(graph, scatter, [array, places, updates])[0].reshape(array.shape)
    known = graph.bits[places.ravel()]
    known, updates, result = known[known >= 0], updates.ravel()[known >= 0], array.flatten()
    if adds:
        runs = np.append(np.arange(array.size), known)
        result = fold(graph, "sum", runs, array.size, np.append(result, updates))
    else:
        result[known] = updates
    return result.reshape(array.shape)
