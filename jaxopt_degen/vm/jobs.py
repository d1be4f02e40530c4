"""Work that the kernel has loops of its own for, such as the operations of `linalg`."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from jaxopt_degen.vm.cells import Cells, Shape
from jaxopt_degen.vm.graph import Graph, Job


def job(
    graph: Graph,
    name: str,
    operands: Sequence[Cells],
    shapes: Sequence[Shape],
    indices: Sequence[np.ndarray] = (),
) -> list[Cells]:
    """The results of the kernel's job `name`, which have these shapes."""
    key = name, *(table.tobytes() for table in indices)
    return _run(graph, key, lambda: (name, indices), operands, shapes)


def operation_job(graph: Graph, operation: Any, operands: Sequence[Cells]) -> list[Cells]:
    """The results of an `Operation`."""
    shapes = operation.shapes(*(cells.shape for cells in operands))
    return _run(graph, operation, operation.native, operands, shapes)


def _run(
    graph: Graph,
    key: Hashable,
    native: Callable[[], tuple[str, Sequence[np.ndarray]]],
    operands: Sequence[Cells],
    shapes: Sequence[Shape],
) -> list[Cells]:
    sizes = tuple(map(math.prod, shapes))
    if (key, sizes) not in graph.made:
        graph.made[key, sizes] = Job(*native(), sizes)
    operands = list(map(graph.contiguous, operands))
    return graph.compute("job", operands, sum(sizes), graph.made[key, sizes]).split(shapes)
