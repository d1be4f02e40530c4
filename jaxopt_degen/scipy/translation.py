"""From SciPy's objective and two-sided constraints to an `NLP`."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.autodiff.offer import Offer, offer
from jaxopt_degen.autodiff.terms import Frame
from jaxopt_degen.model import INFINITY
from jaxopt_degen.problems.calling import call
from jaxopt_degen.problems.layout import ravel
from jaxopt_degen.problems.nlp import NLP
from jaxopt_degen.runtime.tracing.compilation import quickly_compiled
from jaxopt_degen.runtime.tracing.conversions import call_in_isolation
from jaxopt_degen.runtime.tracing.program import Program, trace
from jaxopt_degen.scipy.arguments import TRACED, Statement, Term, in_float64
from jaxopt_degen.trees import record, static


@dataclasses.dataclass(frozen=True)
class _Untraced:
    """One of `args` that reaches its function as it is. It compares by identity."""

    identity: int
    value: Any = dataclasses.field(compare=False)


@record
class _Function:
    """A term as a function of `x` alone.

    Attributes:
        args: None stands for each of `floats`.
        widened: Whether the user's own code runs in float32.
    """

    floats: list[Any]
    name: str = static()
    function: _Untraced = static()
    args: tuple[_Untraced | None, ...] = static()
    with_gradient: bool = static()
    widened: bool = static()

    def __call__(self, x: Array) -> Array:
        return call_in_isolation(_Function._rows, self, x) if self.widened else self._rows(x)

    def _rows(self, x: Array) -> Array:
        supply = iter(self.floats)
        args = tuple(next(supply) if arg is None else arg.value for arg in self.args)
        return ravel(call(self._value, self.name, x, args), x.dtype)

    def _value(self, x: Array, *args: Any) -> Any:
        output = self.function.value(x, *args)
        if not self.with_gradient:
            return output
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("With jac=True, fun must return a pair (value, gradient).")
        return output[0]


@record
class _Rows:
    """`sign * (values[index] - limit)`, where `values` are those of `functions`, stacked."""

    functions: list[_Function]
    limit: np.ndarray
    sign: np.ndarray
    # Detecting a pattern needs to know it, and an array cannot be static.
    index: tuple[int, ...] = static()

    def __call__(self, x: Array) -> Array:
        values = jnp.concatenate([function(x) for function in self.functions])
        return self.sign * (values[np.array(self.index)] - self.limit)


@record
class _Terms:
    """The values of all terms, end to end."""

    program: Program
    floats: list[Any]
    frame: Frame
    offer: Offer | None = static()

    def __call__(self, x: Array) -> Array:
        if self.offer is None:
            return jnp.concatenate(self.program(x, self.floats))
        return jnp.concatenate(self.offer(self.program, slice(None), x, self.floats, self.frame))


@dataclasses.dataclass(frozen=True)
class Translation:
    """An `NLP`, and what it takes to speak of it in SciPy's terms.

    Attributes:
        blocks: Where each term lies in the vector of all values, which begins with the objective.
        lb, ub: The limits of that vector.
        sides: The entries of it that are the NLP's equalities, lower limits and upper limits.
    """

    nlp: NLP
    terms: _Terms
    blocks: list[slice]
    lb: np.ndarray
    ub: np.ndarray
    sides: tuple[np.ndarray, np.ndarray, np.ndarray]
    box: tuple[np.ndarray, np.ndarray] | None

    @in_float64
    def probe(self, x: np.ndarray, direction: Any = 0.0, weights: Any = 0.0) -> "Probe":
        """All values at `x`, and products with their derivatives."""
        direction, weights = direction + np.zeros(x.size), weights + np.zeros(self.lb.size)
        found = quickly_compiled(_probe, False)(self.terms, x, direction, weights)
        return jax.tree.map(np.array, found)

    def spread(self, weights: Any, block: slice) -> np.ndarray:
        """Weights for all values, of which only one term's are not 0."""
        every = np.zeros(self.lb.size)
        every[block] = weights
        return every


@record
class Probe:
    """The values of all terms at a point, and products with their derivatives.

    Attributes:
        slopes: The derivatives of `values` along a direction.
        gradient: The gradient of a weighted sum of `values`.
        curvature: The Hessian of that sum, times the direction.
    """

    values: Any
    slopes: Any
    gradient: Any
    curvature: Any


