"""Write instructions in the form that the kernel reads: see instructions.h and program.h."""

from collections.abc import Hashable, Sequence

import numpy as np

from jaxopt_degen.linalg.dense_operations import RankTwo
from jaxopt_degen.native import kernel
from jaxopt_degen.vm.cells import CONSTANTS, SHIFT, Cells, Run, aligned, are_long
from jaxopt_degen.vm.graph import Job, Node, Region
from jaxopt_degen.vm.memory import Memory, tile_length
from jaxopt_degen.vm.opcodes import FOLDS, OPERANDS, Declined
from jaxopt_degen.vm.schedule import Group, Mark

_Instruction = list[int]
_NONE = [0] * OPERANDS

# The least address of an operand, and either the step to each next one or the place of a table.
_Read = tuple[int, int, int | None]


class Writer:
    """Turns scheduled nodes into instructions.

    Attributes:
        code, tables, jobs: The parts of the program so far.
    """

    def __init__(self, constants: np.ndarray, tile: int) -> None:
        self.code: list[_Instruction] = []
        self.tables: list[np.ndarray] = []
        self.jobs: list[list[int]] = []
        self._constants, self._tile = np.cumsum(constants) - 1, tile
        self._starts: dict[int, int] = {}
        self._by_number = np.zeros(0, np.int64)
        self._passing: set[int] = set()
        self._places: dict[Hashable, int] = {}
        self._indexed: dict[Hashable, _Read] = {}
        self._indices: dict[Job, list[int]] = {}
        self._table_size = 0
        self._beginnings: dict[Region, int] = {}

    def place(self, memories: Sequence[Memory]) -> None:
        """Learn where all nodes are."""
        for memory in memories:
            self._starts |= memory.starts
            self._passing |= memory.passing
        self._by_number = np.zeros(max(self._starts, default=0) + 1, np.int64)
        self._by_number[list(self._starts)] = list(self._starts.values())

    def address(self, cell: int) -> int:
        if cell < CONSTANTS:
            return int(self._constants[cell])
        return self._starts[cell >> SHIFT] + cell % CONSTANTS

    def first(self, cells: Cells) -> int:
        """The address of consecutive cells."""
        return self.address(cells.runs[0][0]) if cells.runs else 0

    def extents(self, arrays: Sequence[Cells]) -> list[int]:
        """The first address and the size of each of these runs of cells."""
        return [number for cells in arrays for number in (self.first(cells), cells.size)]

    def emit(
        self,
        opcode: str,
        count: int = 0,
        result: int = 0,
        bases: Sequence[int] = (),
        steps: Sequence[int] = (),
    ) -> None:
        """An instruction that reads no table."""
        self.code.append(_instruction(opcode, count, result, False, bases, steps))

    def copy(self, cells: Cells, address: int) -> None:
        if cells.size:
            self._alone("copy", [cells], address)

    def write(self, step: Group | Mark) -> None:
        if isinstance(step, Mark):
            return self._mark(step)
        node = step[0]
        target = node.detail if isinstance(node.detail, Node) else node
        if not target.size or node.opcode == "input":
            return
        result = self._starts[target.number]
        if len(step) > 1:
            self._tiled([(n.opcode, n.operands, n.cells) for n in step])
        elif isinstance(node.detail, Job):
            self._job(node, node.detail, result)
        elif node.opcode == "update":
            self._job(node, Job(RankTwo.handler, (), [target.size]), result)
        elif node.opcode in FOLDS:
            self._fold(node, result)
        elif node.opcode in ("get_row", "put_row"):
            index, source = node.operands[:2]
            length, whole = sorted((source.size, target.size))
            bases = self.first(index), self.first(source)
            self.emit(node.opcode, length, result, bases, [whole // length])
        else:
            self._alone(node.opcode, node.operands, result)

    def _mark(self, mark: Mark) -> None:
        region = mark.region
        if mark.begins:
            self._beginnings[region] = len(self.code)
            self.emit("jump_if_none", bases=[self.first(region.guard)])
            return
        if region.repeats:
            self.emit("jump", result=self._beginnings[region])
        self.code[self._beginnings[region]][2] = len(self.code)

    def _alone(self, opcode: str, operands: Sequence[Cells], result: int) -> None:
        pieces, size = aligned(operands), operands[0].size
        if pieces is not None and are_long(pieces):
            for piece in pieces:
                self.code.append(self._regular(opcode, piece, result))
                result += piece[0][2]
        elif size > self._tile:  # In tiles, its regular operands need only short tables.
            self._tiled([(opcode, operands, result)])
        else:
            self.code.append(self._map(opcode, operands, result, size)[0])

    def _regular(self, opcode: str, runs: Sequence[Run], result: int) -> _Instruction:
        bases = [self.address(run[0]) for run in runs]
        return _instruction(opcode, runs[0][2], result, False, bases, [run[1] for run in runs])

    def _tiled(self, maps: Sequence[tuple[str, Sequence[Cells], Cells | int]]) -> None:
        """Maps of one size, each with its result or the address of that, and with its advance."""
        size = maps[0][1][0].size
        length = tile_length(size, self._tile)
        self.emit("tiles", size, len(maps), [length])
        for opcode, operands, result in maps:
            address = result if isinstance(result, int) else self.first(result)
            instruction, advance = self._map(opcode, operands, address, length)
            advance[2] = isinstance(result, int) or result.owners[0] not in self._passing
            self.code += instruction, advance

    def _map(
        self, opcode: str, operands: Sequence[Cells], result: int, length: int
    ) -> tuple[_Instruction, _Instruction]:
        """A map of the first `length` entries, and how it changes for each entry further on."""
        reads = list(map(self._read, operands))
        indexed = any([table is not None for _, _, table in reads])
        steps, moves, slides = [], [], []
        for cells, (_, step, table) in zip(operands, reads, strict=True):
            own = self._counting(step, length) if indexed and table is None else step
            steps.append(own if table is None else table)
            moves.append(0 if cells.owners[0] in self._passing else step)
            slides.append(int(table is not None))
        instruction = _instruction(opcode, length, result, indexed, [r[0] for r in reads], steps)
        return instruction, _instruction("change", 0, 0, False, moves, slides)

    def _read(self, cells: Cells) -> _Read:
        if cells.runs is not None and len(cells.runs) == 1:
            return self.address(cells.runs[0][0]), cells.runs[0][1], None
        if cells.key not in self._indexed:
            self._indexed[cells.key] = self._from_addresses(self._addresses(cells))
        return self._indexed[cells.key]

    def _from_addresses(self, addresses: np.ndarray) -> _Read:
        step = int(addresses[1] - addresses[0])
        spans = step >= 0 and addresses[-1] - addresses[0] == step * (addresses.size - 1)
        if spans and (addresses[1:] - addresses[:-1] == step).all():
            return int(addresses[0]), step, None
        # Counted from their least address, tables of the same pattern are one.
        base = int(addresses.min())
        return base, 0, self._table(addresses - base)

    def _addresses(self, cells: Cells) -> np.ndarray:
        flat, owners = cells.flat, cells.owners
        if len(owners) == 1 and owners[0]:
            return flat + (self._starts[owners[0]] - (owners[0] << SHIFT))
        addresses = self._by_number[flat >> SHIFT] + (flat & (CONSTANTS - 1))
        if not owners[0]:
            addresses[flat < CONSTANTS] = self._constants[flat[flat < CONSTANTS]]
        return addresses

    def _fold(self, node: Node, result: int) -> None:
        reads, terms = list(map(self._read, node.operands)), node.operands[0].size
        bases = [base for base, _, _ in reads]
        if node.size == 1 and all([table is None for _, _, table in reads]):
            steps = [reads[0][1], reads[-1][1], terms]
            self.emit(node.opcode, 1, result, bases, steps)
            return
        steps = [self._counting(step, terms) if t is None else t for _, step, t in reads]
        edges = self._table(np.array([0, terms]) if node.detail is None else node.detail)
        steps = [steps[0], steps[-1], edges]
        self.code.append(_instruction(node.opcode, node.size, result, True, bases, steps))

    def _job(self, node: Node, job: Job, result: int) -> None:
        if job not in self._indices:
            self._indices[job] = [n for t in job.indices for n in (self._table(t), t.size)]
        results: list[int] = []
        for size in job.sizes:
            results += result, size
            result += size
        self.emit("job", result=len(self.jobs))
        kind = kernel.numbers("job")[job.name]
        self.jobs.append([kind, *self._indices[job], *self.extents(node.operands), *results])

    def _counting(self, step: int, count: int) -> int:
        if (step, count) not in self._places:
            self._places[step, count] = self._table(step * np.arange(count))
        return self._places[step, count]

    def _table(self, numbers: np.ndarray) -> int:
        numbers = np.asarray(numbers, np.int32).ravel()
        key = numbers.tobytes()
        if key not in self._places:
            self._places[key] = self._table_size
            self.tables.append(numbers)
            self._table_size += numbers.size
        return self._places[key]


def _instruction(
    opcode: str, count: int, result: int, indexed: bool, bases: Sequence[int], steps: Sequence[int]
) -> _Instruction:
    number = kernel.numbers("instruction").get(opcode)
    if number is None:
        raise Declined(f"it needs {opcode}, which the machine lacks")
    # A function of one operand reads it as its second too.
    bases, steps = [*bases] * OPERANDS or _NONE, [*steps] * OPERANDS or _NONE
    return [number, count, result, indexed, *bases[:OPERANDS], *steps[:OPERANDS]]
