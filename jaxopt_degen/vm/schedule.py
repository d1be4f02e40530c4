"""Which instructions are needed, and their order.

A chain of long maps would pass whole arrays from one to the next, through the slower caches. So
those of one length are gathered into a `Group`, which runs a tile of entries at a time.
"""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from jaxopt_degen.vm.cells import Cells
from jaxopt_degen.vm.graph import Graph, Node, Region
from jaxopt_degen.vm.opcodes import MAPS

# What a sum becomes if its first operand is a product, and if its second is.
_WITH_PRODUCT = {
    "add": ("product_plus", "product_plus"),
    "subtract": ("product_minus", "minus_product"),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Mark:
    """The beginning or the end of a region."""

    region: Region
    begins: bool


Group = list[Node]
"""One instruction, or maps that read each other's results entry for entry."""


class Timeline:
    """When each node is made and read, as places in a list of steps.

    Attributes:
        loops: For each place, the first and last of every loop around it, the outermost first.
    """

    def __init__(self, graph: Graph, steps: Sequence[Group | Mark]) -> None:
        self.born: dict[Node, int] = {}
        self.reads: dict[Node, list[int]] = collections.defaultdict(list)
        self.loops: list[list[tuple[int, int]]] = []
        ends = {step.region: k for k, step in enumerate(steps) if isinstance(step, Mark)}
        loops: list[tuple[int, int]] = []
        for k, step in enumerate(steps):
            if isinstance(step, Mark):
                if step.region.repeats:
                    loops = [*loops, (k, ends[step.region])] if step.begins else loops[:-1]
                sources = graph.sources([step.region.guard]) if step.begins else []
            else:
                self.born |= dict.fromkeys(step, k)
                sources = [source for node in step for source in node.sources]
            self.loops.append(loops)
            for source in sources:
                self.reads[source].append(k)

    def span(self, place: int, since: int) -> tuple[int, int]:
        """The places over which a step may recur, before the one at `since` does."""
        return next((loop for loop in self.loops[place] if loop[0] > since), (place, place))

    def last(self, node: Node) -> int:
        """Until where a node is needed: to the end of any loop that reads it from outside."""
        return self.span(self.reads[node][-1], self.born[node])[1]


def schedule(graph: Graph, root: Region, outputs: Sequence[Cells], tile: int) -> list[Group | Mark]:
    """The steps that `outputs` depend on. Maps of up to `tile` entries stay alone."""
    wanted = needed_for(graph, outputs)
    nodes = [node for node in graph.nodes if node in wanted]
    wanted -= _fuse_products(graph, outputs, nodes)
    homes = _homes(graph, root, outputs, wanted)
    guests = collections.defaultdict(list)
    for node in nodes:
        if homes.get(node, node.region) is not node.region:
            guests[homes[node]].append(node)

    def steps_of(region: Region) -> Iterator[Group | Mark]:
        own = (
            step for step in region.steps if step in wanted and homes.get(step, region) is region
        )
        steps = [*guests[region], *own]
        for pure, alike in itertools.groupby(steps, _is_pure):
            if pure:
                yield from _grouped([step for step in alike if isinstance(step, Node)], tile)
                continue
            for step in alike:
                if isinstance(step, Node):
                    yield [step]
                else:
                    yield from (Mark(step, True), *steps_of(step), Mark(step, False))

    return list(steps_of(root))


def reads_in_step(node: Node, source: Node) -> bool:
    """Whether each entry of a map reads no entry of `source` but the one in its own place."""
    if node.opcode not in MAPS or node.size != source.size:
        return False
    return source.size == 1 or all(
        [a.runs == source.cells.runs or source.number not in a.owners for a in node.operands]
    )


def _is_pure(step: Node | Region) -> bool:
    """Whether it changes no variable, so that only its operands fix its place."""
    return isinstance(step, Node) and not isinstance(step.detail, Node)


def needed_for(graph: Graph, outputs: Sequence[Cells]) -> set[Node | Region]:
    """The nodes and the regions that `outputs` depend on."""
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


def _fuse_products(graph: Graph, outputs: Sequence[Cells], nodes: list[Node]) -> set[Node]:
    """Let a sum compute a product that nothing else reads, and return those products."""
    readers = collections.Counter(source for node in nodes for source in node.sources)
    readers.update(graph.sources(outputs))
    fused = set()
    for node in nodes:
        for k, opcode in enumerate(_WITH_PRODUCT.get(node.opcode, ())):
            own, other = node.operands[k], node.operands[1 - k]
            product = graph.nodes[own.owners[0]]
            if product.opcode != "multiply" or len(own.owners) > 1:
                continue
            alone = readers[product] == 1 and product.number not in other.owners
            if alone and product.region is node.region and product.size <= node.size:
                factors = graph.operands_of("multiply", own) or ()
                node.opcode, node.operands = opcode, [*factors, other]
                node.sources = graph.sources(node.operands)
                fused.add(product)
                break
    return fused


def _homes(
    graph: Graph, root: Region, outputs: Sequence[Cells], wanted: set[Node | Region]
) -> dict[Any, Region]:
    """Where each node runs: within the branch that alone reads it, but in no further loop."""
    readers: dict[Node, set[Region]] = collections.defaultdict(set)
    for source in graph.sources(outputs):
        readers[source].add(root)
    for region in wanted:
        if isinstance(region, Region) and region.parent is not None:
            for source in graph.sources([region.guard]):
                readers[source].add(region.parent)
    homes = {}
    for node in reversed(graph.nodes):
        if node not in wanted:
            continue
        home = node.region
        if node.sources and home not in readers[node] and _is_pure(node):
            paths = (reader.path[home.depth + 1 :] for reader in readers[node])
            for first, *others in zip(*paths, strict=False):
                if first.repeats or any(other is not first for other in others):
                    break
                home = first
        homes[node] = home
        for source in node.sources:
            readers[source].add(home)
    return homes


def _grouped(nodes: list[Node], tile: int) -> list[Group]:
    """Working backwards, put each long map as late as it can be: beside the ones that read it."""
    if all([node.size <= tile for node in nodes]):
        return [[node] for node in nodes]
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
