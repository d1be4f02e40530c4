"""Give each node its place in the machine's memory, reusing places while they are in the cache."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxopt_degen.vm.graph import CONSTANTS, Graph, Node
from jaxopt_degen.vm.opcodes import Cells
from jaxopt_degen.vm.schedule import Group, Mark, Timeline, reads_in_step


@dataclasses.dataclass(frozen=True)
class Memory:
    """
    Attributes:
        addresses: That of each cell.
        constants: The bits with which memory begins.
        passing: The nodes that no step outside their group reads. They hold one tile.
    """

    addresses: np.ndarray
    size: int
    constants: np.ndarray
    passing: set[Node]


def tile_length(size: int, tile: int) -> int:
    """The length of the fewest equal tiles, of at most `tile` entries, that cover `size`."""
    return -(-size // -(-size // tile))


def allocate(
    graph: Graph,
    steps: Sequence[Group | Mark],
    inputs: Sequence[Node],
    outputs: Sequence[Cells],
    tile: int,
) -> Memory:
    read = [cells for step in steps for cells in _operands(step)]
    everything = np.concatenate([[0], *outputs, *read])
    constants = np.unique(everything[everything < CONSTANTS])
    addresses = np.zeros(graph.end, np.int32)
    addresses[constants] = np.arange(constants.size)
    size = constants.size
    # Tiles have their own places. A whole array is in use throughout its group, between tiles too.
    free: dict[tuple[bool, int], list[int]] = collections.defaultdict(list)
    passing: set[Node] = set()

    def room(node: Node) -> tuple[bool, int]:
        return (True, tile_length(node.size, tile)) if node in passing else (False, node.size)

    def claim(node: Node) -> None:
        nonlocal size
        length = room(node)[1]
        if not free[room(node)]:
            free[room(node)].append(size)
            size += length
        start = free[room(node)].pop()
        addresses[node.first : node.first + node.size] = start + np.arange(node.size) % (
            length or 1
        )

    def release(node: Node) -> None:
        if node.size:
            free[room(node)].append(addresses[node.first])

    for node in inputs:
        claim(node)
    for step, ending in zip(steps, _endings(graph, steps, outputs), strict=True):
        group = (
            [] if isinstance(step, Mark) else [n for n in step if n.size and n.opcode != "input"]
        )
        passing |= ending.keys() & group
        last_reader = {source: node for node in group for source in node.sources}
        for node in group:
            done = [s for s in node.sources if s in ending and last_reader[s] is node]
            # A map can overwrite an operand that it reads in step, and is the last to read.
            early = [
                s for s in done if s in passing or (len(group) == 1 and reads_in_step(node, s))
            ]
            for source in early:
                release(source)
                del ending[source]
            claim(node)
        for node in ending:
            release(node)
    return Memory(addresses, size, graph.bits[constants], passing)


def _operands(step: Group | Mark) -> list[Cells]:
    if isinstance(step, Mark):
        return [step.region.guard]
    return [cells for node in step for cells in node.operands]


def _endings(
    graph: Graph, steps: Sequence[Group | Mark], outputs: Sequence[Cells]
) -> list[dict[Node, None]]:
    """For each step, the nodes that are not read after it."""
    time, results = Timeline(graph, steps), set(graph.sources(outputs))
    endings: list[dict[Node, None]] = [{} for _ in steps]
    for node in time.reads:
        if node not in results:
            endings[time.last(node)][node] = None
    return endings
