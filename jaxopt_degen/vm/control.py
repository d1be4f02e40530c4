"""Branches and loops. A branch, or a turn of a loop, runs if any lane needs it."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn

from jaxopt_degen.linalg.dense_operations import RankTwo
from jaxopt_degen.runtime.tracing.equations import scan_groups
from jaxopt_degen.vm.algebra import apply
from jaxopt_degen.vm.cells import Cells, aligned, joined
from jaxopt_degen.vm.folds import fold_all
from jaxopt_degen.vm.graph import ALL_LANES, Graph, Job, Node
from jaxopt_degen.vm.opcodes import ZERO
from jaxopt_degen.vm.screening import is_written_out, screen

Translate = Callable[[Graph, Any, Cells, Sequence[Cells]], list[Cells]]
"""From a jaxpr, the live lanes and its inputs, to its results."""


def cond(
    translate: Translate, graph: Graph, equation: JaxprEqn, live: Cells, operands: list[Cells]
) -> list[Cells]:
    branches, (index, *inputs) = equation.params["branches"], operands
    chosen = [
        apply(graph, "equal_integers", index, graph.constant(k)) for k in range(len(branches))
    ]
    possible = [k for k, truth in enumerate(chosen) if truth.only != ZERO]
    # The shortest branch always runs. It is the one that does nothing, if there is one.
    usual, *others = sorted(possible, key=lambda k: screen(branches[k]).work)
    results = translate(graph, branches[usual], apply(graph, "both", live, chosen[usual]), inputs)
    for k in others:
        lanes = apply(graph, "both", live, chosen[k])
        with graph.region(lanes):
            pairs = zip(results, translate(graph, branches[k], lanes, inputs), strict=True)
            results = [_overruled(graph, old, lanes, new).reshape(old.shape) for old, new in pairs]
    return results


def _overruled(graph: Graph, old: Cells, lanes: Cells, new: Cells) -> Cells:
    """Cells that a branch changes from `old` to `new`, where those differ."""

    def changed(old: Cells, new: Cells) -> Cells:
        variable = graph.variable(old, outside=True)
        graph.assign(variable, lanes, new)
        return variable.cells

    if old is new or old.key == new.key:
        return old
    if (pieces := aligned([old, new])) is None:
        differs, table = old.flat != new.flat, old.flat.copy()
        if differs.any():
            table[differs] = changed(Cells.of(table[differs]), Cells.of(new.flat[differs])).flat
        return Cells.of(table)
    different = [piece for piece in pieces if piece[0] != piece[1]]
    if not different:
        return old
    cells, parts, start = changed(*map(Cells.of_runs, zip(*different, strict=True))), [], 0
    for a, b in pieces:
        parts.append(Cells.run(*a) if a == b else cells.part(start, start := start + a[2]))
    return joined(parts)


def while_loop(
    translate: Translate, graph: Graph, equation: JaxprEqn, live: Cells, operands: list[Cells]
) -> list[Cells]:
    params = equation.params
    a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def test(lanes: Cells, carry: list[Cells]) -> Cells:
        return translate(graph, params["cond_jaxpr"], lanes, operands[:a] + carry)[0]

    def continues(lanes: Cells, carry: list[Cells]) -> Cells:
        return apply(graph, "both", lanes, fold_all(graph, "any", test(lanes, carry)))

    going = graph.variable(continues(live, operands[b:]))
    variables, carry = _carried(graph, operands[b:])
    lanes = going.cells.reshape(())
    with graph.region(lanes, [*variables, going]):
        following = translate(graph, params["body_jaxpr"], lanes, operands[a:b] + carry)
        if params["cond_jaxpr"].out_avals[0].shape:  # Under `vmap`, each element stops by itself.
            own = test(lanes, carry)
            for k, old in enumerate(carry):
                mask = own.reshape(own.shape + (1,) * (len(old.shape) - len(own.shape)))
                following[k] = apply(graph, "select", mask, following[k], old)
        _update(graph, [*variables, going], [*following, continues(lanes, following)], lanes)
    return carry


def scan(
    translate: Translate, graph: Graph, equation: JaxprEqn, live: Cells, operands: list[Cells]
) -> list[Cells]:
    params, (shared, carried) = equation.params, scan_groups(equation)
    carry, sliced = operands[shared : shared + carried], operands[shared + carried :]
    stacked: list[Any] = [variable.aval for variable in equation.outvars[carried:]]
    length, step = params["length"], -1 if params["reverse"] else 1

    def turn(carry: list[Cells], rows: list[Cells]) -> tuple[list[Cells], list[Cells]]:
        rows = [row.reshape(whole.shape[1:]) for row, whole in zip(rows, sliced, strict=True)]
        results = translate(graph, params["jaxpr"], live, operands[:shared] + carry + rows)
        return results[:carried], results[carried:]

    widths = [cells.size // (length or 1) for cells in sliced]
    if is_written_out(equation):
        turns: list[list[Cells]] = [[]] * length
        for k in range(length)[::step]:
            rows = [a.part(k * w, (k + 1) * w) for a, w in zip(sliced, widths, strict=True)]
            carry, turns[k] = turn(carry, rows)
        results = [joined([each[k] for each in turns]) for k in range(len(stacked))]
    else:
        # All lanes take every turn, so that they share the place of its rows.
        sources, first = list(map(graph.contiguous, sliced)), 0 if step > 0 else length - 1
        counter, going = graph.variable(graph.constant(first)), graph.variable(live)
        variables, carry = _carried(graph, carry)
        targets = [graph.variable(Cells.run(ZERO, 0, aval.size)) for aval in stacked]
        place, lanes = counter.cells.reshape(()), going.cells.reshape(())
        with graph.region(lanes, [*variables, *targets, counter, going]):
            pairs = zip(sources, widths, strict=True)
            following, rows = turn(
                carry, [graph.compute("get_row", [place, a], w) for a, w in pairs]
            )
            for target, row in zip(targets, rows, strict=True):
                graph.here("put_row", [place, graph.contiguous(row), target.cells], 0, target)
            after = apply(graph, "add_integers", place, graph.constant(step))
            ends = apply(graph, "equal_integers", after, graph.constant(first + step * length))
            more = apply(graph, "differ", ends, ALL_LANES)
            _update(graph, [*variables, counter, going], [*following, after, more], ALL_LANES)
        results = [target.cells for target in targets]
    return carry + [cells.reshape(aval.shape) for cells, aval in zip(results, stacked, strict=True)]


def _carried(graph: Graph, starts: Sequence[Cells]) -> tuple[list[Node], list[Cells]]:
    variables = list(map(graph.variable, starts))
    return variables, [v.cells.reshape(a.shape) for v, a in zip(variables, starts, strict=True)]


def _update(graph: Graph, variables: list[Node], values: list[Cells], lanes: Cells) -> None:
    """Assign to all variables at once, though one's new value may be another's old one."""
    pairs = zip(variables, values, strict=True)
    changes = {v: _narrowed(graph, v.cells, lanes, a) for v, a in pairs if v.cells.key != a.key}
    updates = {v: terms for v in changes if (terms := _low_rank_terms(graph, v, *changes[v]))}
    changes = {v: change for v, change in changes.items() if v not in updates}
    reads = {v: set(graph.sources(change)) for v, change in changes.items()}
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
    for variable, terms in updates.items():
        graph.here("update", [variable.cells, *terms], 0, variable)


def _low_rank_terms(graph: Graph, variable: Node, lanes: Cells, value: Cells) -> list[Cells]:
    """The vectors of a rank-two update of `variable`, zero in other lanes, if `value` is one."""
    source = graph.nodes[value.owners[0]]
    if not (isinstance(source.detail, Job) and source.detail.name == RankTwo.handler):
        return []
    if value.key != source.cells.key or source.operands[0].key != variable.cells.key:
        return []
    size = source.operands[1].size
    masks, zeros = lanes.spread((size,)), Cells.run(ZERO, 0, size)
    return [graph.here("select", [masks, a, zeros], a.size).cells for a in source.operands[1:]]


def _narrowed(graph: Graph, old: Cells, lanes: Cells, new: Cells) -> tuple[Cells, Cells]:
    """Assigning `where(c, a, old)` is assigning `a` in fewer lanes, and often in none."""
    operands = graph.operands_of("select", new)
    if operands and operands[0].only is not None:
        condition, (if_true, if_false) = Cells.one(operands[0].only), operands[1:]
        if if_false.key == old.key:
            return _narrowed(graph, old, apply(graph, "both", lanes, condition), if_true)
        if if_true.key == old.key:
            opposite = apply(graph, "differ", condition, ALL_LANES)
            return _narrowed(graph, old, apply(graph, "both", lanes, opposite), if_false)
    return lanes, new
