"""The sparse operations that the kernel has, each with its equal in JAX."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.linalg.operation import Operation, Shape, count_negative
from jaxopt_degen.linalg.sparse import levels
from jaxopt_degen.linalg.sparse.analysis import Analysis
from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.linalg.sparse.supernodes import Supernodal


@dataclasses.dataclass(frozen=True)
class Product(Operation):
    """`(entries, vector)` to `A vector`, or to `A' vector`."""

    pattern: Pattern
    transposed: bool

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [(self.pattern.shape[self.transposed],)]

    def portable(self, *operands: Array) -> list[Array]:
        entries, vector = operands
        rows, columns = self.pattern.rows, self.pattern.columns
        target, source = (columns, rows) if self.transposed else (rows, columns)
        size = self.pattern.shape[self.transposed]
        return [jax.ops.segment_sum(entries * vector[source], target, size)]

    def native(self) -> tuple[str, Sequence[np.ndarray]]:
        name = "sparse_transpose_times" if self.transposed else "sparse_times"
        return name, (self.pattern.pointers, self.pattern.columns)


@dataclasses.dataclass(frozen=True)
class RowNorms(Operation):
    """`entries` to the largest magnitude in each row."""

    pattern: Pattern

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [self.pattern.shape[:1]]

    def portable(self, *operands: Array) -> list[Array]:
        zeros = jnp.zeros(self.pattern.shape[0], operands[0].dtype)
        return [zeros.at[self.pattern.rows].max(jnp.abs(operands[0]), indices_are_sorted=True)]

    def native(self) -> tuple[str, Sequence[np.ndarray]]:
        return "sparse_row_norms", (self.pattern.pointers,)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Take(Operation):
    """A vector to its entries at `places`.

    XLA would fuse a gather with what computes the vector, and then vectorize neither.
    """

    places: np.ndarray

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [self.places.shape]

    def portable(self, *operands: Array) -> list[Array]:
        return [operands[0][self.places]]

    def native(self) -> tuple[str, Sequence[np.ndarray]]:
        return "take", (self.places,)


@dataclasses.dataclass(frozen=True)
class Factor(Operation):
    """`(diagonal, floors, entries)` to the factor of their sum, and its negative pivots.

    `entries` are in the order of `Analysis.slots`. A pivot that is smaller in magnitude than its
    floor is replaced by it.
    """

    analysis: Analysis
    symmetric: bool

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [(self.analysis.elimination.factor_size(self.symmetric),), ()]

    def portable(self, *operands: Array) -> list[Array]:
        diagonal, floors, entries = operands
        elimination, slots = self.analysis.elimination, self.analysis.slots(self.symmetric)
        size, order = elimination.factor_size(self.symmetric), elimination.order
        values = jnp.pad(diagonal[order], (0, size - order.size))
        values = values.at[np.where(slots < 0, size, slots)].add(entries, mode="drop")
        factor, pivots = levels.factor(elimination, values, floors[order], self.symmetric)
        return [factor, count_negative(pivots)]

    def native(self) -> tuple[str, Sequence[np.ndarray]]:
        elimination = self.analysis.elimination
        indices = *elimination.indices, self.analysis.slots(self.symmetric), *elimination.targets
        return "sparse_ldl" if self.symmetric else "sparse_ldu", indices


@dataclasses.dataclass(frozen=True)
class Solve(Operation):
    """`(factor, right-hand side)` to the solution."""

    elimination: Supernodal

    def shapes(self, *operands: Shape) -> list[Shape]:
        return [operands[1]]

    def portable(self, *operands: Array) -> list[Array]:
        factor, right = operands
        order = self.elimination.order
        return [levels.solve(self.elimination, factor, right[order])[np.argsort(order)]]

    def native(self) -> tuple[str, Sequence[np.ndarray]]:
        return "sparse_solve", self.elimination.indices
