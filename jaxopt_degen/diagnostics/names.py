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
    """Names for the entries of several pytrees, laid end to end.

    If they lie at `places` in a longer vector, its other entries have no name and are left out.
    """

    def __init__(self, places: list[slice] | None = None, **trees: Packing) -> None:
        self._leaves = []
        for name, packing in trees.items():
            tree = jax.tree.unflatten(packing.structure, range(len(packing.shapes)))
            self._leaves += [
                (name + path_name(path), packing.shapes[i])
                for path, i in jax.tree.leaves_with_path(tree)
            ]
        self._starts = [0, *itertools.accumulate(math.prod(shape) for _, shape in self._leaves)]
        places = [slice(0, self._starts[-1])] if places is None else places
        self._named = np.concatenate([np.arange(place.start, place.stop) for place in places])

    def __call__(self, numbers: Iterable[int]) -> tuple[str, ...]:
        wanted = np.fromiter(numbers, int)
        return tuple(map(self._name, np.searchsorted(self._named, wanted[self.has(wanted)])))

    def has(self, numbers: np.ndarray) -> np.ndarray:
        """Which of these entries have a name."""
        return np.searchsorted(self._named, numbers, "right") > np.searchsorted(
            self._named, numbers
        )

    def _name(self, number: int) -> str:
        leaf = bisect.bisect_right(self._starts, number) - 1
        name, shape = self._leaves[leaf]
        index = np.unravel_index(number - self._starts[leaf], shape)
        return f"{name}[{', '.join(map(str, index))}]" if shape else name


def row_names(problem: Flattened) -> Names:
    model, layout = problem.model, problem.layout
    bounds = {name: layout.x for name in ("lb", "ub") if getattr(model, name) is not None}
    pairs = {} if layout.pairs is None else {"pairs": layout.pairs}
    return Names(layout.rows(model), eq=layout.eq, ineq=layout.ineq, **pairs, **bounds)
