"""Let a variable live in the cells that it starts from, where nothing needs their old values.

Each loop and branch begins by copying what it may change, and a solver's state passes through
several of them in every iteration.
"""

import collections
import math
from collections.abc import Sequence

import numpy as np

from jaxopt_degen.vm.cells import SHIFT, Cells
from jaxopt_degen.vm.graph import Graph, Node
from jaxopt_degen.vm.schedule import Group, Mark, Timeline


def coalesce(
    graph: Graph, steps: Sequence[Group | Mark], outputs: Sequence[Cells]
) -> tuple[list[Group | Mark], list[Cells]]:
    """The steps without those copies, and the outputs. The nodes are changed in place."""
    hosts = _hosts(graph, steps, outputs)
    moves = {old.number: (new.number - old.number) << SHIFT for old, new in hosts.items()}
    by_number = np.zeros(len(graph.nodes), np.int64)
    by_number[list(moves)] = list(moves.values())

    def moved(cells: Cells) -> Cells:
        if moves.keys().isdisjoint(cells.owners):
            return cells
        if cells.runs is None:
            return Cells(cells.shape, cells.size, None, cells.flat + by_number[cells.flat >> SHIFT])
        return Cells.of_runs((a + moves.get(a >> SHIFT, 0), step, n) for a, step, n in cells.runs)

    def is_kept(node: Node) -> bool:
        if not hosts.keys().isdisjoint(node.sources):
            node.operands = list(map(moved, node.operands))
            node.sources = graph.sources(node.operands)
        if isinstance(node.detail, Node):
            node.detail = hosts.get(node.detail, node.detail)
            return node.opcode != "select" or node.operands[1].key != node.operands[2].key
        return node not in hosts

    kept: list[Group | Mark] = []
    for step in steps:
        if isinstance(step, Mark):
            step.region.guard = moved(step.region.guard)
            kept.append(step)
        elif group := list(filter(is_kept, step)):
            kept.append(group)
    return kept, list(map(moved, outputs))


def _hosts(
    graph: Graph, steps: Sequence[Group | Mark], outputs: Sequence[Cells]
) -> dict[Node, Node]:
    """For each variable that needs no cells of its own, the node whose cells it takes."""
    time = Timeline(graph, steps)
    results = set(graph.sources(outputs))
    writes: dict[Node, list[tuple[int, Node]]] = collections.defaultdict(list)
    for node, k in time.born.items():
        if isinstance(node.detail, Node):
            writes[node.detail].append((k, node))

    def last(node: Node) -> float:
        return math.inf if node in results else time.last(node)

    def gives_way(tenant: Node, variable: Node) -> bool:
        """Whether `tenant` is done with the cells by the time that `variable` first changes."""
        born = time.born[variable]
        change = time.span(writes[variable][0][0], born)[0]
        later = [(k, write) for k, write in writes[tenant] if k > born]
        if not later:
            return last(tenant) < change
        # What a loop carries is free from its last read in a turn until it is given its next value.
        k, write = later[0]
        if write.opcode != "select":
            return False
        lanes, value, _ = write.operands
        loop = time.loops[k][-1] if time.loops[k] else None
        if loop is None or loop not in time.loops[born] or time.born[tenant] > loop[0]:
            return False
        reads = (time.span(read, loop[0])[1] for read in time.reads[tenant] if read < k)
        handed_back = last(variable) == k and value.key == variable.cells.key
        return (
            lanes.only == write.region.guard.only
            and max(reads, default=0) < change < k
            and (handed_back or (last(variable) < k and tenant not in graph.sources([value])))
        )

    hosts: dict[Node, Node] = {}
    tenants: dict[Node, list[Node]] = {}
    for variable in [node for node in time.born if node in writes and node.sources]:
        source = variable.sources[0]
        if variable.operands[0].key == source.cells.key:
            sharing = tenants.setdefault(host := hosts.get(source, source), [host])
            if all(gives_way(tenant, variable) for tenant in sharing):
                hosts[variable] = host
                sharing.append(variable)
    return hosts
