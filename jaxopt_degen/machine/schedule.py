"""Which instructions are needed, and their order.

A chain of long maps would pass whole arrays from one to the next, through the slower caches. So
those of one length are gathered into a `Group`, which runs a tile of entries at a time.
"""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Sequence

from jaxopt_degen.machine.graph import Graph, Node, Region
from jaxopt_degen.machine.opcodes import MAPS, Cells


@dataclasses.dataclass(frozen=True, eq=False)
class Mark:
    """The beginning or the end of a region."""

    region: Region
    begins: bool


Group = list[Node]
"""One instruction, or maps that read each other's results entry for entry."""


def schedule(graph: Graph, outputs: Sequence[Cells], tile: int) -> list[Group | Mark]:
    """The steps that `outputs` depend on. Maps of up to `tile` entries stay alone."""
    wanted = _wanted(graph, outputs)

    def steps_of(region: Region) -> Iterator[Group | Mark]:
        steps = (step for step in region.steps if step in wanted)
        for pure, alike in itertools.groupby(steps, _is_pure):
            if pure:
                yield from _grouped([step for step in alike if isinstance(step, Node)], tile)
                continue
            for step in alike:
                if isinstance(step, Node):
                    yield [step]
                else:
                    yield from (Mark(step, True), *steps_of(step), Mark(step, False))

    return list(steps_of(graph.root))


def reads_in_step(node: Node, source: Node) -> bool:
    """Whether each entry of a map reads no entry of `source` but the one in its own place."""
    if node.opcode not in MAPS or node.size != source.size:
        return False
    own = source.cells
    return source.size == 1 or all(
        (cells == own).all() or not ((cells >= own[0]) & (cells <= own[-1])).any()
        for cells in node.operands
    )


def _is_pure(step: Node | Region) -> bool:
    """Whether it changes no variable, so that only its operands fix its place."""
    return isinstance(step, Node) and not isinstance(step.detail, Node)


def _wanted(graph: Graph, outputs: Sequence[Cells]) -> set[Node | Region]:
    assignments = collections.defaultdict(list)
    for node in graph.nodes:
        if isinstance(node.detail, Node):
            assignments[node.detail].append(node)
    wanted: set[Node | Region] = set()
    waiting: list[Node | Region] = [*graph.sources(outputs)]
    while waiting:
        step = waiting.pop()
        if step not in wanted:
            wanted.add(step)
            if isinstance(step, Node):
                waiting += *step.sources, *assignments.get(step, ()), step.region
            elif step.parent is not None:
                waiting += *graph.sources([step.guard]), step.parent
    return wanted


def _grouped(nodes: list[Node], tile: int) -> list[Group]:
    """Working backwards, put each long map as late as it can be: beside the ones that read it."""
    readers = collections.Counter(source for node in nodes for source in node.sources)
    left = set(nodes)
    ready: dict[int, list[Node]] = collections.defaultdict(list)

    def offer(node: Node) -> None:
        if node in left and not readers[node] and node.opcode in MAPS and node.size > tile:
            ready[node.size].append(node)

    for node in nodes:
        offer(node)
    groups = []
    for last in reversed(nodes):
        if last not in left:
            continue
        group, barred, later = [], set(), []
        candidates = ready[last.size] if last.opcode in MAPS and last.size > tile else [last]
        while candidates:
            node = candidates.pop()
            if node in barred:
                later.append(node)
                continue
            group.append(node)
            left.remove(node)
            for source in node.sources:
                readers[source] -= 1
                offer(source)
                if source.size == node.size > tile and not reads_in_step(node, source):
                    barred.add(source)
        candidates += later
        groups.append(group[::-1])
    return groups[::-1]
