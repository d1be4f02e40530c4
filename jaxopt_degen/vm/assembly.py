"""Write a program in the form that the kernel reads: see instructions.h and program.h."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxopt_degen.native import kernel
from jaxopt_degen.vm.coalescing import coalesce
from jaxopt_degen.vm.graph import Graph, Job, Node, Region
from jaxopt_degen.vm.memory import Memory, allocate, tile_length
from jaxopt_degen.vm.opcodes import FOLDS, OPERANDS, Declined
from jaxopt_degen.vm.schedule import Group, Mark, schedule
from jaxopt_degen.vm.translation import screen, whole_program

# The entries of a tile, if a cell is a cache line. A few tiles then stay in the L1 cache.
_TILE = 40


@dataclasses.dataclass(frozen=True)
class Assembly:
    """The arrays that make up a program. Its first input is `constants`."""

    header: np.ndarray
    code: np.ndarray
    tables: np.ndarray
    constants: np.ndarray


def assemble(closed: ClosedJaxpr, dtype: np.dtype, single: bool) -> Assembly:
    """The program for a jaxpr, to be run on a `single` problem or on many. It may be `Declined`."""
    screen(closed.jaxpr)
    graph = Graph(dtype)
    inputs, outputs = whole_program(graph, closed)
    tile = _TILE * (64 // dtype.itemsize if single else 1)
    steps, outputs = coalesce(graph, schedule(graph, outputs, tile), outputs)
    memory = allocate(graph, steps, inputs, outputs, tile)
    writer = _Writer(memory, tile)
    for step in steps:
        writer.write(step)
    ports = writer.extents([*(node.cells for node in inputs), *outputs])
    header = [memory.size, len(writer.jobs), 0, memory.constants.size, *ports]
    return Assembly(
        np.concatenate([header, *writer.jobs]).astype(np.int32),
        np.array(writer.code, np.int32),
        np.concatenate([np.zeros(0, np.int32), *writer.tables]),
        memory.constants,
    )


class _Writer:
    def __init__(self, memory: Memory, tile: int) -> None:
        self.code: list[list[int]] = []
        self.jobs: list[list[int]] = []
        self.tables: list[np.ndarray] = []
        self._addresses, self._tile = memory.addresses, tile
        self._places: dict[bytes, int] = {}
        self._table_size = 0
        self._beginnings: dict[Region, int] = {}

    def write(self, step: Group | Mark) -> None:
        if isinstance(step, Mark):
            return self._mark(step)
        node = step[0]
        if isinstance(node.detail, Job):
            self._job(node, node.detail)
        elif node.opcode in FOLDS:
            bases, tables = self._indexed([self._addresses[cells] for cells in node.operands])
            tables = [*tables, 0][:2]
            where = [node.size, self._addresses[node.first], True]
            self._emit(node.opcode, where, bases, [*tables, self._table(node.detail)])
        elif node.opcode != "input":
            size = node.operands[0].size
            length = tile_length(size, self._tile) if len(step) > 1 else size
            for start in range(0, size, length or 1):
                for node in step:
                    self._map(node, slice(start, start + length))

    def extents(self, arrays: Sequence[np.ndarray]) -> list[int]:
        """The first address and the size of each of these runs of cells."""
        return [n for a in arrays for n in (self._addresses[a[0]] if a.size else 0, a.size)]

    def _mark(self, mark: Mark) -> None:
        region = mark.region
        if mark.begins:
            self._beginnings[region] = len(self.code)
            self._emit("jump_if_none", [0, 0, False], [self._addresses[region.guard[0]]], [])
            return
        if region.repeats:
            self._emit("jump", [0, self._beginnings[region], False], [], [])
        self.code[self._beginnings[region]][2] = len(self.code)

    def _map(self, node: Node, part: slice) -> None:
        operands = [self._addresses[cells[part]] for cells in node.operands]
        count = operands[0].size
        result = self._addresses[(node.detail or node).first + part.start]
        steps = [int(a[1] - a[0]) if count > 1 else 0 for a in operands]
        pairs = zip(operands, steps, strict=True)
        regular = min(steps) >= 0 and (
            count <= 2 or all((a[1:] - a[:-1] == s).all() for a, s in pairs)
        )
        reads = ([a[0] for a in operands], steps) if regular else self._indexed(operands)
        self._emit(node.opcode, [count, result, not regular], *reads)

    def _job(self, node: Node, job: Job) -> None:
        results = np.split(node.cells, np.cumsum(job.sizes)[:-1])
        indices = [n for table in job.indices for n in (self._table(table), table.size)]
        self._emit("job", [0, len(self.jobs), False], [], [])
        kind = kernel.numbers("job")[job.name]
        self.jobs.append([kind, *indices, *self.extents([*node.operands, *results])])

    def _indexed(self, operands: list[np.ndarray]) -> tuple[list[int], list[int]]:
        # Counted from their least address, tables of the same pattern are one.
        bases = [addresses.min() for addresses in operands]
        return bases, [self._table(a - base) for a, base in zip(operands, bases, strict=True)]

    def _table(self, numbers: np.ndarray) -> int:
        numbers = np.asarray(numbers, np.int32).ravel()
        key = numbers.tobytes()
        if key not in self._places:
            self._places[key] = self._table_size
            self.tables.append(numbers)
            self._table_size += numbers.size
        return self._places[key]

    def _emit(self, opcode: str, head: list, bases: list[int], steps: list[int]) -> None:
        if opcode not in kernel.numbers("instruction"):
            raise Declined(f"it needs {opcode}, which the machine lacks")
        # A function of one operand reads it as its second too.
        bases, steps = (((given or [0]) * OPERANDS)[:OPERANDS] for given in (bases, steps))
        self.code.append([kernel.numbers("instruction")[opcode], *head, *bases, *steps])
