"""A snapshot changes whenever something that a function reads does, and otherwise stays."""

import array
import collections
import dataclasses
import types
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_degen.tracing.snapshot import snapshot

SETTINGS = {"target": 0}


class Reader(typing.NamedTuple):
    scale: float

    def read(self):
        return self.scale * SETTINGS["target"]


class Table(dict):
    pass


@dataclasses.dataclass(slots=True)
class Base:
    target: float = 0


@dataclasses.dataclass(slots=True)
class Derived(Base):
    other: float = 0


def _a_helper(holder):
    return holder.target


def _with_target(holder):
    holder.target = 0
    return holder


def _set_attribute(holder):
    holder.target += 1


def _set_item(holder):
    holder[0] += 1


HOLDERS = {
    "module": (_with_target(types.ModuleType("configuration")), _set_attribute),
    "function attribute": (_with_target(lambda: None), _set_attribute),
    "attribute of a dict": (_with_target(Table()), _set_attribute),
    "inherited slot": (Derived(), _set_attribute),
    "deque": (collections.deque([0]), _set_item),
    "array of objects": (np.array([0], object), _set_item),
    "extension type": (array.array("d", [0]), _set_item),
    "method of a tuple": (Reader(1.0), lambda _: SETTINGS.update(target=SETTINGS["target"] + 1)),
}


@pytest.mark.parametrize(("holder", "change"), HOLDERS.values(), ids=HOLDERS)
def test_a_change_is_noticed(holder, change):
    def function():
        return _a_helper(holder)

    for root in ((function,), (_a_helper, holder), (holder, _a_helper)):
        before = snapshot(root)
        change(holder)
        assert snapshot(root) != before


def test_ordinary_functions_have_a_stable_snapshot():
    data = Reader(2.0), Derived(), np.ones(3), jnp.ones(3), jax.jit(jnp.sin), jax.nn.relu

    def function(x):
        return jnp.sum(x) + np.pi + len(data)

    assert snapshot(function) == snapshot(function)
