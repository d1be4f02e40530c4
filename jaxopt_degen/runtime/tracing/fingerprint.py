"""A hashable value that is equal for two jaxprs only if they compute the same thing."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

# A custom derivative may call others without end, as those of Bessel's functions do. They are
# compared to this order.
_HIGHEST_ORDER = 4

# Enough for those of a few ODE solves.
_RULES_KEPT = 64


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
    is_scalar = isinstance(value, jax.Array) and not value.shape and _is_concrete(value)
    if is_scalar or isinstance(value, np.ndarray | np.generic | float):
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
    if "fwd_jaxpr_thunk" in params:
        return _with_pullback(_ByRule(params["bwd"], equation), rules)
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
    return others, equations(jaxpr, (*rules, this)), _values(constants), fingerprint(zeros)


class _ByRule(Identity):
    """An equation of a `custom_vjp`, which equals another if its rule is the same object."""

    def __init__(self, rule: object, equation: JaxprEqn) -> None:
        super().__init__(rule)
        self.equation = equation


# The rules in a jitted function last from trace to trace, and those of an ODE solver are long.
@functools.lru_cache(_RULES_KEPT)
def _with_pullback(call: _ByRule, rules: tuple[Hashable, ...]) -> Hashable:
    """Describe a `custom_vjp` by the programs of its function and of its pullback."""
    equation, params = call.equation, call.equation.params
    source, fixed = params["bwd"].debug_info.func_src_info, params["num_consts"]
    function = fingerprint(params["call_jaxpr"], rules), fixed
    if source in rules:
        return function, source
    avals: list[Any] = [atom.aval for atom in equation.invars]
    real = [k for k in range(fixed, len(avals)) if jnp.issubdtype(avals[k].dtype, jnp.inexact)]

    def pulled(*arrays: Array) -> Any:
        def moved(changed: dict[int, Array]) -> list[Array]:
            operands = (changed.get(k, array) for k, array in enumerate(arrays))
            results = equation.primitive.bind(
                *operands, **equation.primitive.get_bind_params(params)
            )
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        results, pullback = jax.vjp(moved, {k: arrays[k] for k in real})
        return pullback(results)

    try:
        closed = jax.make_jaxpr(pulled)(*avals)
    except Exception:
        return function, Identity(params["bwd"])
    return function, equations(closed.jaxpr, (*rules, source)), _values(closed.consts)


def _values(constants: Any) -> Hashable:
    return fingerprint([np.asarray(c) if _is_concrete(c) else c for c in constants])


def _is_concrete(constant: Any) -> bool:
    return isinstance(constant.dtype, np.dtype) and not isinstance(constant, jax.core.Tracer)
