"""A program as it is built: instructions that each define new cells, in nested regions.

An array is the numbers of its cells, so reshaping, slicing, joining and broadcasting cost nothing.
An instruction is made once however often it is asked for, and outside any loop that it can leave.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxopt_degen.vm.opcodes import OPERANDS, TRUE, WRITTEN_ZERO, Cells, Declined

# Cells below this number hold constants.
CONSTANTS = 2**19

# Before any is reused. `translation.screen` turns away nearly every program that would need more.
_MOST_CELLS = 2**24


@dataclasses.dataclass(eq=False)
class Region:
    """Steps that run if `guard` is true in any lane: once, or for as long as it is."""

    parent: Region | None
    guard: Cells
    repeats: bool
    depth: int
    steps: list[Node | Region] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def path(self) -> list[Region]:
        """The regions from the outermost to this one."""
        return [*(self.parent.path if self.parent else ()), self]


@dataclasses.dataclass(frozen=True)
class Job:
    """A piece of linear algebra, with its index arrays and the sizes of its results."""

    name: str
    indices: Sequence[np.ndarray]
    sizes: Sequence[int]


@dataclasses.dataclass(eq=False)
class Node:
    """An instruction, which defines `size` cells from `first` on.

    Attributes:
        sources: The nodes that define the cells of its operands.
        region: The outermost one throughout which its cells keep their values.
        detail: The edges of a fold's runs, a `Job`, or the variable that is assigned to.
    """

    opcode: str
    operands: Sequence[Cells]
    sources: list[Node]
    region: Region
    first: int
    size: int
    detail: Any = None

    @property
    def cells(self) -> Cells:
        return np.arange(self.first, self.first + self.size)


class Graph:
    """The program so far, for numbers of `dtype`."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.integer = dtype, np.dtype(f"int{8 * dtype.itemsize}")
        self.root = Region(None, np.array([TRUE]), False, 0)
        self.nodes = [Node("constants", (), [], self.root, 0, 0)]
        self.end = CONSTANTS
        # These are large, and the system maps only the pages that are touched.
        self.bits = np.zeros(CONSTANTS, self.integer)
        self.owners = np.zeros(_MOST_CELLS, np.int32)
        self._open = [self.root]
        self._made: dict[Hashable, Node] = {}
        self._constants: dict[int | None, int] = {}
        for value in (0.0, 1.0, True, -0.0):  # In the order of their cells.
            self.constant(value)
        self._constants[None] = WRITTEN_ZERO

    def constant(self, value: Any) -> Cells:
        """The cells that hold these numbers, integers or truths."""
        array, known = np.asarray(value), self._constants
        if array.dtype.kind == "f":
            bits = array.astype(self.dtype).view(self.integer)
        else:
            bits = (
                -array.astype(self.integer) if array.dtype == bool else array.astype(self.integer)
            )
            if array.dtype.itemsize > self.integer.itemsize and np.any(bits != array):
                raise Declined("an integer is too large")
        numbers = [known.setdefault(entry, len(known)) for entry in bits.ravel().tolist()]
        if len(known) >= CONSTANTS:
            raise Declined("it has too many constants")
        cells = np.array(numbers, np.int64).reshape(array.shape)
        self.bits[cells] = bits
        return cells

    def sources(self, operands: Sequence[Cells]) -> list[Node]:
        """The nodes that define these cells."""
        numbers = set().union(*(self.owners[cells].tolist() for cells in operands))
        return [self.nodes[number] for number in sorted(numbers) if number]

    def made_by(self, opcode: str, cells: Cells) -> tuple[np.ndarray, Cells]:
        """Which of these flat cells are results of the map `opcode`, and its operands for each."""
        made, table = np.zeros(cells.size, bool), np.zeros((OPERANDS, cells.size), np.int64)
        for node in self.sources([cells]):
            if node.opcode == opcode:
                own = (cells >= node.first) & (cells < node.first + node.size)
                operands = np.asarray(node.operands)[:, cells[own] - node.first]
                table[: len(operands), own] = operands
                made |= own
        return made, table

    def is_steady(self, cells: Cells) -> bool:
        """Whether these cells are the same in all turns of some loop that is being built."""
        return self._outermost(self.sources([cells.ravel()])) is not self._open[-1]

    def compute(
        self, opcode: str, operands: Sequence[Cells], size: int, detail: Any = None
    ) -> Cells:
        """The cells of an instruction that depends on nothing but its flat `operands`."""
        described = detail.tobytes() if isinstance(detail, np.ndarray) else id(detail)
        key = opcode, described, *(cells.tobytes() for cells in operands)
        node = self._made.get(key)
        if node is None or node.region not in self._open:
            sources = self.sources(operands)
            region = self._outermost(sources)
            node = self._made[key] = self._add(opcode, operands, sources, region, size, detail)
        return node.cells

    def contiguous(self, cells: Cells) -> Cells:
        """Consecutive cells with these values."""
        cells = cells.ravel()
        return cells if np.all(np.diff(cells) == 1) else self.compute("copy", [cells], cells.size)

    def input(self, size: int) -> Node:
        """Cells that are filled before the program runs."""
        return self._add("input", (), [], self.root, size, None)

    def variable(self, start: Cells, outside: bool = False) -> Node:
        """Cells that `assign` may change. They may begin `outside` the region being built."""
        operands, region = [start.ravel()], self._open[-1 - outside]
        return self._add("copy", operands, self.sources(operands), region, start.size, None)

    def assign(self, variable: Node, lanes: Cells, value: Cells) -> None:
        """Change a variable in the lanes where `lanes` is true."""
        operands = [np.full(variable.size, lanes.item()), value.ravel(), variable.cells]
        self._add("select", operands, self.sources(operands), self._open[-1], 0, variable)

    @contextlib.contextmanager
    def region(self, guard: Cells, carried: Sequence[Node] | None = None) -> Iterator[None]:
        """Build a branch, or a loop that changes the variables `carried`."""
        parent = self._open[-1]
        region = Region(parent, guard.ravel(), carried is not None, parent.depth + 1)
        for variable in carried or ():
            variable.region = region
        self._open.append(region)
        yield
        parent.steps.append(self._open.pop())
        for variable in carried or ():
            variable.region = parent

    def _outermost(self, sources: list[Node]) -> Region:
        deepest = max((source.region.depth for source in sources), default=0)
        loops = (region for region in self._open[deepest + 1 :] if region.repeats)
        return next((loop.parent for loop in loops), None) or self._open[-1]

    def _add(
        self,
        opcode: str,
        operands: Sequence[Cells],
        sources: list[Node],
        region: Region,
        size: int,
        detail: Any,
    ) -> Node:
        node = Node(opcode, operands, sources, region, self.end, size, detail)
        # With a gap after each node, cells with consecutive numbers are neighbours in memory.
        self.end += size + 1
        if self.end > _MOST_CELLS:
            raise Declined("it computes too many numbers")
        self.owners[node.first : node.first + size] = len(self.nodes)
        self.nodes.append(node)
        region.steps.append(node)
        return node
