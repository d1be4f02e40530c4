"""Sums, extremes and the like, over all of an array or over runs of its entries."""

from collections.abc import Sequence

import numpy as np

from jaxopt_degen.vm.algebra import apply, unsigned
from jaxopt_degen.vm.cells import Cells, aligned, are_long
from jaxopt_degen.vm.graph import Graph
from jaxopt_degen.vm.opcodes import FOLDS, MAPS, NEGATIVE_ZERO, ZERO

# The map that a fold applies to each term.
_TERMS = {"dot": "multiply", "norm": "magnitude"}


def fold_all(graph: Graph, opcode: str, *operands: Cells) -> Cells:
    """One result, from all entries."""
    join, nothing = FOLDS[opcode]
    empty, pieces = _empty(graph, opcode), aligned(operands)
    if pieces is None or all(cells.is_constant for cells in operands):
        targets = np.zeros(operands[0].size, int)
        return fold(graph, opcode, targets, 1, *operands).reshape(())
    skipped = (ZERO, NEGATIVE_ZERO) if empty == ZERO and nothing is not False else (empty,)
    pieces = [piece for piece in pieces if not any([run[0] in skipped for run in piece])]
    if not pieces:
        return Cells.one(empty)
    if are_long(pieces):
        groups = [[Cells.run(*run) for run in piece] for piece in pieces]
    else:
        groups = [list(map(Cells.of_runs, zip(*pieces, strict=True)))]
    result, *others = [_of_one_run(graph, opcode, group) for group in groups]
    for other in others:
        result = apply(graph, join, result, other)
    return result


def _of_one_run(graph: Graph, opcode: str, operands: Sequence[Cells]) -> Cells:
    if operands[0].size == 1:
        return _terms(graph, opcode, operands).reshape(())
    if all(cells.is_constant for cells in operands):
        return fold_all(graph, opcode, *operands)
    return graph.compute(*_fused(graph, opcode, operands), 1).reshape(())


def fold(graph: Graph, opcode: str, targets: np.ndarray, count: int, *operands: Cells) -> Cells:
    """`count` results, each from the entries of the `operands` that `targets` assigns to it."""
    empty, tables = _empty(graph, opcode), [cells.flat for cells in operands]
    if sparse := [
        table for table, cells in zip(tables, operands, strict=True) if 0 in cells.owners
    ]:
        plain = sparse if MAPS[FOLDS[opcode][0]].on_integers else map(unsigned, sparse)
        kept = np.flatnonzero(np.logical_and.reduce([table != empty for table in plain]))
        tables, targets = [table[kept] for table in tables], targets[kept]
    if np.any(targets[1:] < targets[:-1]):
        order = np.argsort(targets, kind="stable")
        tables, targets = [table[order] for table in tables], targets[order]
    lengths = np.bincount(targets, minlength=count)
    result = np.full(count, empty)

    if (single := lengths == 1).any():
        alone = single[targets]
        result[single] = _terms(graph, opcode, [Cells.of(table[alone]) for table in tables]).flat
        tables = [table[~alone] for table in tables]
    if tables[0].size:
        edges, terms = np.append(0, np.cumsum(lengths[lengths > 1])), list(map(Cells.of, tables))
        if all(cells.is_constant for cells in terms):
            result[lengths > 1] = _of_constants(graph, opcode, terms, edges).flat
        else:
            fused = _fused(graph, opcode, terms)
            result[lengths > 1] = graph.compute(*fused, edges.size - 1, edges).flat
    return Cells.of(result)


def _empty(graph: Graph, opcode: str) -> int:
    """The cell of the result for no terms, or a number that no cell has."""
    nothing = FOLDS[opcode][1]
    return -1 if nothing is None else graph.constant(nothing).runs[0][0]  # type: ignore[index]


def _terms(graph: Graph, opcode: str, operands: Sequence[Cells]) -> Cells:
    return apply(graph, _TERMS[opcode], *operands) if opcode in _TERMS else operands[0]


def _of_constants(graph: Graph, opcode: str, operands: list[Cells], edges: np.ndarray) -> Cells:
    rule, bits = MAPS[FOLDS[opcode][0]], np.stack(list(map(graph.constant.values, operands)))
    assert isinstance(rule.evaluate, np.ufunc)
    with np.errstate(all="ignore"):
        terms = bits[0] if rule.on_integers else bits.view(graph.dtype).prod(axis=0)
        terms = np.abs(terms) if opcode == "norm" else terms
        return graph.constant(rule.evaluate.reduceat(terms, edges[:-1]))


def _fused(graph: Graph, opcode: str, operands: Sequence[Cells]) -> tuple[str, Sequence[Cells]]:
    """Let a sum of products, or a maximum of magnitudes, read the operands of those."""
    if opcode == "sum" and (factors := graph.operands_of("multiply", operands[0])):
        return "dot", factors
    if opcode == "largest" and (signed := graph.operands_of("magnitude", operands[0])):
        return "norm", signed
    return opcode, operands
