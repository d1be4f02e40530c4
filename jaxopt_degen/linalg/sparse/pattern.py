"""Where a matrix may have nonzero entries."""

from __future__ import annotations

import functools
import hashlib
from typing import Any

import numpy as np


class Pattern:
    """Positions in compressed rows, sorted and without repeats. Equal patterns compare equal.

    Attributes:
        pointers: Row `i` has the entries from `pointers[i]` up to `pointers[i + 1]`.
        rows, columns: The position of each entry.
    """

    def __init__(self, shape: tuple[int, int], rows: Any, columns: Any) -> None:
        self.shape = int(shape[0]), int(shape[1])
        # `np.unique` hashes integers, which takes many times as long as to sort them.
        keys = np.sort(self._keys(rows, columns), axis=None)
        keys = keys[np.diff(keys, prepend=keys[:1] - 1) != 0]
        self.rows, self.columns = (a.astype(np.int32) for a in divmod(keys, max(1, self.shape[1])))
        self.pointers = np.searchsorted(self.rows, np.arange(self.shape[0] + 1)).astype(np.int32)
        self._digest = self.shape, hashlib.blake2b(keys.tobytes()).digest()

    @classmethod
    def of(cls, matrix: Any) -> Pattern:
        """The stored entries of a SciPy matrix."""
        entries = matrix.tocoo()
        return cls(matrix.shape, entries.row, entries.col)

    @property
    def size(self) -> int:
        return self.rows.size

    @property
    def lengths(self) -> np.ndarray:
        """The number of entries in each row."""
        return np.diff(self.pointers)

    def transpose(self) -> Pattern:
        return self._transposed

    @functools.cached_property
    def _transposed(self) -> Pattern:
        return Pattern((self.shape[1], self.shape[0]), self.columns, self.rows)

    def symmetrized(self) -> Pattern:
        """The union with the transpose."""
        both = np.concatenate([self.rows, self.columns]), np.concatenate([self.columns, self.rows])
        return Pattern(self.shape, *both)

    def find(self, rows: Any, columns: Any) -> np.ndarray:
        """The number of the entry at each position, or `size` where there is none."""
        keys, wanted = np.append(self._keys(self.rows, self.columns), -1), self._keys(rows, columns)
        places = np.searchsorted(keys[:-1], wanted)
        return np.where(keys[places] == wanted, places, self.size).astype(np.int32)

    def to_scipy(self) -> Any:
        """A boolean `csr_array`."""
        from scipy.sparse import csr_array

        return csr_array((np.ones(self.size, bool), self.columns, self.pointers), self.shape)

    def _keys(self, rows: Any, columns: Any) -> np.ndarray:
        return np.asarray(rows, np.int64) * self.shape[1] + np.asarray(columns, np.int64)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Pattern({self.shape[0]} by {self.shape[1]}, {self.size} entries)"
