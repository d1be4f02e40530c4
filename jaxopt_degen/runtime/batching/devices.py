"""Which devices a sweep uses, and where its results go."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_degen.trees import PyTree

# Results that would take more than this share of a device's free memory stay on the host.
_SHARE_OF_MEMORY = 0.5


def check_devices(devices: Any) -> tuple[Any, ...] | None:
    """The `devices` argument of a sweep as a tuple."""
    if devices is None:
        return None
    listed = isinstance(devices, list | tuple | np.ndarray)
    chosen = tuple(np.ravel(np.array(devices, object))) if listed else (devices,)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be a list such as jax.local_devices(), not {devices!r}.")
    if len(set(chosen)) < len(chosen) or len({device.platform for device in chosen}) > 1:
        raise ValueError(f"devices must be distinct and of one platform, not {devices!r}.")
    processes = {device.process_index for device in chosen}
    if len(processes) < jax.process_count() and processes != {jax.process_index()}:
        raise ValueError(
            "devices must be this process's own, or include one of every process. Give "
            "jax.local_devices() or jax.devices()."
        )
    return chosen


def default_devices(arguments: PyTree) -> tuple[Any, ...]:
    """All devices, unless the caller has chosen some in one of JAX's ways."""
    if not (mesh := jax.sharding.get_mesh()).empty:
        return tuple(mesh.devices.flat)
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and leaf.committed:
            return tuple(sorted(leaf.sharding.device_set, key=lambda device: device.id))
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return tuple(jax.devices(chosen)) if chosen is None or isinstance(chosen, str) else (chosen,)


def delivered(results: PyTree, devices: Sequence[Any]) -> PyTree:
    """NumPy's `results` as JAX's, on the default device if that is among the local `devices`."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if not isinstance(default, jax.Device):
        default = jax.local_devices(backend=default)[0]
    home = default if default in devices else devices[0]
    if sum(leaf.nbytes for leaf in jax.tree.leaves(results)) > _SHARE_OF_MEMORY * _free(home):
        return results
    # Results on the default device are left uncommitted, so that they mix with any other array.
    return jax.device_put(results, None if home == default else home, may_alias=True)


def _free(device: Any) -> float:
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0)
