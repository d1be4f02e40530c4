"""A `Term` as a JAX primitive, whose derivatives and transposes are other terms.

So JAX can differentiate a function in any mode and to any order, and the function itself is
differentiated only when a term is lowered, in a way that it allows.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxopt_degen.autodiff.terms import Frame, Function, Term, plan
from jaxopt_degen.runtime.tracing.equations import COMPOSITE


def call(function: Function, point: list[Array], frame: Frame) -> Array:
    """`function` at `point`, with all its derivatives. None of them reaches `frame`."""
    term = Term(point, frame, None, [], function, ())
    return _bind(jax.tree.map(lambda array: _Operand(array, ()), term), ())[0]


@dataclasses.dataclass(frozen=True)
class _Operand:
    """An array, and for each `vmap` from the outermost, whether it has a leading axis for that."""

    array: Any
    varies: tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class _Form:
    """All of a term but its arrays. `counts` are the lengths of the `vmap`s around it."""

    structure: Any
    varies: tuple[tuple[bool, ...], ...]
    counts: tuple[int, ...]

    def term(self, arrays: Sequence[Any]) -> Any:
        return jax.tree.unflatten(self.structure, map(_Operand, arrays, self.varies))

    def expansion(self, avals: Sequence[Any]) -> ClosedJaxpr:
        """The program that computes the term."""
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        if not self.counts:
            return plan(jax.tree.unflatten(self.structure, shapes)).jaxpr
        return _batched(self, tuple(shapes))


@functools.lru_cache
def _batched(form: _Form, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> ClosedJaxpr:
    flags = [varies[0] for varies in form.varies]
    inner = _Form(form.structure, tuple(varies[1:] for varies in form.varies), form.counts[1:])
    pairs = list(zip(shapes, flags, strict=True))
    one = jaxpr_as_fun(inner.expansion([a.update(shape=a.shape[flag:]) for a, flag in pairs]))

    def in_turn(*arrays: Array) -> list[Array]:
        def lane(k: Array) -> list[Array]:
            return one(*(a[k] if flag else a for a, flag in zip(arrays, flags, strict=True)))

        return lax.map(lane, jnp.arange(form.counts[0]))

    axes = tuple(0 if flag else None for flag in flags)
    try:
        return jax.make_jaxpr(jax.vmap(one, axes, axis_size=form.counts[0]))(*shapes)
    except NotImplementedError:  # A callback that has no `vmap_method`.
        return jax.make_jaxpr(in_turn)(*shapes)


def _bind(term: Any, counts: tuple[int, ...]) -> list[Array]:
    operands, structure = jax.tree.flatten(term)
    form = _Form(structure, tuple(operand.varies for operand in operands), counts)
    return _primitive.bind(*(operand.array for operand in operands), form=form)


def _results(*avals: Any, form: _Form) -> list[Any]:
    term = form.term(avals)
    inputs = [term.point[k] for k in term.open]
    shapes = [(a.array.shape[sum(a.varies) :], a.array.dtype) for a in inputs]
    shapes = shapes or [(term.function.result.shape, term.function.result.dtype)]
    return [jax.core.ShapedArray((*form.counts, *shape), dtype) for shape, dtype in shapes]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, form: _Form) -> tuple[Any, Any]:
    term, change = form.term(primals), form.term(tangents)

    def moving(operands: Any) -> dict[int, Any]:
        return {k: operand for k, operand in operands if type(operand.array) is not ad.Zero}

    terms = []
    if direction := moving(enumerate(change.point)):
        terms.append(replace(term, directions=[*term.directions, direction]))
    if term.open and moving([(0, change.weights)]):
        terms.append(replace(term, weights=change.weights))
    for k, of_direction in enumerate(change.directions):
        if direction := moving(of_direction.items()):
            terms.append(replace(term, directions=[*_without(term.directions, k), direction]))
    results = _bind(term, form.counts)
    parts = list(zip(*(_bind(other, form.counts) for other in terms), strict=True))
    slopes = [functools.reduce(jnp.add, part) for part in parts]
    return results, slopes or list(map(jnp.zeros_like, results))


def _transpose(cotangents: Sequence[Any], *arrays: Any, form: _Form) -> list[Array | None]:
    """The cotangent fills what was open, and the operand that the term is linear in opens."""
    term, everywhere = form.term(arrays), (True,) * len(form.counts)
    given = [_Operand(c, everywhere) for c in cotangents]
    filled = {k: c for k, c in zip(term.open or [0], given, strict=True) if not _is_zero(c)}
    if not filled:
        return [None] * len(arrays)
    weights, directions = (
        (term.weights, [*term.directions, filled]) if term.open else (filled[0], term.directions)
    )
    if ad.is_undefined_primal(weights.array):
        transposed = replace(term, weights=None, directions=directions, open=())
    else:
        ((k, places),) = [(k, places) for k, d in enumerate(directions) if (places := _linear(d))]
        transposed = replace(term, weights=weights, directions=_without(directions, k), open=places)
    results = iter(_bind(transposed, form.counts))

    def summed(varies: tuple[bool, ...]) -> Array:
        return jnp.sum(next(results), [axis for axis, flag in enumerate(varies) if not flag])

    pairs = zip(arrays, form.varies, strict=True)
    return [summed(varies) if ad.is_undefined_primal(a) else None for a, varies in pairs]


def _is_zero(operand: _Operand) -> bool:
    return type(operand.array) is ad.Zero


def _linear(direction: dict[int, _Operand]) -> tuple[int, ...]:
    return tuple(k for k in sorted(direction) if ad.is_undefined_primal(direction[k].array))


def _without(items: list[Any], place: int) -> list[Any]:
    return items[:place] + items[place + 1 :]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, form: _Form
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(arrays, axes, strict=True))
    count = next(a.shape[axis] for a, axis in pairs if axis is not None)
    varies = tuple((axis is not None, *own) for axis, own in zip(axes, form.varies, strict=True))
    results = _primitive.bind(
        *(a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs),
        form=_Form(form.structure, varies, (count, *form.counts)),
    )
    return results, [0] * len(results)


def _expanded(*arrays: Array, form: _Form) -> list[Array]:
    return jaxpr_as_fun(form.expansion(arrays))(*arrays)


def _apart(*arrays: Array, form: _Form) -> list[Array]:
    """In a branch that is always taken, so that XLA does not merge it into the solver's loops."""
    compute = functools.partial(_expanded, *arrays, form=form)
    nothing = [jnp.zeros(aval.shape, aval.dtype) for aval in _results(*arrays, form=form)]
    return lax.cond(lax.optimization_barrier(True), compute, lambda: nothing)


_primitive = Primitive(COMPOSITE)
_primitive.multiple_results = True
_primitive.def_impl(_expanded)
_primitive.def_abstract_eval(_results)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_apart))
