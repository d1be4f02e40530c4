"""Share a sweep among the processes of `jax.distributed`, which exchange only their results."""

import itertools
import zlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_degen.runtime.batching.rows import on_host
from jaxopt_degen.trees import PyTree

# Results pass through the devices in pieces of about this many bytes from each process.
_PIECE_BYTES = 2**22

# Processes compare this many rows of each argument. Comparing all would have each read them all.
_SAMPLED_ROWS = 256


def shares(count: int, devices: Sequence[Any]) -> dict[int, range]:
    """The problems of each process, in proportion to its devices."""
    owners = sorted(device.process_index for device in devices)
    processes = sorted(set(owners))
    edges = [owners.index(process) * count // len(owners) for process in processes]
    ranges = itertools.starmap(range, itertools.pairwise([*edges, count]))
    return dict(zip(processes, ranges, strict=True))


def check_agreement(arguments: PyTree) -> None:
    """Raise in every process if they were not all given the same sweep."""
    digest = 0
    for leaf in jax.tree.leaves(arguments):
        array = np.atleast_1d(on_host(leaf))
        sample = array[:: max(1, len(array) // _SAMPLED_ROWS)]
        digest = zlib.crc32(f"{array.shape}{array.dtype}".encode() + sample.tobytes(), digest)
    if np.ptp(_from_all(np.uint32(digest))):
        raise ValueError(
            "The processes were given different sweeps. Give each the same params, options and "
            "closed-over arrays, or pass devices=jax.local_devices() for a sweep of its own."
        )


def exchange(results: PyTree, owned: dict[int, range]) -> None:
    """Fill in the rows of `results` that other processes have solved."""
    leaves = [leaf for leaf in jax.tree.leaves(results) if leaf.size]
    tables = [leaf.reshape(len(leaf), -1).view(np.uint8) for leaf in leaves]
    edges = np.cumsum([0, *(table.shape[1] for table in tables)])
    longest = max(map(len, owned.values()))
    # A power of two, since each size of piece compiles a small program.
    height = 2 ** (min(longest, max(1, _PIECE_BYTES // int(edges[-1]))) - 1).bit_length()
    for offset in range(0, longest, height):
        parts = {process: rows[offset : offset + height] for process, rows in owned.items()}
        mine = parts[jax.process_index()]
        piece = np.zeros((height, edges[-1]), np.uint8)
        piece[: len(mine)] = np.hstack([table[mine.start : mine.stop] for table in tables])
        for rows, received in zip(parts.values(), _from_all(piece), strict=True):
            for table, columns in zip(tables, np.hsplit(received, edges[1:-1]), strict=True):
                table[rows.start : rows.stop] = columns[: len(rows)]


def _from_all(array: Any) -> np.ndarray:
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(np.asarray(array))
