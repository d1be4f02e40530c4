"""From a jaxpr to a graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxopt_degen.runtime.tracing import rearranging
from jaxopt_degen.runtime.tracing.equations import called, interpret
from jaxopt_degen.vm import control, elementwise, expansions, indexing, reductions, routines
from jaxopt_degen.vm.cells import Cells, rearranged
from jaxopt_degen.vm.graph import Graph
from jaxopt_degen.vm.opcodes import ZERO
from jaxopt_degen.vm.screening import is_users

_CONTROL = {"cond": control.cond, "while": control.while_loop, "scan": control.scan}


def translate(graph: Graph, closed: Any, live: Cells, inputs: Sequence[Cells]) -> list[Cells]:
    """The results of a jaxpr. They mean nothing in lanes that are not `live`."""
    return interpret(closed, inputs, graph.constant, lambda e, a: _equation(graph, e, live, a))


def _equation(graph: Graph, equation: JaxprEqn, live: Cells, operands: list[Cells]) -> list[Cells]:
    name, params = equation.primitive.name, equation.params
    if name in elementwise.NAMES:
        return [elementwise.translate(graph, equation, operands)]
    result: Any = equation.outvars[0].aval
    if name in rearranging.NAMES:
        return rearranged(name, params, operands, result.shape)
    if name in reductions.NAMES:
        return reductions.translate(graph, equation, operands)
    if name in indexing.NAMES:
        return [indexing.translate(graph, equation, operands)]
    if name in _CONTROL:
        return _CONTROL[name](translate, graph, equation, live, operands)
    if is_users(equation):
        return routines.call(translate, graph, equation, live, operands)
    match name:
        case "empty2":
            return [Cells.one(ZERO).spread(result.shape)]
        case "iota":
            numbers = np.indices(params["shape"], params["dtype"], True)[params["dimension"]]
            return [graph.constant(numbers).spread(params["shape"])]
        case "platform_index":
            suits = [names is None or "cpu" in names for names in params["platforms"]]
            return [graph.constant(suits.index(True))]
    return translate(graph, called(equation) or expansions.expansion(equation), live, operands)
