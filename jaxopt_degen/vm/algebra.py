"""Maps of cells. What constants decide is worked out here, run by run or entry by entry."""

import math
from collections.abc import Sequence

import numpy as np

from jaxopt_degen.vm.cells import CONSTANTS, Cells, Run, aligned, are_long, joined
from jaxopt_degen.vm.graph import Graph
from jaxopt_degen.vm.opcodes import MAPS, NEGATIVE_ZERO, ONE, TRUE, ZERO

_UNKNOWN = -1


def apply(graph: Graph, opcode: str, *operands: Cells) -> Cells:
    """The result of a map, whose operands are broadcast together."""
    shape, size = operands[0].shape, operands[0].size
    for cells in operands:
        if cells.shape != shape and cells.shape:
            shape = np.broadcast_shapes(shape, cells.shape) if shape else cells.shape
            size = math.prod(shape)
    operands = tuple([cells if cells.size == size else cells.spread(shape) for cells in operands])
    # Most maps are of one run of each operand, and need little of the work below.
    piece = [cells.runs[0] for cells in operands if cells.runs and len(cells.runs) == 1]
    if len(piece) == len(operands) and (size == 1 or any([run[1] for run in piece])):
        known = _known_run(graph, opcode, piece)
        return (known or _computed(graph, opcode, operands)).reshape(shape)
    pieces = aligned(operands)
    if pieces is None:
        return _by_entries(graph, opcode, operands).reshape(shape)
    return _by_runs(graph, opcode, pieces).reshape(shape)


def _by_runs(graph: Graph, opcode: str, pieces: list[list[Run]]) -> Cells:
    results = [_known_run(graph, opcode, piece) for piece in pieces]
    left = [piece for piece, result in zip(pieces, results, strict=True) if result is None]
    # Where no operand steps, one entry serves for all.
    brief = [p if any([run[1] for run in p]) else [(run[0], 0, 1) for run in p] for p in left]
    if not left or are_long(left):
        computed = [_computed(graph, opcode, [Cells.run(*run) for run in p]) for p in brief]
    else:
        whole = _computed(graph, opcode, list(map(Cells.of_runs, zip(*brief, strict=True))))
        computed, start = [], 0
        for piece in brief:
            computed.append(whole.part(start, start := start + piece[0][2]))
    supply = (cells.spread((p[0][2],)) for cells, p in zip(computed, left, strict=True))
    parts = [next(supply) if result is None else result for result in results]
    return parts[0] if len(parts) == 1 else joined(parts)


def _known_run(graph: Graph, opcode: str, piece: list[Run]) -> Cells | None:
    """The result for one run of each operand, if it needs no instruction."""
    if opcode == "select":
        condition, if_true, if_false = piece
        if condition[0] == TRUE or if_true == if_false:
            return Cells.run(*if_true)
        return Cells.run(*if_false) if condition[0] == ZERO else None
    if min(piece)[0] >= CONSTANTS:
        return None
    rule = MAPS[opcode]
    if rule.evaluate and max(piece)[0] < CONSTANTS:
        if any([run[1] for run in piece]):
            return _evaluated(graph, opcode, [Cells.run(*run).flat for run in piece])
        key = opcode, *[run[0] for run in piece]
        if key not in graph.made:
            graph.made[key] = _evaluated(graph, opcode, [np.array(run[:1]) for run in piece])
        return graph.made[key].spread((piece[0][2],))
    if len(piece) == 2:
        zero = ZERO if rule.on_integers else NEGATIVE_ZERO
        for a, b in (piece, piece[::-1])[: 1 + rule.commutes]:
            if (ZERO if a[0] == zero else a[0]) == rule.absorbing:
                return Cells.run(rule.absorbing, 0, a[2])
            if (ZERO if b[0] == zero else b[0]) == rule.neutral:
                return Cells.run(*a)
    return None


def _by_entries(graph: Graph, opcode: str, operands: Sequence[Cells]) -> Cells:
    if opcode != "select" and all(cells.owners[0] for cells in operands):
        return _computed(graph, opcode, operands)
    tables = [cells.flat for cells in operands]
    result = _known(graph, opcode, operands)
    left = np.flatnonzero(result == _UNKNOWN)
    if left.size == result.size:
        return _computed(graph, opcode, operands)
    if left.size:
        others = [Cells.of(table[left]) for table in tables]
        pieces = aligned(others)
        rest = _by_runs(graph, opcode, pieces) if pieces else _computed(graph, opcode, others)
        result[left] = rest.flat
    return Cells.of(result)


def _known(graph: Graph, opcode: str, operands: Sequence[Cells]) -> np.ndarray:
    """The entries of the result that need no instruction."""
    tables = [cells.flat for cells in operands]
    if opcode == "select":
        condition, if_true, if_false = tables
        otherwise = np.where(condition == ZERO, if_false, _UNKNOWN)
        return np.where((condition == TRUE) | (if_true == if_false), if_true, otherwise)
    result, rule = np.full(tables[0].size, _UNKNOWN), MAPS[opcode]
    constant = [k for k, cells in enumerate(operands) if not cells.owners[0]]
    for k in constant if len(tables) == 2 else ():
        plain = tables[k] if rule.on_integers else unsigned(tables[k])
        if rule.neutral is not None and (k == 1 or rule.commutes):
            np.copyto(result, tables[1 - k], where=(plain == rule.neutral) & (result == _UNKNOWN))
        if rule.absorbing is not None and (k == 0 or rule.commutes):
            result[plain == rule.absorbing] = rule.absorbing
    if rule.evaluate and len(constant) == len(tables):
        decided = np.logical_and.reduce([result == _UNKNOWN, *(t < CONSTANTS for t in tables)])
        if decided.any():
            result[decided] = _evaluated(graph, opcode, [t[decided] for t in tables]).flat
    return result


def unsigned(table: np.ndarray) -> np.ndarray:
    """The cells of numbers, with one for both zeros."""
    return np.where(table == NEGATIVE_ZERO, ZERO, table)


def _evaluated(graph: Graph, opcode: str, tables: list[np.ndarray]) -> Cells:
    rule, bits = MAPS[opcode], [graph.constant.bits[table] for table in tables]
    assert rule.evaluate
    if opcode.endswith("_integers"):
        bits = [b.astype(np.int64) for b in bits]  # `constant` declines what no cell holds.
    with np.errstate(all="ignore"):
        operands = bits if rule.on_integers else [b.view(graph.dtype) for b in bits]
        return graph.constant(rule.evaluate(*operands))


def _computed(graph: Graph, opcode: str, operands: Sequence[Cells]) -> Cells:
    size = operands[0].size
    if opcode == "divide" and size > 1 and _shares_divisor(graph, *operands):
        dividend, divisor = (cells.reshape((size,)) for cells in operands)
        return apply(graph, "multiply", dividend, apply(graph, "divide", Cells.one(ONE), divisor))
    return graph.compute(opcode, operands, size)


def _shares_divisor(graph: Graph, dividend: Cells, divisor: Cells) -> bool:
    """Whether one inverse serves many entries, or many turns. A division costs six products."""
    if dividend.only == ONE:
        return False
    return divisor.only is not None or (graph.is_steady(divisor) and not graph.is_steady(dividend))
