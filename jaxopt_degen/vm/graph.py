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

from jaxopt_degen.vm.cells import CONSTANTS, SHIFT, Cells, joined
from jaxopt_degen.vm.constants import Constants
from jaxopt_degen.vm.opcodes import TRUE

ALL_LANES = Cells.one(TRUE)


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


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A piece of linear algebra, with its index arrays and the sizes of its results."""

    name: str
    indices: Sequence[np.ndarray]
    sizes: Sequence[int]


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """An instruction, which defines `cells`.

    Attributes:
        sources: The nodes that define the cells of its operands.
        region: The outermost one throughout which its cells keep their values.
        detail: The edges of a fold's runs, a `Job`, a routine, or the variable that is assigned to.
    """

    opcode: str
    operands: Sequence[Cells]
    sources: list[Node]
    region: Region
    number: int
    size: int
    cells: Cells
    detail: Any = None


class Graph:
    """The program so far, for numbers of `dtype`.

    Attributes:
        made: What is built only once, such as jobs and routines, by what it is built from.
        in_function: Whether one of the user's functions is being translated.
    """

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.constant = dtype, Constants(dtype)
        self.root = Region(None, ALL_LANES, False, 0)
        self.nodes = [Node("constants", (), [], self.root, 0, 0, Cells.run(0, 0, 0))]
        self.made: dict[Hashable, Any] = {}
        self.in_function = False
        self._open = [self.root]
        self._computed: dict[Hashable, Node] = {}

    def sources(self, operands: Sequence[Cells]) -> list[Node]:
        """The nodes that define these cells."""
        numbers = {number: None for cells in operands for number in cells.owners}
        return [self.nodes[number] for number in numbers if number]

    def operands_of(self, opcode: str, cells: Cells) -> list[Cells] | None:
        """The flat operands that gave these cells, if all are results of the map `opcode`."""
        if not cells.size or any(self.nodes[k].opcode != opcode for k in cells.owners):
            return None
        if cells.runs is None:
            node, *others = self.sources([cells])
            return None if others else [a.take(cells.flat % CONSTANTS) for a in node.operands]
        parts = []
        for first, step, count in cells.runs:
            start, operands = first % CONSTANTS, self.nodes[first >> SHIFT].operands
            parts.append([a.part(start, start + (count if step else 1)) for a in operands])
            parts[-1] = [a.spread((count,)) for a in parts[-1]]
        return parts[0] if len(parts) == 1 else list(map(joined, zip(*parts, strict=True)))

    def is_steady(self, cells: Cells) -> bool:
        """Whether these cells are the same in all turns of some loop that is being built."""
        return self._outermost(self.sources([cells])) is not self._open[-1]

    def compute(
        self, opcode: str, operands: Sequence[Cells], size: int, detail: Any = None
    ) -> Cells:
        """The flat cells of an instruction that depends on nothing but its `operands`."""
        described = detail.tobytes() if isinstance(detail, np.ndarray) else detail
        key = opcode, described, *[cells.key for cells in operands]
        node = self._computed.get(key)
        if node is None or node.region not in self._open:
            sources = self.sources(operands)
            region = self._outermost(sources)
            node = self._computed[key] = self._add(opcode, operands, sources, region, size, detail)
        return node.cells

    def here(self, opcode: str, operands: Sequence[Cells], size: int, detail: Any = None) -> Node:
        """An instruction that leaves no loop, and is shared with no other."""
        return self._add(opcode, operands, self.sources(operands), self._open[-1], size, detail)

    def contiguous(self, cells: Cells) -> Cells:
        """Consecutive cells with these values."""
        return cells if cells.is_consecutive else self.compute("copy", [cells], cells.size)

    def variable(self, start: Cells, outside: bool = False) -> Node:
        """Cells that `assign` may change. They may begin `outside` the region being built."""
        region = self._open[-1 - outside]
        return self._add("copy", [start], self.sources([start]), region, start.size, None)

    def assign(self, variable: Node, lanes: Cells, value: Cells) -> None:
        """Change a variable in the lanes where `lanes` is true."""
        self.here("select", [lanes.spread((variable.size,)), value, variable.cells], 0, variable)

    @contextlib.contextmanager
    def region(self, guard: Cells, carried: Sequence[Node] | None = None) -> Iterator[Region]:
        """Build a branch, or a loop that changes the variables `carried`."""
        parent = self._open[-1]
        region = Region(parent, guard, carried is not None, parent.depth + 1)
        for variable in carried or ():
            variable.region = region
        self._open.append(region)
        try:
            yield region
        finally:
            parent.steps.append(self._open.pop())
            for variable in carried or ():
                variable.region = parent

    @contextlib.contextmanager
    def apart(self) -> Iterator[Region]:
        """Build a routine, which shares nothing but constants with the rest."""
        outer, self._open = self._open, [Region(None, ALL_LANES, False, 0)]
        try:
            yield self._open[0]
        finally:
            self._open = outer

    def _outermost(self, sources: list[Node]) -> Region:
        deepest = max([source.region.depth for source in sources], default=0)
        for region in self._open[deepest + 1 :]:
            if region.repeats:
                return self._open[region.depth - 1]
        return self._open[-1]

    def _add(
        self,
        opcode: str,
        operands: Sequence[Cells],
        sources: list[Node],
        region: Region,
        size: int,
        detail: Any,
    ) -> Node:
        number = len(self.nodes)
        cells = Cells.run(number << SHIFT, 1, size)
        node = Node(opcode, operands, sources, region, number, size, cells, detail)
        self.nodes.append(node)
        region.steps.append(node)
        return node
