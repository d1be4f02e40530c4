"""Which entries an indexing primitive reads or writes, found without compiling anything."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

_CLIPPING = lax.GatherScatterMode.CLIP, lax.GatherScatterMode.PROMISE_IN_BOUNDS


def places(equation: Any, indices: list[np.ndarray]) -> np.ndarray:
    """The flat place in the operand of each entry that is taken or put, or -1 if it is outside."""
    name, params = equation.primitive.name, equation.params
    shape = equation.invars[0].aval.shape
    if name == "dynamic_slice":
        return _block(shape, indices, params["slice_sizes"])
    if name == "dynamic_update_slice":
        return _block(shape, indices, equation.invars[1].aval.shape)
    numbers, clip = params["dimension_numbers"], params["mode"] in _CLIPPING
    if name == "gather":
        return _windows(shape, equation.outvars[0].aval.shape, indices[0], numbers, clip)
    as_gather = lax.GatherDimensionNumbers(*numbers)
    return _windows(shape, equation.invars[2].aval.shape, indices[0], as_gather, clip)


def _block(shape: Sequence[int], starts: list[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
    found = np.zeros((), np.int64)
    for length, start, size in zip(shape, starts, sizes, strict=True):
        found = np.add.outer(
            found * length, min(max(int(start), 0), length - size) + np.arange(size)
        )
    return found


def _windows(
    shape: Sequence[int], result: Sequence[int], indices: np.ndarray, numbers: Any, clip: bool
) -> np.ndarray:
    grid = np.indices(result, np.int64, sparse=True)
    batch = [axis for axis in range(len(result)) if axis not in numbers.offset_dims]
    single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    spanned = [axis for axis in range(len(shape)) if axis not in single]
    window = dict(zip(spanned, numbers.offset_dims, strict=True))
    steps = [(axis, grid[along]) for axis, along in window.items()]
    lanes = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    steps += [(axis, grid[batch[along]]) for axis, along in lanes]
    inside = np.ones(result, bool)
    for k, axis in enumerate(numbers.start_index_map):
        start = np.expand_dims(indices[..., k].astype(np.int64), tuple(numbers.offset_dims))
        allowed = np.clip(start, 0, shape[axis] - (result[window[axis]] if axis in window else 1))
        steps.append((axis, allowed))
        inside &= clip | (allowed == start)
    return np.where(inside, sum(step * math.prod(shape[axis + 1 :]) for axis, step in steps), -1)
