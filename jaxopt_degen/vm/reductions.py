"""Reductions, products and the operations of `linalg`, in terms of the machine's folds and jobs."""

import math
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxopt_degen.linalg import dense_operations as dense
from jaxopt_degen.linalg.operation import PRIMITIVE_NAME
from jaxopt_degen.linalg.sparse import operations as sparse
from jaxopt_degen.vm.algebra import fold
from jaxopt_degen.vm.elementwise import arithmetic, check_precision
from jaxopt_degen.vm.graph import Graph, Job
from jaxopt_degen.vm.opcodes import Cells, Declined

# By the kind of the dtype.
_FOLDS = {
    ("reduce_sum", "f"): "sum",
    ("reduce_sum", "i"): "sum_integers",
    ("reduce_prod", "f"): "product",
    ("reduce_max", "f"): "largest",
    ("reduce_min", "f"): "least",
    ("reduce_and", "b"): "all",
    ("reduce_min", "b"): "all",
    ("reduce_or", "b"): "any",
    ("reduce_max", "b"): "any",
}
_RUNNING = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}

NAMES = frozenset({"dot_general", PRIMITIVE_NAME, *_RUNNING, *(name for name, _ in _FOLDS)})

# A larger product is better left to a matrix library.
_MOST_TERMS = 2**17


def translate(graph: Graph, equation: JaxprEqn, operands: list[Cells]) -> list[Cells]:
    """The results of a primitive in `NAMES`."""
    name, params, first = equation.primitive.name, equation.params, operands[0]
    result: Any = equation.outvars[0].aval
    given: list[Any] = [atom.aval for atom in equation.invars]
    check_precision(graph, result)
    kind = result.dtype.kind
    if name == PRIMITIVE_NAME:
        return _operation(graph, params["operation"], params["batched"], operands)
    if name in _RUNNING:
        along = np.moveaxis(first, params["axis"], 0)[:: -1 if params["reverse"] else 1].copy()
        for reach in 2 ** np.arange(max(len(along) - 1, 0).bit_length()):
            along[reach:] = arithmetic(
                graph, _RUNNING[name], kind, {}, along[:-reach], along[reach:]
            )
        return [np.moveaxis(along[:: -1 if params["reverse"] else 1], 0, params["axis"])]
    if name == "dot_general" and all(aval.dtype.kind == "f" for aval in given):
        return [_dot(graph, params["dimension_numbers"], *operands)]
    if (name, kind) not in _FOLDS:
        raise Declined(f"it has {name} of a kind that the machine lacks")
    axes = tuple(params["axes"])
    summed_last = np.moveaxis(first, axes, range(-len(axes), 0))
    return [_over_last(graph, _FOLDS[name, kind], result.shape, summed_last)]


def job(graph: Graph, work: Job, operands: list[Cells]) -> list[Cells]:
    """The flat results of a job."""
    cells = graph.compute("job", list(map(graph.contiguous, operands)), sum(work.sizes), work)
    return np.split(cells, np.cumsum(work.sizes)[:-1])


def _over_last(graph: Graph, opcode: str, shape: tuple[int, ...], *operands: Cells) -> Cells:
    """Fold the axes that come after `shape`."""
    count, length = math.prod(shape), math.prod(operands[0].shape[len(shape) :])
    runs = np.repeat(np.arange(count), length)
    return fold(graph, opcode, runs, count, *(cells.ravel() for cells in operands)).reshape(shape)


def _dot(graph: Graph, dimensions: Any, left: Cells, right: Cells) -> Cells:
    summed, batch = dimensions
    ordered = []
    for cells, own_summed, own_batch in zip((left, right), summed, batch, strict=True):
        free = [axis for axis in range(cells.ndim) if axis not in (*own_summed, *own_batch)]
        ordered.append(cells.transpose([*own_batch, *free, *own_summed]))
    middle, terms = left.ndim - len(summed[0]), len(summed[0])
    shared = len(batch[0])
    left = np.expand_dims(ordered[0], tuple(range(middle, middle + right.ndim - shared - terms)))
    right = np.expand_dims(ordered[1], tuple(range(shared, middle)))
    left, right = np.broadcast_arrays(left, right)
    if left.size > _MOST_TERMS:
        raise Declined("it has a large matrix product")
    return _over_last(graph, "dot", left.shape[: left.ndim - terms], left, right)


def _operation(graph: Graph, operation: Any, batched: bool, operands: list[Cells]) -> list[Cells]:
    if batched:
        problems = zip(*(np.moveaxis(cells, -1, 0) for cells in operands), strict=True)
        each_one = [_operation(graph, operation, False, list(each)) for each in problems]
        return [np.stack(each, -1) for each in zip(*each_one, strict=True)]
    first, shapes = operands[0], operation.shapes(*(cells.shape for cells in operands))
    match operation:
        case sparse.Take():
            return [first[operation.places]]
        case sparse.RowNorms():
            return [fold(graph, "norm", operation.pattern.rows, shapes[0][0], first)]
        case sparse.Product():
            places = operation.pattern.rows, operation.pattern.columns
            targets, sources = places[::-1] if operation.transposed else places
            return [fold(graph, "dot", targets, shapes[0][0], first, operands[1][sources])]
        case dense.Product():
            return [_dot(graph, (([int(not operation.transposed)], [0]), ([], [])), *operands)]
    name, indices = operation.native()
    results = job(graph, Job(name, indices, list(map(math.prod, shapes))), operands)
    return [cells.reshape(shape) for cells, shape in zip(results, shapes, strict=True)]