def _probe(terms: _Terms, x: Array, direction: Array, weights: Array) -> Probe:
    def first_order(x: Array) -> tuple[Array, Array]:
        values, pullback = jax.vjp(terms, x)
        return values, pullback(weights)[0]

    (values, gradient), (slopes, curvature) = jax.jvp(first_order, (x,), (direction,))
    return Probe(values, slopes, gradient, curvature)


@in_float64
def translate(statement: Statement, sparsity: Any, hessian: Any) -> Translation:
    functions, program = _trace_terms(statement)
    sizes = [output.size for output in program.outputs]
    if sizes[0] != 1:
        raise ValueError(
            f"fun must return a scalar, but returns {sizes[0]} numbers. Reduce them to one, or "
            "give jac=True if they include the gradient."
        )
    blocks = [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]
    lb, ub = np.concatenate(list(map(_limits, statement.terms, sizes)), axis=1)
    equal = np.flatnonzero(lb == ub)
    lower = np.flatnonzero((lb != ub) & (lb > -INFINITY))
    upper = np.flatnonzero((lb != ub) & (ub < INFINITY))
    owner = np.repeat(np.arange(len(sizes)), sizes)

    def rows(below: np.ndarray, above: np.ndarray) -> _Rows | None:
        index = np.concatenate([below, above])
        needed = np.unique(owner[index])
        places = np.searchsorted(np.flatnonzero(np.isin(owner, needed)), index)
        limit = np.concatenate([lb[below], ub[above]])
        sign = np.repeat([-1.0, 1.0], [below.size, above.size])
        found = _Rows([functions[k] for k in needed], limit, sign, tuple(places.tolist()))
        return found if index.size else None

    low, high = statement.box or (-np.inf, np.inf)
    nlp = NLP(
        functions[0],
        statement.x0,
        eq=rows(equal[:0], equal),
        ineq=rows(lower, upper),
        lb=low if np.any(low > -np.inf) else None,
        ub=high if np.any(high < np.inf) else None,
        sparsity=sparsity,
        hessian=hessian,
    )
    frame = Frame(*jnp.broadcast_arrays(np.abs(statement.x0), low, high))
    offered = offer(program, tuple((term.name, 1) for term in statement.terms))
    terms = _Terms(program, jax.tree.leaves(functions), frame, offered)
    return Translation(nlp, terms, blocks, lb, ub, (equal, lower, upper), statement.box)


def _limits(term: Term, size: int) -> np.ndarray:
    try:
        limits = np.array([np.broadcast_to(np.ravel(side), size) for side in (term.lb, term.ub)])
        limits = limits.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{term.name} has {size} rows, so its lb and ub must be numbers, one or {size} of each."
        ) from error
    lb, ub = limits
    if not np.all((lb <= ub) & (lb < np.inf) & (ub > -np.inf)):
        raise ValueError(
            f"{term.name} has limits that no number meets, or that are NaN or None. Give lb <= ub, "
            "with an infinity for no limit."
        )
    return limits


def _trace_terms(statement: Statement) -> tuple[list[_Function], Program]:
    """Floats in `args` become data if the functions allow, so that new ones compile nothing."""
    traced = None
    with contextlib.suppress(Exception):  # A fault of any other kind is raised again below.
        traced = _traced(statement, lambda arg: isinstance(arg, float))
    functions, program = traced or _traced(statement, lambda arg: False)
    if any(isinstance(constant, jax.core.Tracer) for constant in program.constants):
        raise TypeError(TRACED)
    return functions, program


def _traced(
    statement: Statement, is_data: Callable[[Any], bool]
) -> tuple[list[_Function], Program]:
    functions = [
        _Function(
            [np.float64(arg) for arg in term.args if is_data(arg)],
            term.name,
            _Untraced(id(term.function), term.function),
            tuple(None if is_data(arg) else _Untraced(id(arg), arg) for arg in term.args),
            term.with_gradient,
            statement.widened,
        )
        for term in statement.terms
    ]
    floats, structure = jax.tree.flatten(functions)

    def evaluate(x: Array, floats: list[Array]) -> list[Array]:
        return [function(x) for function in jax.tree.unflatten(structure, floats)]

    return functions, trace(evaluate, statement.x0, floats)
