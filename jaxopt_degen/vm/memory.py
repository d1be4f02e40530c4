"""Give each node its place in the machine's memory, reusing places while they are in the cache."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from jaxopt_degen.vm.cells import CONSTANTS, Cells, Run
from jaxopt_degen.vm.graph import Graph, Node
from jaxopt_degen.vm.schedule import Group, Mark, Timeline, reads_in_step


@dataclasses.dataclass(frozen=True)
class Memory:
    """The addresses of the nodes of the main program, or of one routine.

    Attributes:
        starts: The first address of each node, by its number.
        end: The address after the last.
        passing: The numbers of the nodes that only their own group reads. They hold one tile.
    """

    starts: dict[int, int]
    end: int
    passing: set[int]


def tile_length(size: int, tile: int) -> int:
    """The length of the fewest equal tiles, of at most `tile` entries, that cover `size`."""
    return -(-size // -(-size // tile))


def allocate(
    graph: Graph,
    steps: Sequence[Group | Mark],
    outputs: Sequence[Cells],
    tile: int,
    line: int,
    end: int,
) -> Memory:
    """Places from `end` on. An array that fills a cache line, of `line` cells, begins at one."""
    # Tiles have their own places. A whole array is in use throughout its group, between tiles too.
    free: dict[int, list[int]] = collections.defaultdict(list)
    starts: dict[int, int] = {}
    passing: set[int] = set()

    def room(node: Node) -> int:
        size = tile_length(node.size, tile) if node.number in passing else node.size
        size += -size % line if size >= line else 0
        return -size if node.number in passing else size

    for step, ending in zip(steps, _endings(graph, steps, outputs), strict=True):
        group = [] if isinstance(step, Mark) else [node for node in step if node.size]
        passing.update([node.number for node in group if node in ending])
        last_reader = {source: node for node in group for source in node.sources}
        for node in group:
            # A map can overwrite an operand that it reads in step, and is the last to read.
            for source in [s for s in node.sources if s in ending and last_reader[s] is node]:
                if source.number in passing or (len(group) == 1 and reads_in_step(node, source)):
                    free[room(source)].append(starts[source.number])
                    del ending[source]
            if places := free[room(node)]:
                starts[node.number] = places.pop()
            else:
                end += -end % line if node.size >= line else 0
                starts[node.number], end = end, end + abs(room(node))
        for node in ending:
            free[room(node)].append(starts[node.number])
    return Memory(starts, end, passing)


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


def constants_in(graph: Graph, arrays: Iterable[Cells]) -> np.ndarray:
    """Which of the graph's constants these arrays read. Memory begins with those."""
    read = np.zeros(graph.constant.count, bool)
    read[0] = True
    runs: set[Run] = set()
    for cells in arrays:
        if cells.runs is not None:
            runs.update(cells.runs)
        elif not cells.owners[0]:
            read[cells.flat[cells.flat < CONSTANTS]] = True
    for first, step, count in runs:
        if first < CONSTANTS:
            read[first : first + (count if step else 1)] = True
    return read
