"""From a jaxpr to a graph. A branch, or a turn of a loop, runs if any lane needs it."""

import functools
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxprs_in_params

from jaxopt_degen.runtime.tracing import rearranging
from jaxopt_degen.runtime.tracing.equations import (
    CALLS,
    COMPOSITE,
    called,
    interpret,
    needed,
    scan_groups,
)
from jaxopt_degen.vm import elementwise, indexing, reductions
from jaxopt_degen.vm.algebra import apply
from jaxopt_degen.vm.graph import Graph, Node
from jaxopt_degen.vm.opcodes import TRUE, ZERO, Cells, Declined

_OWN = {"iota", "cond", "while", "scan", "platform_index", "empty2"}
PRIMITIVES = _OWN.union(
    CALLS, rearranging.NAMES, elementwise.NAMES, indexing.NAMES, reductions.NAMES
)

# Translating an equation takes as long as this many entries of its results.
_EQUATION_WORK = 300

# Scans are written out, and every entry is followed. Beyond this much, XLA is done sooner, and the
# loops that it launches are long enough to make up for the launch.
_MOST_WORK = 20_000_000

# The machine's memory holds some dozens of the largest arrays, for each of a vector of problems.
_LARGEST_ARRAY = 2**18

_DTYPES = frozenset(map(np.dtype, ("bool", "int32", "int64", "float32", "float64")))

