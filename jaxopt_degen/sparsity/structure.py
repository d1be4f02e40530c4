"""Choose the derivatives of a problem written as functions: dense or sparse, exact or not."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.autodiff.offer import Offer
from jaxopt_degen.linalg import memory
from jaxopt_degen.linalg.low_rank import identity_pattern
from jaxopt_degen.linalg.sparse.analysis import analyse
from jaxopt_degen.linalg.sparse.pattern import Pattern
from jaxopt_degen.model import Model
from jaxopt_degen.runtime.tracing.compilation import shape_of
from jaxopt_degen.runtime.tracing.fingerprint import fingerprint
from jaxopt_degen.sparsity.colouring import Colouring, colour
from jaxopt_degen.sparsity.dependence import Undetected
from jaxopt_degen.sparsity.detection import detect
from jaxopt_degen.sparsity.request import Sparsity

# Below these a dense iteration takes under 0.1 ms or has little to gain, and looking for a pattern
# would only lengthen the first call. The first is in multiplications: about 80 unknowns.
_LEAST_DENSE_COST = 2e5
_LEAST_ORDER = 32

# Dense linear algebra multiplies about this many times as fast as sparse.
_DENSE_SPEED = 4.0

# A derivative with more than this share of nonzero entries is as good as dense.
_DENSEST = 0.3

# An array of floats shapes the pattern only if at least this share of it is zero. Any other counts
# as data, so that changing it leaves the pattern and the compiled code as they are.
_STRUCTURAL_ZEROS = 0.5

# Enough for the problems that one process alternates between.
_CACHE_SIZE = 16


@dataclasses.dataclass(frozen=True)
class Structure:
    """How to compute both derivatives, and whether the user vouches for a pattern."""

    jacobian: Colouring
    hessian: Colouring
    supplied: bool


@dataclasses.dataclass(frozen=True)
class Derivatives:
    """How the functions of a model are differentiated.

    Attributes:
        offer: The modes to use, if JAX cannot differentiate the functions in every mode.
        sparse: The colourings, or None if the matrices are dense.
        why_dense: The reason that they are dense, if they are.
        why_approximate: The reason that the Hessian is approximated, if it is.
    """

    offer: Offer | None
    sparse: Structure | None = None
    why_dense: str = ""
    why_approximate: str = ""


def choose(
    model: Model,
    constants: list[Any],
    request: str | Sparsity,
    hessian: str | None,
    offer: Offer | None,
) -> Derivatives:
    """The derivatives for `model`, whose own are dense and exact.

    Args:
        constants: The leaves of the model that its functions close over.
        hessian: What the user asked for, or None if the problem has no approximation.
    """
    forward = offer is None or offer.rows_have_forward_mode

    def chosen(why_approximate: str) -> Derivatives:
        found = _sparse_or_why_dense(model, constants, request, forward, not why_approximate)
        sparse, why_dense = (None, found) if isinstance(found, str) else (found, "")
        return Derivatives(offer, sparse, why_dense, why_approximate)

    if hessian == "approximate":
        return chosen('hessian is "approximate"')
    if hessian and offer and offer.first_order:
        lacking = f"JAX cannot differentiate {' or '.join(offer.first_order)} twice"
        if hessian == "exact":
            raise TypeError(f'hessian is "exact", but {lacking}. Use hessian="auto".')
        return chosen(lacking)
    try:
        return chosen("")
    except MemoryError as error:
        if hessian != "auto":
            raise
        return chosen(f"the exact one would not fit in memory. {error}".removesuffix("."))


def _sparse_or_why_dense(
    model: Model, constants: list[Any], request: str | Sparsity, forward: bool, exact: bool
) -> Structure | str:
    n, m, itemsize = model.x0.size, model.constraints, model.x0.dtype.itemsize
    # With an approximation, the rows can be factored in place of the unknowns.
    order, other = (n, m) if exact else (min(n, m), max(n, m))
    dense_cost, entries = order * order * (order / 6 + other / 2), order * (order + other)
    fits = entries <= memory.most_entries(itemsize)
    if request == "dense":
        result: Structure | str = 'sparsity is "dense"'
    elif request == "auto" and fits and (dense_cost < _LEAST_DENSE_COST or order < _LEAST_ORDER):
        result = "the problem is small" if n <= max(order, _LEAST_ORDER) else "it has few rows"
    else:
        result = _structure(_Outline.of(model, constants), request, forward, exact)
    if isinstance(result, Structure):
        cost = analyse(result.hessian.pattern, result.jacobian.pattern, itemsize).cost
        if request == "auto" and fits and _DENSE_SPEED * cost > dense_cost:
            return "its sparse factor would be nearly full"
    elif request not in ("auto", "dense"):
        raise ValueError(
            f"No pattern was found, since {result}. Give it with sparsity=jd.Sparsity(...), or "
            'use sparsity="auto".'
        )
    elif not fits:
        raise memory.refusal(
            f"This problem, with {n:,} unknowns and {m:,} constraints, is dense since {result}. It",
            entries,
            itemsize,
            "If it is sparse, close over its index arrays as NumPy arrays, or give its pattern "
            "with sparsity=jd.Sparsity(...). A term that couples many unknowns becomes sparse if "
            "its sum is an unknown, defined by an equality.",
        )
    return result


@dataclasses.dataclass(frozen=True)
class _Outline:
    """All of a model that its pattern may depend on: its code, its shapes, and its fixed arrays."""

    key: Hashable
    tree: Any = dataclasses.field(compare=False)
    leaves: list[Any] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, model: Model, constants: list[Any]) -> "_Outline":
        leaves, tree = jax.tree.flatten(model)
        fixed = {id(constant) for constant in constants if _is_structural(constant)}
        leaves = [np.array(leaf) if id(leaf) in fixed else shape_of(leaf) for leaf in leaves]
        return cls((tree, fingerprint(leaves)), tree, leaves)

    @property
    def model(self) -> Model:
        """The model, good for its shapes only."""
        return jax.tree.unflatten(self.tree, self.leaves)

    def pattern(self, function: Callable[..., Array], direction: int) -> Pattern:
        """The pattern of `function(model, y, direction)`, whose point is the model's `x0`."""
        flags = [isinstance(leaf, np.ndarray) for leaf in self.leaves]

        def rebuilt(fixed: list[Array], opaque: list[Array], direction: Array) -> Array:
            supplies = iter(opaque), iter(fixed)
            model = jax.tree.unflatten(self.tree, [next(supplies[flag]) for flag in flags])
            return function(model, opaque[-1], direction)

        vector = functools.partial(jax.ShapeDtypeStruct, dtype=self.model.x0.dtype)
        fixed = [leaf for leaf, flag in zip(self.leaves, flags, strict=True) if flag]
        opaque = [leaf for leaf, flag in zip(self.leaves, flags, strict=True) if not flag]
        y = vector((self.model.row_count,))
        return detect(rebuilt, fixed, [*opaque, y], vector((direction,)))


