"""The user's functions, which a solver calls from many places.

A short one is written out at each. A longer one becomes a routine, which is translated once. One
that the machine cannot run is left to XLA, and the machine pauses for it.
"""

import dataclasses
from typing import Any

from jax.extend.core import JaxprEqn

from jaxopt_degen.runtime.tracing.equations import called, used_inputs
from jaxopt_degen.vm.cells import Cells
from jaxopt_degen.vm.control import Translate
from jaxopt_degen.vm.graph import Graph, Node, Region
from jaxopt_degen.vm.opcodes import Declined
from jaxopt_degen.vm.schedule import needed_for
from jaxopt_degen.vm.screening import EQUATION_WORK, screen

# Up to this much work a function is written out, and so shares what it can with its caller.
_LONGEST_WRITTEN_OUT = 150 * EQUATION_WORK


@dataclasses.dataclass(eq=False)
class Routine:
    """A function that is translated once, and called.

    Attributes:
        inputs: The nodes that take its operands, of which a live mask may be one.
        places: The indices of the operands among the live mask and the function's inputs.
        results: The cells of the function's results, within the routine.
    """

    root: Region
    inputs: list[Node]
    places: list[int]
    results: list[Cells]

    @property
    def outputs(self) -> list[Cells]:
        """The results that are copied to the caller."""
        return [cells for cells in self.results if not cells.is_constant]


@dataclasses.dataclass(eq=False)
class Foreign:
    """A function that XLA runs.

    Attributes:
        places: The indices of the inputs that it reads.
        calls: The nodes that call it. Their operands are the live mask, and then those inputs.
    """

    name: str
    jaxpr: Any
    reason: str
    places: list[int]
    calls: list[Node] = dataclasses.field(default_factory=list)


def call(
    translate: Translate, graph: Graph, equation: JaxprEqn, live: Cells, operands: list[Cells]
) -> list[Cells]:
    """The results of an equation that `is_users`."""
    jaxpr = called(equation)
    if graph.in_function:
        screen(jaxpr)
        return translate(graph, jaxpr, live, operands)
    graph.in_function = True
    try:
        if jaxpr not in graph.made:
            if screen(jaxpr).work <= _LONGEST_WRITTEN_OUT:
                return translate(graph, jaxpr, live, operands)
            graph.made[jaxpr] = _routine(translate, graph, jaxpr)
    except Declined as reason:
        name = equation.params.get("name", "user_function").removeprefix("user_")
        graph.made[jaxpr] = Foreign(name, jaxpr, str(reason), used_inputs(jaxpr.jaxpr))
    finally:
        graph.in_function = False
    callee = graph.made[jaxpr]
    if isinstance(callee, Foreign):
        size = sum(aval.size for aval in jaxpr.out_avals)
        node = graph.here("pause", [live, *(operands[k] for k in callee.places)], size, callee)
        callee.calls.append(node)
        return node.cells.split(aval.shape for aval in jaxpr.out_avals)
    given = [[live, *operands][k] for k in callee.places]
    cells = graph.compute("call", given, sum(a.size for a in callee.outputs), callee)
    copies = iter(cells.split(own.shape for own in callee.outputs))
    return [own if own.is_constant else next(copies) for own in callee.results]


def _routine(translate: Translate, graph: Graph, jaxpr: Any) -> Routine:
    with graph.apart() as root:
        nodes = [graph.here("input", (), size) for size in (1, *(a.size for a in jaxpr.in_avals))]
        pairs = zip(nodes[1:], jaxpr.in_avals, strict=True)
        arrays = [node.cells.reshape(aval.shape) for node, aval in pairs]
        results = translate(graph, jaxpr, nodes[0].cells.reshape(()), arrays)
    wanted = needed_for(graph, results)
    places = [k for k, node in enumerate(nodes) if node in wanted]
    return Routine(root, [nodes[k] for k in places], places, results)
