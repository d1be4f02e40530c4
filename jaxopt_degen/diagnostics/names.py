"""The user's names for the rows and the unknowns of a flat model."""

import bisect
import itertools
import json
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxopt_degen.problems.base import Flattened
from jaxopt_degen.problems.layout import Packing


def path_name(path: Iterable[Any]) -> str:
    """A path into a pytree as one would type it."""
    return "".join(
        f"[{json.dumps(key.key, ensure_ascii=False)}]"
        if isinstance(getattr(key, "key", None), str)
        else str(key)
        for key in path
    )


class Names:
    """Names for the entries of several pytrees, laid end to end."""

    def __init__(self, **trees: Packing) -> None:
        self._leaves = []
        for name, packing in trees.items():
            tree = jax.tree.unflatten(packing.structure, range(len(packing.shapes)))
            self._leaves += [
                (name + path_name(path), packing.shapes[i])
                for path, i in jax.tree.leaves_with_path(tree)
            ]
        self._starts = [0, *itertools.accumulate(math.prod(shape) for _, shape in self._leaves)]

    def __call__(self, numbers: Iterable[int]) -> tuple[str, ...]:
        return tuple(map(self._name, numbers))

    def _name(self, number: int) -> str:
        leaf = bisect.bisect_right(self._starts, number) - 1
        name, shape = self._leaves[leaf]
        index = np.unravel_index(number - self._starts[leaf], shape)
        return f"{name}[{', '.join(map(str, index))}]" if shape else name


def row_names(problem: Flattened) -> Names:
    model, layout = problem.model, problem.layout
    bounds = {name: layout.x for name in ("lb", "ub") if getattr(model, name) is not None}
    return Names(eq=layout.eq, ineq=layout.ineq, **bounds)