_screened: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def screen(jaxpr: Any) -> int:
    """Decline what can be at a glance, and otherwise estimate the work of translating."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    if inner not in _screened:
        _screened[inner] = _screen(inner)
    return _screened[inner]


def _screen(jaxpr: Any) -> int:
    work = 0
    for equation in needed(jaxpr):
        name = equation.primitive.name
        if name not in PRIMITIVES and name != COMPOSITE:
            raise Declined(f"it has {name}, which the machine lacks")
        for atom in (*equation.invars, *equation.outvars):
            aval: Any = atom.aval
            if getattr(aval, "dtype", None) not in _DTYPES:
                raise Declined(f"it has values of type {aval}")
        if name == "while" and equation.params["cond_jaxpr"].out_avals[0].shape:
            raise Declined("it has a while loop under vmap")
        callee = called(equation)
        inner = sum(map(screen, jaxprs_in_params(equation.params) if callee is None else [callee]))
        results: list[Any] = [variable.aval for variable in equation.outvars]
        entries = sum(aval.size for aval in results)
        if entries > _LARGEST_ARRAY:
            raise Declined("it has large arrays")
        work += inner * equation.params.get("length", 1) or _EQUATION_WORK + entries
    if work > _MOST_WORK:
        raise Declined("it is too large")
    return work


def translate(graph: Graph, closed: Any, live: Cells, inputs: Sequence[Cells]) -> list[Cells]:
    """The results of a jaxpr. They mean nothing in lanes that are not `live`."""

    def results(equation: JaxprEqn, operands: list[Cells]) -> list[Cells]:
        found = _equation(graph, equation, live, operands)
        if equation.primitive.name in elementwise.OVERFLOWING:
            found = [elementwise.wrapped(graph, equation, found[0])]
        return list(map(np.asarray, found))

    return interpret(closed, inputs, graph.constant, results)


def _equation(graph: Graph, equation: JaxprEqn, live: Cells, operands: list[Cells]) -> list[Cells]:
    name, params = equation.primitive.name, equation.params
    if name in elementwise.NAMES:
        return [elementwise.translate(graph, equation, operands)]
    if (callee := called(equation)) is not None:
        return translate(graph, callee, live, operands)
    if name in reductions.NAMES:
        return reductions.translate(graph, equation, operands)
    if name in indexing.NAMES:
        return [indexing.translate(graph, equation, operands)]
    match name:
        case "cond":
            return _cond(graph, params["branches"], live, operands[0], operands[1:])
        case "while":
            return _while(graph, params, live, operands)
        case "scan":
            return _scan(graph, equation, live, operands)
        case "empty2":
            return [np.full((), ZERO)]
        case "iota":
            numbers = np.indices(params["shape"], params["dtype"], True)[params["dimension"]]
            return [np.broadcast_to(graph.constant(numbers), params["shape"])]
        case "platform_index":
            suits = [names is None or "cpu" in names for names in params["platforms"]]
            return [graph.constant(suits.index(True))]
    return rearranging.rearrange(name, params, operands) or []


def _cond(
    graph: Graph, branches: Sequence[ClosedJaxpr], live: Cells, index: Cells, operands: list[Cells]
) -> list[Cells]:
    chosen = [
        apply(graph, "equal_integers", index, graph.constant(k)) for k in range(len(branches))
    ]
    possible = [k for k, truth in enumerate(chosen) if truth != ZERO]
    # The shortest branch always runs. It is the one that does nothing, if there is one.
    usual, *others = sorted(possible, key=lambda k: screen(branches[k].jaxpr))
    results = translate(graph, branches[usual], apply(graph, "both", live, chosen[usual]), operands)
    for k in others:
        lanes, changes = apply(graph, "both", live, chosen[k]), []
        with graph.region(lanes):
            for old, new in zip(
                results, translate(graph, branches[k], lanes, operands), strict=True
            ):
                changes.append(old.copy())
                if (differs := old != new).any():
                    variable = graph.variable(old[differs], outside=True)
                    graph.assign(variable, lanes, new[differs])
                    changes[-1][differs] = variable.cells
        results = changes
    return results


def _while(graph: Graph, params: dict[str, Any], live: Cells, operands: list[Cells]) -> list[Cells]:
    a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def continues(lanes: Cells, carry: list[Cells]) -> Cells:
        (truth,) = translate(graph, params["cond_jaxpr"], lanes, operands[:a] + carry)
        return apply(graph, "both", lanes, truth)

    going = graph.variable(continues(live, operands[b:]))
    variables = list(map(graph.variable, operands[b:]))
    carry = [v.cells.reshape(start.shape) for v, start in zip(variables, operands[b:], strict=True)]
    lanes = going.cells.reshape(())
    with graph.region(lanes, [*variables, going]):
        following = translate(graph, params["body_jaxpr"], lanes, operands[a:b] + carry)
        _update(graph, [*variables, going], [*following, continues(lanes, following)], lanes)
    return carry


def _update(graph: Graph, variables: list[Node], values: list[Cells], lanes: Cells) -> None:
    """Assign to all variables at once, though one's new value may be another's old one."""
    changes = {
        variable: _narrowed(graph, variable.cells, lanes, value.ravel())
        for variable, value in zip(variables, values, strict=True)
        if not np.array_equal(variable.cells, value.ravel())
    }
    reads = {v: set(graph.sources([mask.ravel(), new])) for v, (mask, new) in changes.items()}
    while changes:
        still_read = set().union(*(reads[variable] for variable in changes))
        free = [variable for variable in changes if variable not in still_read]
        for variable in free:
            graph.assign(variable, *changes.pop(variable))
        if not free:
            variable = next(v for v in changes if not reads[v].isdisjoint(changes))
            mask, new = changes[variable]
            changes[variable] = graph.variable(mask).cells, graph.variable(new).cells
            reads[variable] = set()


def _narrowed(graph: Graph, old: Cells, lanes: Cells, new: Cells) -> tuple[Cells, Cells]:
    """Assigning `where(c, a, old)` is assigning `a` in fewer lanes, and often in none."""
    made, (conditions, if_true, if_false) = graph.made_by("select", new)
    if made.all() and np.all(conditions == conditions[0]):
        condition = np.asarray(conditions[0])
        if np.array_equal(if_false, old):
            return _narrowed(graph, old, apply(graph, "both", lanes, condition), if_true)
        if np.array_equal(if_true, old):
            opposite = apply(graph, "differ", condition, np.array(TRUE))
            return _narrowed(graph, old, apply(graph, "both", lanes, opposite), if_false)
    return lanes, new


def _scan(graph: Graph, equation: JaxprEqn, live: Cells, operands: list[Cells]) -> list[Cells]:
    params, (shared, carried) = equation.params, scan_groups(equation)
    carry, sliced = operands[shared : shared + carried], operands[shared + carried :]
    shapes: list[Any] = [variable.aval for variable in equation.outvars[carried:]]
    stacked = [np.zeros(aval.shape, np.int64) for aval in shapes]
    body = functools.partial(translate, graph, params["jaxpr"], live)
    for k in range(params["length"])[:: -1 if params["reverse"] else 1]:
        results = body(operands[:shared] + carry + [cells[k, ...] for cells in sliced])
        carry = results[:carried]
        for whole, part in zip(stacked, results[carried:], strict=True):
            whole[k] = part
    return carry + stacked


def whole_program(graph: Graph, closed: ClosedJaxpr) -> tuple[list[Node], list[Cells]]:
    """The nodes that take a jaxpr's inputs, and the consecutive cells that hold its outputs."""
    avals: list[Any] = closed.in_avals
    inputs = [graph.input(aval.size) for aval in avals]
    arrays = [node.cells.reshape(aval.shape) for node, aval in zip(inputs, avals, strict=True)]
    return inputs, list(map(graph.contiguous, translate(graph, closed, np.array(TRUE), arrays)))
