"""Arithmetic on cells. What constants decide is worked out here, entry by entry."""

import numpy as np

from jaxopt_degen.vm.graph import CONSTANTS, Graph
from jaxopt_degen.vm.opcodes import FOLDS, MAPS, NEGATIVE_ZERO, ONE, TRUE, ZERO, Cells

# A map is cut where an operand jumps, as from one block of rows to the next, if that leaves this
# few pieces of this mean length. They then need no index tables, and can be run in tiles.
_MOST_PIECES = 8
_SHORTEST_PIECES = 12

_UNKNOWN = -1


def apply(graph: Graph, opcode: str, *operands: Cells) -> Cells:
    """The result of a map, whose operands are broadcast together."""
    # Most maps are of scalars that no constant decides, and need none of the work below.
    if all(cells.ndim == 0 and cells >= CONSTANTS for cells in operands):
        if opcode == "select" and operands[1] == operands[2]:
            return operands[1]
        return _computed(graph, opcode, np.array(operands, np.int64)[:, None]).reshape(())
    shape = np.broadcast_shapes(*(cells.shape for cells in operands))
    table = np.empty((len(operands), *shape), np.int64)
    for k, cells in enumerate(operands):
        table[k] = cells
    table = table.reshape(len(operands), -1)
    result = _known(graph, opcode, table)
    left = result == _UNKNOWN
    if left.any():
        pieces = _pieces(table if left.all() else table[:, left])
        result[left] = np.concatenate([_computed(graph, opcode, piece) for piece in pieces])
    return result.reshape(shape)


def _known(graph: Graph, opcode: str, table: Cells) -> Cells:
    """The entries of the result that need no instruction."""
    if opcode == "select":
        condition, if_true, if_false = table
        otherwise = np.where(condition == ZERO, if_false, _UNKNOWN)
        return np.where((condition == TRUE) | (if_true == if_false), if_true, otherwise)
    result, constant, rule = np.full(table.shape[1], _UNKNOWN), table < CONSTANTS, MAPS[opcode]
    if not constant.any():
        return result
    plain = table if rule.on_integers else _unsigned(table)
    for a, b in (plain, plain[::-1])[: 1 + rule.commutes] if len(table) == 2 else ():
        if rule.neutral is not None:
            result = np.where(b == rule.neutral, a, result)
        if rule.absorbing is not None:
            result = np.where(a == rule.absorbing, a, result)
    decided = constant.all(axis=0)
    if rule.evaluate and decided.any():
        bits = graph.bits[table[:, decided]]
        if opcode.endswith("_integers"):
            bits = bits.astype(np.int64)  # `constant` declines a result that no cell holds.
        with np.errstate(all="ignore"):
            values = rule.evaluate(*(bits if rule.on_integers else bits.view(graph.dtype)))
            result[decided] = graph.constant(values)
    return result


def _unsigned(table: Cells) -> Cells:
    return np.where(table == NEGATIVE_ZERO, ZERO, table)


def _pieces(table: Cells) -> list[Cells]:
    most = min(_MOST_PIECES, table.shape[1] // _SHORTEST_PIECES)
    if most < 2:
        return [table]
    cuts = 1 + np.flatnonzero(np.any(np.diff(table) >> 1, axis=0))
    return np.split(table, cuts, axis=1) if cuts.size < most else [table]


def _computed(graph: Graph, opcode: str, table: Cells) -> Cells:
    size = table.shape[1]
    if opcode == "divide" and size > 1 and _shares_divisor(graph, *table):
        return apply(graph, "multiply", table[0], apply(graph, "divide", np.array(ONE), table[1]))
    if size > 1 and np.all(table == table[:, :1]):
        return graph.compute(opcode, list(table[:, :1]), 1).repeat(size)
    return graph.compute(opcode, list(table), size)


def _shares_divisor(graph: Graph, dividend: Cells, divisor: Cells) -> bool:
    """Whether one inverse serves many entries, or many turns. A division costs six products."""
    if np.all(dividend == ONE):
        return False
    steady = graph.is_steady(divisor) and not graph.is_steady(dividend)
    return steady or bool(np.all(divisor == divisor[0]))


def fold(graph: Graph, opcode: str, runs: np.ndarray, count: int, *operands: Cells) -> Cells:
    """`count` results, each from the entries of the flat `operands` that `runs` assigns to it."""
    opcode, table = _fused(graph, opcode, np.stack(operands))
    join, nothing = FOLDS[opcode]
    empty = graph.constant(nothing)
    kept = np.flatnonzero(np.all(_unsigned(table) != empty, axis=0))
    kept = kept[np.argsort(runs[kept], kind="stable")]
    table, runs = table[:, kept], runs[kept]
    lengths = np.bincount(runs, minlength=count)
    result = np.full(count, empty)

    alone = lengths[runs] == 1
    if alone.any():
        term = {"dot": "multiply", "norm": "magnitude"}.get(opcode)
        terms = table[:, alone]
        result[lengths == 1] = apply(graph, term, *terms) if term else terms[0]
    if not alone.all():
        table, edges = table[:, ~alone], np.append(0, np.cumsum(lengths[lengths > 1]))
        if table.max() < CONSTANTS:
            result[lengths > 1] = _of_constants(graph, opcode, join, table, edges)
        else:
            result[lengths > 1] = graph.compute(opcode, list(table), edges.size - 1, edges)
    return result


def _of_constants(graph: Graph, opcode: str, join: str, table: Cells, edges: np.ndarray) -> Cells:
    rule, bits = MAPS[join], graph.bits[table]
    assert isinstance(rule.evaluate, np.ufunc)
    with np.errstate(all="ignore"):
        terms = bits[0] if rule.on_integers else bits.view(graph.dtype).prod(axis=0)
        terms = np.abs(terms) if opcode == "norm" else terms
        return graph.constant(rule.evaluate.reduceat(terms, edges[:-1]))


def _fused(graph: Graph, opcode: str, table: Cells) -> tuple[str, Cells]:
    """Let a sum of products, or a maximum of magnitudes, read the operands of those."""
    cells = table[0]
    if opcode == "sum":
        made, factors = graph.made_by("multiply", cells)
        if made.any():
            return "dot", np.where(made, factors[:2], [cells, np.full_like(cells, ONE)])
    if opcode == "largest":
        made, signed = graph.made_by("magnitude", cells)
        others = cells[~made]
        if made.any() and np.all(others < CONSTANTS) and np.all(graph.bits[others] >= 0):
            return "norm", np.where(made, signed[:1], cells)
    return opcode, table