def _is_structural(constant: Any) -> bool:
    if isinstance(constant, jax.core.Tracer) or jnp.issubdtype(constant.dtype, jax.dtypes.extended):
        return False
    if not jnp.issubdtype(constant.dtype, jnp.inexact):
        return True
    zeros = constant.size - np.count_nonzero(np.asarray(constant))
    return constant.ndim > 1 and zeros >= _STRUCTURAL_ZEROS * constant.size


def _jvp(model: Model, y: Array, direction: Array) -> Array:
    return jax.jvp(model.constraint_values, (model.x0,), (direction,))[1]


def _vjp(model: Model, y: Array, direction: Array) -> Array:
    return jax.vjp(model.constraint_values, model.x0)[1](direction)[0]


def _hvp(model: Model, y: Array, direction: Array) -> Array:
    # Not the jitted entry point, whose derivative the solve would not share.
    return jax.jvp(lambda x: Model.stationarity(model, x, y), (model.x0,), (direction,))[1]


@functools.lru_cache(_CACHE_SIZE)
def _structure(
    outline: _Outline, request: str | Sparsity, forward: bool, exact: bool
) -> Structure | str:
    model = outline.model
    n, m = model.x0.size, model.constraints
    given = request if isinstance(request, Sparsity) else Sparsity()
    _check_shape(given.jacobian, "jacobian", (m, n), "a row for each of eq and then of ineq")
    _check_shape(given.hessian, "hessian", (n, n), "a row for each unknown")

    # Patterns are read from the derivatives' programs, since a custom derivative can have entries
    # where the function itself has no dependence.
    def found(function: Callable[..., Array], direction: int) -> Pattern:
        pattern = outline.pattern(function, direction)
        if request == "auto" and pattern.size > _DENSEST * n * max(pattern.shape):
            raise Undetected(f"a derivative has {pattern.size:,} nonzero entries")
        return pattern

    # This runs while the problem is being traced, and has values of its own to compute.
    with jax.core.eval_context():
        try:
            hessian = (given.hessian or found(_hvp, n)) if exact else identity_pattern(n)
            jacobian = given.jacobian or (found(_jvp, n) if forward else found(_vjp, m).transpose())
        except Undetected as error:
            return str(error)
    hessian = hessian.symmetrized() if model.is_minimization else hessian
    return Structure(colour(jacobian, forward), colour(hessian), given != Sparsity())


def _check_shape(pattern: Pattern | None, name: str, shape: tuple[int, int], rows: str) -> None:
    if pattern is not None and pattern.shape != shape:
        raise ValueError(
            f"The pattern {name} has shape {pattern.shape}, but this problem needs {shape}: "
            f"{rows}, and a column for each unknown."
        )
