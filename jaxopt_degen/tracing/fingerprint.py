"""A hashable value that is equal for two jaxprs only if they compute the same thing."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


class Identity:
    """Compares an object by identity, and keeps it alive so that its `id` is not reused."""

    def __init__(self, target: object) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.target is self.target


def fingerprint(value: Any) -> Hashable:
    """Describe a jaxpr, or a parameter of one of its equations.

    What cannot be looked into, such as a callback or a custom derivative, compares by identity.
    The worst that can follow is a needless compilation.
    """
    if isinstance(value, ClosedJaxpr):
        return _equations(value.jaxpr), fingerprint(value.consts)
    if isinstance(value, Jaxpr):
        return _equations(value)
    if isinstance(value, tuple | list):
        return tuple(fingerprint(item) for item in value)
    if isinstance(value, jax.Array):
        return Identity(value)
    if isinstance(value, np.ndarray | np.generic | float):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def _equations(jaxpr: Jaxpr) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    outputs = [var for equation in jaxpr.eqns for var in equation.outvars]
    number = {var: index for index, var in enumerate(inputs + outputs)}

    def atom(var: Any) -> Hashable:
        return (var.aval, fingerprint(var.val)) if isinstance(var, Literal) else number[var]

    body = tuple(
        (eqn.primitive, tuple(map(atom, eqn.invars)), fingerprint(sorted(eqn.params.items())))
        for eqn in jaxpr.eqns
    )
    return tuple(var.aval for var in inputs), body, tuple(map(atom, jaxpr.outvars))
