"""Primitives that only move entries around, applied to NumPy arrays.

Applied to the numbers of the entries, they tell where each one goes. JAX could do the same, but
would compile every step first.
"""

from typing import Any

import numpy as np

_NAMES = """
    reshape squeeze transpose rev slice broadcast_in_dim concatenate stack unstack split tile pad
"""
NAMES = frozenset(_NAMES.split())


def rearrange(name: str, params: dict[str, Any], arrays: list[np.ndarray]) -> list[Any] | None:
    """The results of the primitive `name`, or None if it is not one of these."""
    first = arrays[0] if arrays else np.zeros(())
    match name:
        case "reshape":
            ordered = first.transpose(params["dimensions"] or range(first.ndim))
            return [ordered.reshape(params["new_sizes"])]
        case "squeeze":
            return [first.squeeze(tuple(params["dimensions"]))]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "rev":
            return [np.flip(first, tuple(params["dimensions"]))]
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            return [
                first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
            ]
        case "broadcast_in_dim":
            shape, axes = params["shape"], params["broadcast_dimensions"]
            new = tuple(axis for axis in range(len(shape)) if axis not in axes)
            return [np.broadcast_to(np.expand_dims(first.transpose(np.argsort(axes)), new), shape)]
        case "concatenate":
            return [np.concatenate(arrays, params["dimension"])]
        case "stack":
            return [np.stack(arrays, params["axis"])]
        case "unstack":
            return list(np.moveaxis(first, params["axis"], 0))
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "tile":
            return [np.tile(first, params["reps"])]
        case "pad":
            return [_pad(first, arrays[1], params["padding_config"])]
    return None


def _pad(array: np.ndarray, filler: np.ndarray, config: Any) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(config):
        size = array.shape[axis]
        length = low + high + size + max(size - 1, 0) * interior
        places = low + np.arange(size) * (interior + 1)
        inside = (places >= 0) & (places < length)
        old = np.moveaxis(array, axis, 0)
        new = np.full((length, *old.shape[1:]), filler, array.dtype)
        new[places[inside]] = old[inside]
        array = np.moveaxis(new, 0, axis)
    return array
