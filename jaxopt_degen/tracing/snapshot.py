"""Notice when a Python function would no longer compute what it did when it was traced.

`jit` assumes that a function never changes, so it goes on using the old value of a global that
the function reads. In a solver that would be the answer to another problem, marked as a success.
"""

import dataclasses
import functools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxopt_degen.tracing.fingerprint import Identity, fingerprint

# Their functions read no state of the user's, and following them would walk the whole library.
_LIBRARIES = frozenset({"jax", "jaxlib", "jaxopt_degen", "numpy", "scipy", "chex", "optax"})

# Past this many objects it is quicker to trace the function again than to finish the walk.
_MOST_OBJECTS = 2000


def snapshot(root: Any) -> Hashable:
    """The state that `root` can read: its closure, the globals it names, and what they hold."""
    state: list[Any] = []
    seen: dict[int, Any] = {}
    names: set[str] = set()
    pending = [root]
    while pending:
        if len(state) > _MOST_OBJECTS:
            return object()
        value = pending.pop()
        if isinstance(value, np.ndarray):
            state.append((value.dtype, value.shape, hash(value.tobytes())))
        elif isinstance(value, int | float | str | np.generic):
            state.append((type(value), fingerprint(value)))
        else:
            state.append(type(value) if _is_container(value) else Identity(value))
            if id(value) not in seen or isinstance(value, types.ModuleType):
                seen[id(value)] = value
                contents = list(_contents(value, names, seen))
                state.append(len(contents))
                pending.extend(contents)
    return tuple(state)


def _is_container(value: Any) -> bool:
    """Whether to compare by content alone, as for what a caller builds anew for each call."""
    is_record = dataclasses.is_dataclass(value) and not isinstance(value, type)
    return is_record or isinstance(value, tuple | list | dict | types.MethodType | PyTreeDef)


def _contents(value: Any, names: set[str], seen: dict[int, Any]) -> Iterator[Any]:
    """What can be read through `value`. `names` gathers the names that the code so far uses."""
    if isinstance(value, tuple | list | set | frozenset):
        yield from value
    elif isinstance(value, dict):
        yield from (*value.keys(), *value.values())
    elif isinstance(value, PyTreeDef):
        yield from (value.node_data(), value.children())
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, types.MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, types.FunctionType):
        yield from _captured(value, names)
    elif isinstance(value, types.ModuleType):
        if not _in_library(value.__name__):
            members = (vars(value).get(name) for name in sorted(names & vars(value).keys()))
            yield from (member for member in members if id(member) not in seen)
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, staticmethod | classmethod):
        yield value.__func__
    elif isinstance(value, type):
        if not _in_library(value.__module__) and value.__module__ != "builtins":
            yield from value.__bases__
            yield from (v for k, v in vars(value).items() if k == "__call__" or k[:2] != "__")
    elif not isinstance(value, jax.Array):
        yield type(value)
        yield from getattr(value, "__dict__", {}).values()
        yield from (getattr(value, slot, None) for slot in getattr(value, "__slots__", ()))


def _captured(function: types.FunctionType, names: set[str]) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # The variable has not been assigned yet.
            yield None
    if not _in_library(function.__globals__.get("__name__")):
        used = sorted(_names(function.__code__))
        names.update(used)
        yield from (function.__defaults__, function.__kwdefaults__)
        yield from (function.__globals__[name] for name in used if name in function.__globals__)


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*nested)


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
