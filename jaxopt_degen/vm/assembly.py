"""Make a whole program: a loop over the problems of a batch, and the routines that it calls."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxopt_degen.vm.cells import Cells
from jaxopt_degen.vm.coalescing import coalesce
from jaxopt_degen.vm.graph import ALL_LANES, Graph, Node, Region
from jaxopt_degen.vm.memory import allocate, constants_in
from jaxopt_degen.vm.opcodes import Declined
from jaxopt_degen.vm.routines import Foreign, Routine
from jaxopt_degen.vm.schedule import Group, Mark, needed_for, schedule
from jaxopt_degen.vm.screening import DTYPES, screen
from jaxopt_degen.vm.translation import translate
from jaxopt_degen.vm.writer import Writer

CACHE_LINE = 64

# The entries of a tile, if a cell is a cache line. A few tiles then stay in the L1 cache.
_TILE = 40

# With a longer array, one problem fills the vector units, and a vector of them only the caches.
_LONGEST_IN_LANES = 2**14

# The kernel refuses a program with more cells.
_MOST_CELLS = 2**30


@dataclasses.dataclass(frozen=True)
class Pause:
    """What XLA needs to know to run a function for the machine.

    Attributes:
        given: For each input that it reads, the program's input that this is, or None if the
            machine sends it.
    """

    function: Foreign
    given: list[int | None]


@dataclasses.dataclass(frozen=True)
class Assembly:
    """The arrays that make up a program. Its first input is `constants`.

    Attributes:
        inputs: The places of the jaxpr's inputs that follow.
        lanes: How many problems it solves at a time.
    """

    header: np.ndarray
    code: np.ndarray
    tables: np.ndarray
    constants: np.ndarray
    inputs: list[int]
    lanes: int
    pauses: list[Pause]

    @functools.cached_property
    def digest(self) -> np.int64:
        """Lets the kernel check a program once, and recognize it after that."""
        content = hashlib.sha256()
        for array in self.header, self.code, self.tables:
            content.update(array.data)
        return np.frombuffer(content.digest(), np.int64)[0] | 1


def assemble(closed: ClosedJaxpr, dtype: np.dtype, varies: Sequence[bool] | None) -> Assembly:
    """The program for a jaxpr, which may be `Declined`.

    Args:
        varies: Which inputs differ between problems, or None if there is one problem. What depends
            on none of those is computed once.
    """
    alone = screen(closed).largest > _LONGEST_IN_LANES or varies is None
    lanes, widest = 1 if alone else CACHE_LINE // dtype.itemsize, CACHE_LINE // dtype.itemsize
    graph, avals = Graph(dtype), list[Any](closed.in_avals)
    flags = [True] * len(avals) if varies is None else varies
    nodes = {k: graph.here("input", (), avals[k].size) for k, flag in enumerate(flags) if not flag}
    with graph.region(ALL_LANES, []) as batch:
        nodes |= {k: graph.here("input", (), a.size) for k, a in enumerate(avals) if flags[k]}
        arrays = [nodes[k].cells.reshape(aval.shape) for k, aval in enumerate(avals)]
        results = translate(graph, closed, ALL_LANES, arrays)
        outputs = list(map(graph.contiguous, results))
        # So the loop is there whatever the results depend on.
        outputs.append(graph.here("copy", [ALL_LANES], 1).cells)
    pauses = _pauses(graph, outputs, nodes, avals)
    wanted = needed_for(graph, outputs)
    inputs = [k for k in range(len(avals)) if nodes[k] in wanted]
    for k in inputs:
        _check_input(avals[k].dtype, dtype)
    program = _Program(graph, batch, outputs, widest // lanes, pauses)
    ports = [n for k in inputs for n in (*program.writer.extents([nodes[k].cells]), flags[k])]
    return program.assembly(ports, inputs, lanes)


def _check_input(own: np.dtype, dtype: np.dtype) -> None:
    if own not in DTYPES or (own.kind in "iu" and own.itemsize > dtype.itemsize):
        raise Declined(f"it has {own} data, and computes in {dtype}")


def _pauses(
    graph: Graph, outputs: Sequence[Cells], nodes: dict[int, Node], avals: list[Any]
) -> list[Pause]:
    """The functions that XLA runs. An input that all calls pass on unchanged is not sent to it."""
    functions = [made for made in graph.made.values() if isinstance(made, Foreign)]
    wanted = needed_for(graph, outputs) if functions else set()
    origins = {node.cells.key: k for k, node in nodes.items() if node.size}
    pauses = []
    for function in functions:
        calls, given = [node for node in function.calls if node in wanted], list[int | None]()
        for k, place in enumerate(function.places if calls else (), 1):
            origin, *others = {origins.get(node.operands[k].key) for node in calls}
            own = function.jaxpr.in_avals[place].dtype
            given.append(None if others or origin is None or avals[origin].dtype != own else origin)
            if given[-1] is None and own not in DTYPES:
                raise Declined(f"it has values of type {own}")
        for node in calls:
            sent = zip(node.operands, [None, *given], strict=True)
            node.operands = [cells for cells, origin in sent if origin is None]
            node.sources = graph.sources(node.operands)
        pauses += [Pause(function, given)] if calls else []
    return pauses


@dataclasses.dataclass(frozen=True)
class _Part:
    steps: list[Group | Mark]
    outputs: list[Cells]

    @staticmethod
    def of(graph: Graph, root: Region, outputs: list[Cells], tile: int) -> "_Part":
        return _Part(*coalesce(graph, schedule(graph, root, outputs, tile), outputs))

    @property
    def nodes(self) -> list[Node]:
        return [node for step in self.steps if not isinstance(step, Mark) for node in step]


class _Program:
    """Memory holds the constants, the loop's cells, and those of whichever routine is running."""

    def __init__(
        self, graph: Graph, batch: Region, outputs: list[Cells], line: int, pauses: list[Pause]
    ) -> None:
        self._batch, self._pauses, tile = batch, pauses, _TILE * line
        self._main = _Part.of(graph, graph.root, outputs, tile)
        called = {node.detail: None for node in self._main.nodes if node.opcode == "call"}
        self._routines = {r: _Part.of(graph, r.root, r.outputs, tile) for r in called}
        parts = [self._main, *self._routines.values()]
        arrays = [cells for part in parts for node in part.nodes for cells in node.operands]
        arrays += [cells for part in parts for cells in part.outputs]
        read = constants_in(graph, arrays)
        self._constants = graph.constant.bits[: read.size][read]
        own = allocate(
            graph, self._main.steps, self._main.outputs, tile, line, self._constants.size
        )
        others = [allocate(graph, p.steps, p.outputs, tile, line, own.end) for p in parts[1:]]
        self._mailbox, self._end = own.end, max(memory.end for memory in (own, *others))
        self.writer = Writer(read, tile)
        self.writer.place([own, *others])

    def assembly(self, ports: list[int], inputs: list[int], lanes: int) -> Assembly:
        writer, calls, start = self.writer, list[tuple[int, Routine]](), 0
        for step in self._main.steps:
            if isinstance(step, Mark) and step.region is self._batch:
                if step.begins:
                    start = len(writer.code)
                writer.emit("load" if step.begins else "store", result=start)
            elif isinstance(step, Mark) or step[0].opcode not in ("call", "pause"):
                writer.write(step)
            elif step[0].opcode == "call":
                calls.append((self._call(step[0]), step[0].detail))
            else:
                self._pause(step[0])
        entries = {}
        for routine, part in self._routines.items():
            entries[routine] = len(writer.code)
            for step in part.steps:
                writer.write(step)
            writer.emit("back")
        for place, routine in calls:
            writer.code[place][2] = entries[routine]
        if self._end > _MOST_CELLS:
            raise Declined("it needs too much memory")
        ports = [0, self._constants.size, False, *ports, *writer.extents(self._main.outputs[:-1])]
        header = [self._end, lanes, len(writer.jobs), *ports, *(n for j in writer.jobs for n in j)]
        tables = np.concatenate([np.zeros(0, np.int32), *writer.tables])
        arrays = np.array(header, np.int32), np.array(writer.code, np.int32), tables
        return Assembly(*arrays, self._constants, inputs, lanes, self._pauses)

    def _call(self, node: Node) -> int:
        """Write a call, and return its place so that the routine's address can be filled in."""
        writer, routine = self.writer, node.detail
        for own, cells in zip(routine.inputs, node.operands, strict=True):
            writer.copy(cells, writer.first(own.cells))
        place, address = len(writer.code), writer.first(node.cells)
        writer.emit("call")
        for cells in self._routines[routine].outputs:
            writer.copy(cells, address)
            address += cells.size
        return place

    def _pause(self, node: Node) -> None:
        writer, address, (live, *sent) = self.writer, self._mailbox, node.operands
        for cells in sent:
            writer.copy(cells, address)
            address += cells.size
        self._end = max(self._end, address)
        number = [pause.function for pause in self._pauses].index(node.detail)
        bases = writer.first(live), self._mailbox, number
        writer.emit("pause", node.size, writer.first(node.cells), bases, [address - self._mailbox])
