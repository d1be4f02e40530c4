"""The numbers that are known before a program runs, and their cells."""

import itertools
from typing import Any

import numpy as np

from jaxopt_degen.vm.cells import Cells
from jaxopt_degen.vm.opcodes import WRITTEN_ZERO, Declined

# An array with up to this many changes of value is kept as runs of equal cells.
_FEW_CHANGES = 24

# Any other array gets consecutive cells. If at least this share of it is 0, 1 or true, those
# entries get the shared cells instead, so that identities such as 0 * x = 0 apply.
_SPECIAL_SHARE = 1 / 8


class Constants:
    """The constant cells of a program.

    Attributes:
        bits: The bits of each constant cell, and then room for more.
    """

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.integer = dtype, np.dtype(f"int{8 * dtype.itemsize}")
        self.bits, self.count = np.zeros(1024, self.integer), 0
        self._single: dict[int, int] = {}
        self._blocks: dict[bytes, Cells] = {}
        self._scalars: dict[tuple[type, Any], Cells] = {}
        for value in (0.0, 1.0, True, -0.0):  # In the order of their cells.
            self(value)
        self.count = WRITTEN_ZERO + 1

    def __call__(self, value: Any) -> Cells:
        """The cells that hold these numbers, integers or truths."""
        array = np.asarray(value)
        if array.ndim:
            return self._array(self._as_bits(array).ravel()).reshape(array.shape)
        key = array.dtype.type, array.tobytes()
        if key not in self._scalars:
            self._scalars[key] = Cells.one(self._cell(self._as_bits(array).item()))
        return self._scalars[key]

    def values(self, cells: Cells) -> np.ndarray:
        """The bits of constant cells, in their shape."""
        return self.bits[cells.table]

    def _as_bits(self, array: np.ndarray) -> np.ndarray:
        if array.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return array.astype(self.dtype).view(self.integer)
        if array.dtype.kind not in "biu":
            raise Declined(f"it has values of type {array.dtype}")
        bits = -array.astype(self.integer) if array.dtype == bool else array.astype(self.integer)
        if array.dtype.itemsize > self.integer.itemsize and np.any(bits != array):
            raise Declined("an integer is too large")
        return bits

    def _cell(self, bits: int) -> int:
        if bits not in self._single:
            self._single[bits] = self._append([bits])
        return self._single[bits]

    def _append(self, bits: Any) -> int:
        first, self.count = self.count, self.count + len(bits)
        if self.count > self.bits.size:
            self.bits = np.pad(self.bits, (0, 2 * self.count - self.bits.size))
        self.bits[first : self.count] = bits
        return first

    def _array(self, bits: np.ndarray) -> Cells:
        changes = bits[1:] != bits[:-1]
        if np.count_nonzero(changes) <= _FEW_CHANGES:
            edges = [0, *(np.flatnonzero(changes) + 1).tolist(), bits.size] if bits.size else []
            pairs = itertools.pairwise(edges)
            return Cells.of_runs((self._cell(int(bits[a])), 0, b - a) for a, b in pairs)
        key = bits.tobytes()
        if key not in self._blocks:
            table = np.full(bits.size, -1)
            for cell in range(WRITTEN_ZERO):
                table[bits == self.bits[cell]] = cell
            others = table < 0
            count = np.count_nonzero(others)
            if count > (1 - _SPECIAL_SHARE) * bits.size:
                self._blocks[key] = Cells.run(self._append(bits), 1, bits.size)
            else:
                table[others] = self._append(bits[others]) + np.arange(count)
                self._blocks[key] = Cells.of(table)
        return self._blocks[key]
