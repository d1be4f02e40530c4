"""A hashable value that is equal for two jaxprs only if they compute the same thing."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

# A custom derivative may call others without end, as those of Bessel's functions do. They are
# compared to this order.
_HIGHEST_ORDER = 4


class Identity:
    """Compares an object by identity, and keeps it alive so that its `id` is not reused."""

    def __init__(self, target: object) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.target is self.target


def fingerprint(value: Any, rules: tuple[Hashable, ...] = ()) -> Hashable:
    """Describe a jaxpr, or a parameter of one of its equations.

    What cannot be looked into, such as a callback, compares by identity. The worst that can follow
    is a needless compilation.

    Args:
        rules: The custom derivatives that `value` is part of.
    """
    if isinstance(value, tuple | list):
        return tuple(fingerprint(item, rules) for item in value)
    if isinstance(value, ClosedJaxpr):
        return equations(value.jaxpr, rules), fingerprint(value.consts)
    if isinstance(value, Jaxpr):
        return equations(value, rules)
    if isinstance(value, np.ndarray | np.generic | float):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return Identity(value) if isinstance(value, jax.Array) else value


def equations(jaxpr: Jaxpr, rules: tuple[Hashable, ...] = ()) -> Hashable:
    """Describe a jaxpr for any values of its constants."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    outputs = [var for equation in jaxpr.eqns for var in equation.outvars]
    number = {var: index for index, var in enumerate(inputs + outputs)}

    def atom(var: Any) -> Hashable:
        return (var.aval, fingerprint(var.val)) if isinstance(var, Literal) else number[var]

    body = tuple(
        (eqn.primitive, tuple(map(atom, eqn.invars)), _parameters(eqn, rules)) for eqn in jaxpr.eqns
    )
    return tuple(var.aval for var in inputs), body, tuple(map(atom, jaxpr.outvars))


def _parameters(equation: JaxprEqn, rules: tuple[Hashable, ...]) -> Hashable:
    params = dict(equation.params)
    rule = params.pop("jvp_jaxpr_fun", None)
    others = tuple((name, fingerprint(params[name], rules)) for name in sorted(params))
    if rule is None:
        return others
    # JAX makes a new object of a `custom_jvp` in every trace, so the rule is traced and compared.
    # Most rules call their own function, whose rule has then been seen.
    this = others, rule.debug_info.func_src_info
    if this in rules or len(rules) == _HIGHEST_ORDER:
        return this
    try:
        moving = [False] * (len(equation.invars) - params["num_consts"])
        jaxpr, constants, zeros = rule.call_wrapped(*moving)
    except Exception:  # It is raised again if the rule is ever needed.
        return others, Identity(rule)
    values = [np.asarray(c) if _is_concrete(c) else c for c in constants]
    return others, equations(jaxpr, (*rules, this)), fingerprint([values, zeros])


def _is_concrete(constant: Any) -> bool:
    return isinstance(constant.dtype, np.dtype) and not isinstance(constant, jax.core.Tracer)
