"""Notice when a Python function would no longer compute what it did when it was traced.

`jit` assumes that a function never changes, so it goes on using the old value of a global that
the function reads. In a solver that would be the answer to another problem, marked as a success.
"""

import collections
import dataclasses
import enum
import functools
import sys
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxopt_degen.tracing.fingerprint import Identity, fingerprint

# Their functions read no state of the user's, and following them would walk the whole library.
_LIBRARIES = frozenset({"jax", "jaxlib", "jaxopt_degen", "numpy", "scipy", "chex", "optax"})

_STANDARD = sys.stdlib_module_names - {"__main__"}

# Past this many objects it is quicker to trace the function again than to finish the walk.
_MOST_OBJECTS = 2000

# Stands for state that Python cannot see, such as that of an extension type.
_HIDDEN = object()

# CPython's flag on types that are written in C.
_IMMUTABLE_TYPE = 1 << 8

_SCALARS = int, float, str, np.generic
_CONTAINERS = tuple, list, dict, types.MethodType, PyTreeDef
_COLLECTIONS = tuple, list, set, frozenset, collections.deque

# Objects that are the same for as long as they are identical. A module's members are read later.
_UNCHANGING = (
    *(jax.Array, np.dtype, enum.Enum, bytes, complex, range, slice, types.NoneType),
    *(types.EllipsisType, types.UnionType, types.ModuleType, types.BuiltinFunctionType),
    *(types.MemberDescriptorType, types.GetSetDescriptorType),
    type(vars(collections.namedtuple("Named", "field"))["field"]),
)


def snapshot(root: Any, arrays: list[Any] | None = None) -> Hashable:
    """The state that `root` can read: its closure, the globals it names, and what they hold.

    Where that cannot be told, the result equals no other. `arrays` gains those that are met.
    """
    state: list[Any] = []
    seen: dict[Hashable, Any] = {}
    names: set[str] = set()
    pending = [root]
    while pending:
        value = pending.pop()
        if value is _HIDDEN or len(state) > _MOST_OBJECTS:
            return object()
        if arrays is not None and isinstance(value, np.ndarray | jax.Array):
            arrays.append(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            state.append((value.dtype, value.shape, hash(value.tobytes())))
        elif isinstance(value, _SCALARS):
            state.append((type(value), fingerprint(value)))
        else:
            state.append(type(value) if _is_container(value) else Identity(value))
            if id(value) not in seen:
                seen[id(value)] = value
                contents = list(_contents(value, names))
                state.append(len(contents))
                pending.extend(contents)
        if not pending:
            # Only now is it known which attributes of a module the code can name.
            pending.extend(_module_members(seen, names))
    return tuple(state)


def _module_members(seen: dict[Hashable, Any], names: set[str]) -> list[Any]:
    """Each named attribute of the user's modules that has not been given yet."""
    members = []
    for module in list(seen.values()):
        if isinstance(module, types.ModuleType) and not _in_library(module.__name__):
            for name in sorted(names & vars(module).keys()):
                if (id(module), name) not in seen:
                    seen[id(module), name] = None
                    members.append(vars(module)[name])
    return members


def _is_container(value: Any) -> bool:
    """Whether to compare by content alone, as for what a caller builds anew for each call."""
    return isinstance(value, _CONTAINERS) or dataclasses.is_dataclass(type(value))


def _contents(value: Any, names: set[str]) -> Iterator[Any]:
    """What can be read through `value`. `names` gathers the names that the code so far uses."""
    if value is None or type(value) is tuple:
        yield from value or ()
    elif type(value) is dict:
        yield from (*value, *value.values())
    elif isinstance(value, PyTreeDef):
        yield from (value.node_data(), value.children())
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, types.MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, types.FunctionType):
        yield from (*_captured(value, names), vars(value))
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, staticmethod | classmethod):
        yield value.__func__
    elif isinstance(value, type):
        if not _in_library(value.__module__) and _is_python_class(value):
            yield from value.__bases__
            for name, member in tuple(vars(value).items()):
                if isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc_")):
                    yield member
    elif not isinstance(value, _UNCHANGING):
        yield from _instance(value)


def _instance(value: Any) -> Iterator[Any]:
    # Collections are copied in one step, since another thread may be changing them.
    if isinstance(value, dict | types.MappingProxyType):
        yield from (*value.keys(), *value.values())
    elif isinstance(value, weakref.ref):
        yield value()
    elif isinstance(value, _COLLECTIONS):
        yield from tuple(value)
    elif isinstance(value, np.ndarray) or not all(map(_shows_its_state, type(value).__mro__)):
        yield _HIDDEN
    yield type(value)
    yield from tuple(getattr(value, "__dict__", {}).values())
    for base in type(value).__mro__:
        yield from (getattr(value, slot, None) for slot in vars(base).get("__slots__", ()))


def _shows_its_state(kind: type) -> bool:
    known = kind in (object, types.SimpleNamespace) or _in_library(kind.__module__)
    return known or _is_python_class(kind)


def _is_python_class(kind: type) -> bool:
    return not kind.__flags__ & _IMMUTABLE_TYPE


def _captured(function: types.FunctionType, names: set[str]) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # The variable has not been assigned yet.
            yield None
    module = function.__globals__.get("__name__")
    if not _in_library(module) and module not in _STANDARD:
        used = sorted(_names(function.__code__))
        names.update(used)
        yield from (function.__defaults__, function.__kwdefaults__)
        yield from (function.__globals__[name] for name in used if name in function.__globals__)


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*nested)


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
