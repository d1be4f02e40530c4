"""Reductions, products, sorts and the operations of `linalg`, as the machine's folds and jobs."""

import math
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxopt_degen.linalg import dense_operations as dense
from jaxopt_degen.linalg.operation import PRIMITIVE_NAME
from jaxopt_degen.linalg.sparse import operations as sparse
from jaxopt_degen.vm import integers
from jaxopt_degen.vm.algebra import apply
from jaxopt_degen.vm.cells import Cells, joined
from jaxopt_degen.vm.elementwise import arithmetic, check_precision, fitted
from jaxopt_degen.vm.folds import fold, fold_all
from jaxopt_degen.vm.graph import ALL_LANES, Graph
from jaxopt_degen.vm.indexing import take
from jaxopt_degen.vm.jobs import job, operation_job
from jaxopt_degen.vm.opcodes import Declined

# By the kind of the dtype.
_FOLDS = {
    ("reduce_sum", "f"): "sum",
    ("reduce_sum", "i"): "sum_integers",
    ("reduce_sum", "u"): "sum_integers",
    ("reduce_prod", "f"): "product",
    ("reduce_max", "f"): "largest",
    ("reduce_min", "f"): "least",
    ("reduce_and", "b"): "all",
    ("reduce_min", "b"): "all",
    ("reduce_or", "b"): "any",
    ("reduce_max", "b"): "any",
}
_RUNNING = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}

NAMES = frozenset({"dot_general", "sort", PRIMITIVE_NAME, *_RUNNING, *(name for name, _ in _FOLDS)})

# A product of a matrix with more entries is a job, which needs no table of its terms.
_LARGEST_FOLDED = {"dense": 250, "sparse": 1000}

# A larger product of two matrices is better left to a matrix library.
_MOST_TERMS = 2**17


def translate(graph: Graph, equation: JaxprEqn, operands: list[Cells]) -> list[Cells]:
    """The results of a primitive in `NAMES`."""
    name, params, first = equation.primitive.name, equation.params, operands[0]
    result: Any = equation.outvars[0].aval
    dtypes = [atom.aval.dtype for atom in equation.invars]  # type: ignore[attr-defined]
    if name == "sort":
        return _sorted(graph, params, dtypes, operands)
    dtype, kind = result.dtype, result.dtype.kind
    if kind == "f" or name not in ("reduce_max", "reduce_min"):
        check_precision(graph, dtype, first if len(operands) == 1 else joined(operands[:2]))
    if name == PRIMITIVE_NAME:
        results = _operation(graph, params["operation"], params["batched"], operands)
        return [fitted(graph, cells, dtype) for cells in results]
    if name in _RUNNING:
        found = _running(graph, _RUNNING[name], kind, params, first)
    elif name == "dot_general" and kind != "b" and all(own.kind == kind for own in dtypes):
        found = _dot(graph, params["dimension_numbers"], kind, *operands)
    elif (name, kind) in _FOLDS:
        found = _over(graph, _FOLDS[name, kind], params["axes"], result.shape, first)
    elif name in ("reduce_max", "reduce_min") and first.size:
        flip = ALL_LANES if name == "reduce_min" else graph.constant(0)
        keys = apply(graph, "differ", integers.ordered(graph, first, dtype), flip)
        found = _over(graph, "largest_integer", params["axes"], result.shape, keys)
        return [integers.ordered(graph, apply(graph, "differ", found, flip), dtype)]
    else:
        raise Declined(f"it has {name} of a kind that the machine lacks")
    return [fitted(graph, found, dtype)]


def _running(graph: Graph, name: str, kind: str, params: dict[str, Any], cells: Cells) -> Cells:
    order = -1 if params["reverse"] else 1
    along = np.moveaxis(cells.table, params["axis"], 0)[::order].copy()
    for reach in 2 ** np.arange(max(len(along) - 1, 0).bit_length()):
        pair = Cells.of(along[:-reach].copy()), Cells.of(along[reach:].copy())
        along[reach:] = arithmetic(graph, name, kind, {}, *pair).table
    return Cells.of(np.moveaxis(along[::order], 0, params["axis"]))


def _over(graph: Graph, opcode: str, axes: Any, shape: tuple[int, ...], cells: Cells) -> Cells:
    if math.prod(shape) != 1:
        cells = Cells.of(np.moveaxis(cells.table, tuple(axes), range(-len(axes), 0)))
    return _over_last(graph, opcode, shape, cells)


