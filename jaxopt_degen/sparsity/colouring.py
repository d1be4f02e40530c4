"""Compute a sparse Jacobian with few derivatives: columns that share no row share one direction."""

import dataclasses
import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.linalg.sparse.operations import Take
from jaxopt_degen.linalg.sparse.pattern import Pattern

# Reverse mode costs about this many times forward mode.
_REVERSE_COST = 1.5

# Using both modes compiles the function twice, so it has to save this many directions.
_SECOND_MODE_COST = 4.0


@dataclasses.dataclass(frozen=True)
class Colouring:
    """The directions whose derivatives hold every entry of a pattern.

    Attributes:
        columns, rows: The colour of each, or -1. A colour of columns is one derivative in forward
            mode, and one of rows is one in reverse mode.
        places: Where each entry of the pattern is in those derivatives, laid end to end.
    """

    pattern: Pattern
    directions: tuple[int, int]
    columns: np.ndarray = dataclasses.field(compare=False, repr=False)
    rows: np.ndarray = dataclasses.field(compare=False, repr=False)
    places: np.ndarray = dataclasses.field(compare=False, repr=False)

    def jacobian(self, function: Callable[[Array], Array], x: Array) -> SparseMatrix:
        """The Jacobian of `function` at `x`, if the pattern holds all of it."""
        return self.linearize(function, x)[1]

    def linearize(self, function: Callable[[Array], Array], x: Array) -> tuple[Array, SparseMatrix]:
        """The value of `function` and its Jacobian."""

        def seeds(colours: np.ndarray, count: int) -> Array:
            return (jnp.arange(count, dtype=jnp.int32)[:, None] == colours[None]).astype(x.dtype)

        forward, reverse = self.directions
        parts = [jnp.zeros(0, x.dtype)]
        if forward:
            push = jax.vmap(lambda along: jax.jvp(function, (x,), (along,)), out_axes=(None, 0))
            value, slopes = push(seeds(self.columns, forward))
            parts.append(slopes.ravel())
        if reverse:
            value, pullback = jax.vjp(function, x)
            parts.append(jax.vmap(pullback)(seeds(self.rows, reverse))[0].ravel())
        if not self.pattern.size:
            return function(x), SparseMatrix(parts[0], self.pattern)
        return value, SparseMatrix(Take(self.places)(jnp.concatenate(parts))[0], self.pattern)


def colour(pattern: Pattern, forward_mode: bool = True) -> Colouring:
    """Colour the columns but for a few dense rows, or the rows but for a few dense columns."""
    transposed = pattern.transpose()
    long_rows, by_columns = _split(pattern.lengths, 1.0, _REVERSE_COST)
    long_columns, by_rows = _split(transposed.lengths, _REVERSE_COST, 1.0)
    forward = ~long_rows[pattern.rows] if by_columns <= by_rows else long_columns[pattern.columns]
    forward &= forward_mode
    height, width = pattern.shape
    columns = _colour_columns(pattern, forward)
    rows = _colour_columns(transposed, ~forward[pattern.find(transposed.columns, transposed.rows)])
    directions = int(columns.max(initial=-1)) + 1, int(rows.max(initial=-1)) + 1
    places = np.where(
        forward,
        columns[pattern.columns] * height + pattern.rows,
        directions[0] * height + rows[pattern.rows] * width + pattern.columns,
    )
    return Colouring(pattern, directions, columns, rows, places.astype(np.int32))


def _split(lengths: np.ndarray, usual: float, other: float) -> tuple[np.ndarray, float]:
    """Which lines to give a direction each in the other mode, and about what all would cost."""
    longest = np.argsort(-lengths, kind="stable")
    taken = np.arange(lengths.size + 1)
    costs = usual * np.append(lengths[longest], 0) + other * taken + _SECOND_MODE_COST * (taken > 0)
    return np.isin(taken[:-1], longest[: costs.argmin()]), costs.min()


def _colour_columns(pattern: Pattern, wanted: np.ndarray) -> np.ndarray:
    """Colours with which each `wanted` entry is the only one of its colour in its row."""
    colours = np.full(pattern.shape[1], -1, np.int32)
    used = np.unique(pattern.columns[wanted])
    clashes = np.isin(pattern.rows, pattern.rows[wanted])
    by_column = Pattern(pattern.shape[::-1], pattern.columns[clashes], pattern.rows[clashes])
    edges, rows = by_column.pointers.tolist(), by_column.columns.tolist()
    # Each column in turn takes the first colour that none of its rows has. Bits stand for colours.
    taken = [0] * pattern.shape[0]
    for column in used.tolist():
        own = rows[edges[column] : edges[column + 1]]
        forbidden = functools.reduce(operator.or_, map(taken.__getitem__, own))
        bit = ~forbidden & (forbidden + 1)
        for row in own:
            taken[row] |= bit
        colours[column] = bit.bit_length() - 1
    return colours
