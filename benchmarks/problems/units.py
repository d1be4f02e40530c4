"""The same nonlinear program with its unknowns, rows and objective measured in other units."""

import dataclasses
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from benchmarks.judge import Multipliers
from benchmarks.problems.problem import Problem

# Random units reach this power of ten either way.
DECADES = 4

# A bound this large stands for infinity, and has to in any unit.
INFINITY = 1e20


class Units(NamedTuple):
    """The positive size of each new unit in the original ones: a new number is `old / unit`."""

    x: ArrayLike
    objective: ArrayLike
    eq: ArrayLike
    ineq: ArrayLike


def random_units(problem, name, seed=0) -> Units:
    """A log-uniform unit for each unknown, each row and the objective."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])

    def rows(function):
        return 0 if function is None else jax.eval_shape(function, problem.x0, *problem.args).shape

    shapes = np.shape(problem.x0), (), rows(problem.eq), rows(problem.ineq)
    return Units(*(np.asarray(10 ** rng.uniform(-DECADES, DECADES, shape)) for shape in shapes))


def in_units(problem, units) -> Problem:
    """`problem` in `units`. They are data in `args`, so other units compile nothing."""

    def function(field):
        original = getattr(problem, field)
        return None if original is None else _Converted(original, field)

    def bound(values):
        if values is None:
            return None
        return jnp.where(
            jnp.abs(values) >= INFINITY, jnp.copysign(jnp.inf, values), values / units.x
        )

    return Problem(
        function("objective"),
        problem.x0 / units.x,
        function("eq"),
        function("ineq"),
        bound(problem.lb),
        bound(problem.ub),
        (units, *problem.args),
    )


def from_units(x, multipliers, units) -> tuple[ArrayLike, Multipliers]:
    """An answer to `in_units(problem, units)` as an answer to `problem`."""
    return x * units.x, Multipliers(
        eq=multipliers.eq * units.objective / units.eq,
        ineq=multipliers.ineq * units.objective / units.ineq,
        lower=multipliers.lower * units.objective / units.x,
        upper=multipliers.upper * units.objective / units.x,
    )


@dataclasses.dataclass(frozen=True)
class _Converted:
    """A function in new units. Unlike closures, two of these are equal, as JAX's caches need."""

    function: Callable
    field: str

    def __call__(self, x, units, *args):
        return self.function(x * units.x, *args) / getattr(units, self.field)
