"""Integers of any type in cells of one width.

A narrower one is extended by its sign, or with zeros if it has none. An unsigned one that is as
wide as a cell is held as its bits.
"""

import numpy as np

from jaxopt_degen.vm.algebra import apply
from jaxopt_degen.vm.cells import Cells
from jaxopt_degen.vm.graph import ALL_LANES, Graph
from jaxopt_degen.vm.opcodes import ONE, ZERO, Declined

_ZERO = Cells.one(ZERO)


def fills_cell(graph: Graph, dtype: np.dtype) -> bool:
    """Whether the type is unsigned, and has values that would pass for negative ones."""
    return dtype.kind == "u" and dtype.itemsize >= graph.dtype.itemsize


def wrapped(graph: Graph, cells: Cells, dtype: np.dtype) -> Cells:
    """A result that may have overflowed its type, as that type holds it."""
    spare = 8 * (graph.dtype.itemsize - dtype.itemsize)
    if spare <= 0:
        return cells
    if dtype.kind == "u":
        return apply(graph, "both", cells, graph.constant(np.iinfo(dtype).max))
    places = graph.constant(spare)
    return apply(graph, "shift_right", apply(graph, "shift_left", cells, places), places)


def ordered(graph: Graph, cells: Cells, dtype: np.dtype) -> Cells:
    """Signed integers in the order of these values. For integers, this is its own inverse."""
    limits = np.iinfo(graph.constant.integer)
    if dtype.kind != "f":
        flip = fills_cell(graph, dtype)
        return apply(graph, "differ", cells, graph.constant(limits.min)) if flip else cells
    # As `sort` has it, the two zeros are equal and NaN is last.
    cells = apply(graph, "select", apply(graph, "equal", cells, _ZERO), _ZERO, cells)
    signs = apply(graph, "shift_right", cells, graph.constant(limits.bits - 1))
    keys = apply(graph, "differ", cells, apply(graph, "both", signs, graph.constant(limits.max)))
    is_number = apply(graph, "equal", cells, cells)
    return apply(graph, "select", is_number, keys, graph.constant(limits.max))


def shifted(graph: Graph, name: str, cells: Cells, places: Cells, dtype: np.dtype) -> Cells:
    """The result of one of JAX's three shifts. One by too many places leaves only the sign."""
    bits, unsigned = 8 * dtype.itemsize, np.dtype(f"u{dtype.itemsize}")
    if name == "shift_right_arithmetic":
        signed = (
            wrapped(graph, cells, np.dtype(f"i{dtype.itemsize}")) if dtype == unsigned else cells
        )
        result = apply(graph, "shift_right", signed, places)
        return wrapped(graph, result, dtype) if dtype == unsigned else result
    if name == "shift_left":
        result = apply(graph, "shift_left", cells, places)
    else:
        result = apply(graph, "shift_right", wrapped(graph, cells, unsigned), places)
        top = graph.constant(np.iinfo(graph.constant.integer).min)
        smeared = apply(graph, "shift_right", top, places)
        smeared = apply(graph, "shift_left", smeared, graph.constant(1))
        result = apply(graph, "both", result, apply(graph, "differ", smeared, ALL_LANES))
    within = apply(
        graph, "equal_integers", apply(graph, "both", places, graph.constant(-bits)), _ZERO
    )
    return wrapped(graph, apply(graph, "select", within, result, _ZERO), dtype)


def converted(graph: Graph, cells: Cells, old: np.dtype, new: np.dtype) -> Cells:
    """A conversion to or from an integer type, or from truths to numbers."""
    if old.kind == "b":
        return apply(graph, "both", cells, Cells.one(ONE) if new.kind == "f" else graph.constant(1))
    if new.kind == "f":
        number = apply(graph, "to_float", cells)
        if not fills_cell(graph, old):
            return number
        turn = graph.constant(2.0 ** (8 * graph.dtype.itemsize))
        negative = apply(graph, "less_integers", cells, _ZERO)
        return apply(graph, "select", negative, apply(graph, "add", number, turn), number)
    wider = new.itemsize > graph.dtype.itemsize
    if old.kind != "f":
        if wider and fills_cell(graph, old):
            raise Declined(f"it computes in {new} as well as in {graph.dtype}")
        return cells if np.can_cast(old, new) else wrapped(graph, cells, new)
    if wider and cells.is_constant:
        with np.errstate(invalid="ignore"):
            return graph.constant(graph.constant.values(cells).view(graph.dtype).astype(new))
    if wider or fills_cell(graph, new):
        raise Declined(f"it converts numbers to {new}")
    if new.itemsize < graph.dtype.itemsize:
        cells = apply(graph, "maximum", cells, graph.constant(float(np.iinfo(new).min)))
        cells = apply(graph, "minimum", cells, graph.constant(float(np.iinfo(new).max)))
    return apply(graph, "to_integer", cells)
