"""Gathers and scatters. With constant indices they cost nothing, and otherwise they are jobs."""

import functools
import math
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxopt_degen.vm import integers
from jaxopt_degen.vm.algebra import apply
from jaxopt_degen.vm.cells import Cells, joined
from jaxopt_degen.vm.elementwise import arithmetic, check_precision, fitted
from jaxopt_degen.vm.folds import fold
from jaxopt_degen.vm.graph import ALL_LANES, Graph
from jaxopt_degen.vm.jobs import job
from jaxopt_degen.vm.opcodes import TRUE, ZERO, Declined

NAMES = frozenset({"gather", "dynamic_slice", "scatter", "scatter-add", "dynamic_update_slice"})

# The job for unknown places and the fold for known ones, by whether numbers are added or integers.
_ADDING = {True: ("scatter_add", "sum"), False: ("scatter_add_integers", "sum_integers")}

Places = Cells | np.ndarray
"""Places in a flat array: the cells that will hold them, or if they are known their values."""


def translate(graph: Graph, equation: JaxprEqn, operands: list[Cells]) -> Cells:
    """The result of a primitive in `NAMES`."""
    name, params, array = equation.primitive.name, equation.params, operands[0]
    result: Any = equation.outvars[0].aval
    if result.size == 0 or array.size == 0:
        return Cells.one(ZERO).spread(result.shape)
    index: Any = equation.invars[-1 if name.startswith("dynamic") else 1].aval
    if name.startswith("dynamic"):
        rank = len(array.shape)
        axes, update = tuple(range(rank)), operands[1 : len(operands) - rank]
        numbers = lax.GatherDimensionNumbers(axes, (), axes)
        starts = _signed(graph, joined(operands[1 + len(update) :]), index.dtype)
        sizes = update[0].shape if update else result.shape
        places, _ = _places(graph, array.shape, starts, numbers, sizes)
        return _put(graph, array, places, update[0]) if update else take(graph, array, places)

    numbers, indices = params["dimension_numbers"], _signed(graph, operands[1], index.dtype)
    if name == "gather":
        places, inside = _places(graph, array.shape, indices, numbers, params["slice_sizes"])
        taken = take(graph, array, places)
        if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP or inside.only == TRUE:
            return taken
        filler = graph.constant(np.asarray(params["fill_value"], result.dtype))
        return apply(graph, "select", inside, taken, filler)

    updates = operands[2]
    numbers, sizes = _as_gather(numbers, len(array.shape), updates.shape)
    places, inside = _places(graph, array.shape, indices, numbers, sizes)
    if params["mode"] != lax.GatherScatterMode.CLIP and inside.only != TRUE:
        cells = places if isinstance(places, Cells) else graph.constant(places)
        places = apply(graph, "select", inside, cells, graph.constant(-1))
    if name == "scatter":
        if (update := params["update_jaxpr"]) is not None and update.outvars != update.invars[1:]:
            raise Declined("it applies a function in a scatter")
        return _put(graph, array, places, updates)
    if result.dtype.kind == "b":
        raise Declined("it adds truths in a scatter")
    check_precision(graph, result.dtype, updates)
    total = _put(graph, array, places, updates, _ADDING[result.dtype.kind == "f"])
    return fitted(graph, total, result.dtype)


def _signed(graph: Graph, indices: Cells, dtype: np.dtype) -> Cells:
    if not integers.fills_cell(graph, dtype):
        return indices
    huge = apply(graph, "less_integers", indices, graph.constant(0))
    return apply(graph, "select", huge, graph.constant(np.iinfo(np.int32).max), indices)


def _as_gather(scatter: Any, rank: int, updates: tuple[int, ...]) -> tuple[Any, list[int]]:
    """The gather that reads where this scatter writes, and the sizes of its slices."""
    single = (*scatter.inserted_window_dims, *scatter.operand_batching_dims)
    window = (updates[axis] for axis in scatter.update_window_dims)
    numbers = lax.GatherDimensionNumbers(*scatter)
    return numbers, [1 if axis in single else next(window) for axis in range(rank)]


def _places(
    graph: Graph, shape: tuple[int, ...], indices: Cells, numbers: Any, sizes: Any
) -> tuple[Places, Cells]:
    """Where in a flat array a gather reads each entry, and whether its slice needed no clipping."""

    def integer(name: str, *operands: Cells) -> Cells:
        return arithmetic(graph, name, "i", {}, *operands)

    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    batch, known = indices.shape[:-1], np.zeros(indices.shape[:-1], int)
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    for a, b in pairs:
        known = known + strides[a] * np.indices(batch, sparse=True)[b]
    start, inside = None, ALL_LANES
    for k, axis in enumerate(numbers.start_index_map):
        index = (
            indices.reshape(batch) if indices.shape[-1] == 1 else Cells.of(indices.table[..., k])
        )
        last = shape[axis] - sizes[axis]
        if index.is_constant:
            values = graph.constant.values(index)
            within = graph.constant((values >= 0) & (values <= last))
            known = known + strides[axis] * np.clip(values, 0, last).astype(int)
        else:
            clipped = integer("clamp", graph.constant(0), index, graph.constant(last))
            within = integer("eq", clipped, index)
            moved = integer("mul", clipped, graph.constant(strides[axis]))
            start = moved if start is None else integer("add", start, moved)
        inside = apply(graph, "both", inside, within)

    single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    ranges = [strides[a] * np.arange(sizes[a]) for a in range(len(shape)) if a not in single]
    offsets = functools.reduce(np.add.outer, ranges, np.zeros((), int))
    window = tuple(range(len(batch), len(batch) + offsets.ndim))
    places = np.asarray(np.expand_dims(known, window) + offsets)
    places = np.moveaxis(places, window, numbers.offset_dims)

    def placed(cells: Cells) -> Cells:
        if cells.only is not None:
            return Cells.one(cells.only).spread(places.shape)
        table = np.moveaxis(np.expand_dims(cells.table, window), window, numbers.offset_dims)
        return Cells.of(np.broadcast_to(table, places.shape))

    if start is None:
        return places, placed(inside)
    return integer("add", placed(start), graph.constant(places)), placed(inside)


def _known(graph: Graph, places: Places) -> Places:
    if isinstance(places, Cells) and places.is_constant:
        return np.asarray(graph.constant.values(places))
    return places


def take(graph: Graph, array: Cells, places: Places) -> Cells:
    """The entries at these places of the flat array."""
    places = _known(graph, places)
    if not isinstance(places, Cells):
        return array.take(places)
    return job(graph, "gather", [array, places], [places.shape])[0]


def _put(
    graph: Graph, array: Cells, places: Places, updates: Cells, adds: tuple[str, str] | None = None
) -> Cells:
    """`array` with the updates at those places that are not negative."""
    places = _known(graph, places)
    if isinstance(places, Cells):
        name = adds[0] if adds else "scatter"
        return job(graph, name, [array, places, updates], [array.shape])[0]
    inside = places.ravel() >= 0
    known, values = places.ravel()[inside], updates.flat[inside]
    if adds:
        targets, terms = np.append(np.arange(array.size), known), np.append(array.flat, values)
        return fold(graph, adds[1], targets, array.size, Cells.of(terms)).reshape(array.shape)
    result = array.flat.copy()
    result[known] = values
    return Cells.of(result).reshape(array.shape)
