"""What every problem type provides."""

import abc
import enum
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import jax
from jax import Array

from jaxopt_degen.model import Model
from jaxopt_degen.problems.held import combine, separate
from jaxopt_degen.problems.layout import Layout
from jaxopt_degen.runtime.tracing.compilation import shape_of
from jaxopt_degen.runtime.tracing.conversions import copied
from jaxopt_degen.runtime.tracing.program import CACHE_SIZE, Code, Program, trace
from jaxopt_degen.trees import PyTree, record, static


class Traced(Protocol):
    """A problem as a pytree that holds no Python function, so that its structure says it all."""

    def _flatten(self) -> tuple[Model, Layout]: ...


class Flag(enum.Flag):
    """A boolean option that belongs to a problem's structure. A `bool` would be one of its data."""

    OFF = False
    ON = True

    def __repr__(self) -> str:
        return repr(bool(self))


class Problem(abc.ABC):
    """A pytree whose leaves are the numbers and arrays in the attributes named by `_fields`."""

    _fields: ClassVar[tuple[str, ...]]
    _skeleton: tuple[Any, ...] | None = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._to_leaves, cls._from_leaves)

    @abc.abstractmethod
    def _flatten(self) -> tuple[Model, Layout]:
        """Check the shapes and the functions, and give the form that solvers take."""

    def _traced(self) -> Traced:
        """The same problem with its Python functions, if it has any, traced as they are now."""
        return self

    def _to_leaves(self) -> tuple[list[Any], tuple[Any, ...]]:
        fields = [getattr(self, name) for name in self._fields]
        if self._skeleton is None:
            return separate(fields)
        # JAX fills pytrees with placeholders, which have to stay where the data was.
        structure, others = self._skeleton
        leaves = structure.flatten_up_to(fields)
        return [leaf for leaf, o in zip(leaves, others, strict=True) if o is None], self._skeleton

    @classmethod
    def _from_leaves(cls, skeleton: tuple[Any, ...], data: Any) -> Self:
        problem = object.__new__(cls)
        vars(problem).update(zip(cls._fields, combine(data, skeleton), strict=True))
        problem._skeleton = skeleton
        return problem

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._fields)
        return f"{type(self).__name__}({fields})"


@record
class Flattened:
    """A problem as solvers take it, with the way back to the user's pytrees."""

    model: Model
    layout: Layout
    kind: type[Problem] = static()


def flattening(problem: Problem) -> tuple[Program, list[Array]]:
    """The program that makes the `Flattened` problem of the problem's data, and those data.

    The data are what the functions close over, and then the problem's own leaves.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be one such as jd.NLP(...), not a {type(problem).__name__}.")
    data, structure = jax.tree.flatten(problem._traced())
    shapes, x64 = tuple(map(shape_of, data)), jax.config.read("jax_enable_x64")
    return _flattening(type(problem), structure, shapes, x64), copied(data)


@functools.lru_cache(CACHE_SIZE)
def _flattening(kind: type[Problem], structure: Any, shapes: tuple[Any, ...], x64: bool) -> Program:
    def build(data: list[Array]) -> Flattened:
        model, layout = jax.tree.unflatten(structure, data)._flatten()
        return Flattened(model, layout, kind)

    return trace(build, list(shapes))


def flatten(problem: Problem) -> Flattened:
    """The problem as solvers take it."""
    build, data = flattening(problem)
    return build(data)


def building(make_problem: Callable[[PyTree], Problem], param: PyTree) -> Program:
    """The program that makes the `Flattened` problem of a parameter like `param`."""

    def parts(param: PyTree) -> tuple[Program, list[Array]]:
        problem = make_problem(param)
        if not isinstance(problem, Problem):
            raise TypeError(f"make_problem must return a problem, not a {type(problem).__name__}.")
        return flattening(problem)

    # Only the user's own code is traced in every call.
    own, leaves = trace(parts, param), jax.tree.leaves(param)
    shapes = (tuple(map(shape_of, arrays)) for arrays in (own.constants, leaves))
    whole = _building(own.code, *shapes, jax.config.read("jax_enable_x64"))
    return Program(whole.constants + own.constants, whole.code)


@functools.lru_cache(CACHE_SIZE)
def _building(
    code: Code, constants: tuple[Any, ...], leaves: tuple[Any, ...], x64: bool
) -> Program:
    def build(constants: list[Array], leaves: list[Array]) -> Flattened:
        program, data = Program(constants, code)(leaves)
        return program(data)

    return trace(build, list(constants), list(leaves))