def _over_last(graph: Graph, opcode: str, shape: tuple[int, ...], *operands: Cells) -> Cells:
    """Fold the axes that come after `shape`."""
    count = math.prod(shape)
    if count == 1:
        return fold_all(graph, opcode, *operands).reshape(shape)
    targets = np.repeat(np.arange(count), operands[0].size // (count or 1))
    return fold(graph, opcode, targets, count, *operands).reshape(shape)


def _dot(graph: Graph, dimensions: Any, kind: str, left: Cells, right: Cells) -> Cells:
    summed, batch = dimensions
    ranks = len(left.shape), len(right.shape)
    if kind == "f" and len(summed[0]) == 1 and not batch[0]:
        if ranks == (1, 1):
            return fold_all(graph, "dot", left, right)
        if sorted(ranks) == [1, 2]:
            side = ranks.index(2)
            matrix, vector = (left, right)[:: 1 - 2 * side]
            if matrix.size > _LARGEST_FOLDED["dense"] and not _has_constants(matrix):
                product = dense.Product(transposed=summed[side][0] == 0)
                return operation_job(graph, product, [matrix, vector])[0]
    ordered = []
    for cells, own_summed, own_batch in zip((left, right), summed, batch, strict=True):
        free = [axis for axis in range(len(cells.shape)) if axis not in (*own_summed, *own_batch)]
        ordered.append(cells.table.transpose([*own_batch, *free, *own_summed]))
    middle, terms, shared = ranks[0] - len(summed[0]), len(summed[0]), len(batch[0])
    a = np.expand_dims(ordered[0], tuple(range(middle, middle + ranks[1] - shared - terms)))
    a, b = np.broadcast_arrays(a, np.expand_dims(ordered[1], tuple(range(shared, middle))))
    if a.size > max(_MOST_TERMS, left.size, right.size):
        raise Declined("it has a large matrix product")
    shape, factors = a.shape[: a.ndim - terms], (Cells.of(a), Cells.of(b))
    if kind == "f":
        return _over_last(graph, "dot", shape, *factors)
    return _over_last(graph, "sum_integers", shape, apply(graph, "multiply_integers", *factors))


def _has_constants(cells: Cells) -> bool:
    """Whether some entries may be known zeros, which a fold would leave out."""
    return 0 in cells.owners and not cells.is_consecutive


def _sorted(
    graph: Graph, params: dict[str, Any], dtypes: list[np.dtype], arrays: list[Cells]
) -> list[Cells]:
    """A stable sort by each key in turn, from the last."""
    axis, length = params["dimension"], arrays[0].shape[params["dimension"]]
    if not arrays[0].size:
        return arrays
    rows = [Cells.of(np.moveaxis(cells.table, axis, -1)) for cells in arrays]
    for k in reversed(range(params["num_keys"])):
        keys = integers.ordered(graph, rows[k], dtypes[k])
        if dtypes[k].kind == "b":
            keys = apply(graph, "differ", keys, ALL_LANES)
        (places,) = job(graph, "argsort", [keys], [keys.shape], [np.array([length], np.int32)])
        rows = [take(graph, cells, places) for cells in rows]
    return [Cells.of(np.moveaxis(cells.table, -1, axis)) for cells in rows]


def _operation(graph: Graph, operation: Any, batched: bool, operands: list[Cells]) -> list[Cells]:
    if batched:
        problems = zip(*(np.moveaxis(cells.table, -1, 0) for cells in operands), strict=True)
        each_one = [_operation(graph, operation, False, list(map(Cells.of, p))) for p in problems]
        return [Cells.of(np.stack([c.table for c in r], -1)) for r in zip(*each_one, strict=True)]
    first = operands[0]
    match operation:
        case sparse.Take():
            return [first.take(operation.places)]
        case sparse.RowNorms() if first.size <= _LARGEST_FOLDED["sparse"]:
            pattern = operation.pattern
            return [fold(graph, "norm", pattern.rows, pattern.shape[0], first)]
        case sparse.Product() if first.size <= _LARGEST_FOLDED["sparse"]:
            pattern, transposed = operation.pattern, operation.transposed
            targets, sources = (pattern.rows, pattern.columns)[:: 1 - 2 * transposed]
            count = pattern.shape[transposed]
            return [fold(graph, "dot", targets, count, first, operands[1].take(sources))]
        case dense.Product():
            dimensions: Any = ([int(not operation.transposed)], [0]), ([], [])
            return [_dot(graph, dimensions, "f", *operands)]
    return operation_job(graph, operation, operands)
