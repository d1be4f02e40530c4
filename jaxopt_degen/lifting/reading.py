"""From a jaxpr to its graph."""

import functools
import operator
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxopt_degen.lifting.graph import Loop, Node, derived, entrywise, literal
from jaxopt_degen.lifting.kinks import COMPARISONS, CUSTOM, is_kink, live, obstacle
from jaxopt_degen.lifting.norms import hypot, with_norms
from jaxopt_degen.lifting.simplifying import simplify
from jaxopt_degen.runtime.tracing.equations import CALLS, bind, interpret, scan_groups

_JAX = os.path.dirname(jax.__file__) + os.sep

# The functions in these are smooth, though they choose an algorithm by the size of their argument.
_SMOOTH_MODULES = [os.path.join("scipy", name) for name in ("linalg.py", "special.py")]

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("neg", "add", "sub", "mul", *COMPARISONS)},
    "convert_element_type": operator.pos,
    "div": np.divide,
}


def read(closed: Any, unknowns: int) -> tuple[list[Node], list[Node]]:
    """The inputs and the results of a jaxpr, whose input at this place holds the unknowns."""
    inputs = [_input("input", aval, k == unknowns) for k, aval in enumerate(closed.in_avals)]
    results = _Reader(closed.jaxpr).call(closed, inputs)
    simplify(results)
    return inputs, results


def _input(op: str, aval: Any, moving: bool, loop: Loop | None = None) -> Node:
    return Node(op, [], aval.shape, aval.dtype, moving=moving, loop=loop)


def _folded(node: Node) -> float | None:
    """The value of arithmetic on numbers that the code fixes."""
    numbers = [a.number for a in node.operands]
    if node.op == "broadcast_in_dim":
        return numbers[0]
    exact = node.op in COMPARISONS or jnp.issubdtype(node.dtype, jnp.floating)
    if node.op not in _ARITHMETIC or None in numbers or not exact:
        return None
    with np.errstate(all="ignore"):
        return float(np.asarray(_ARITHMETIC[node.op](*numbers)).astype(node.dtype))


def _is_of_one_entry(reduction: Any) -> bool:
    return reduction.invars[0].aval.size <= reduction.outvars[0].aval.size


class _Reader:
    def __init__(self, jaxpr: Any) -> None:
        self._jaxpr = jaxpr
        self._seen: dict[Hashable, list[Node]] = {}
        self._loop: Loop | None = None
        # The call of a function of JAX's own that is being read.
        self._origin: tuple[str, Any] | None = None

    def call(self, closed: Any, operands: Sequence[Node]) -> list[Node]:
        return interpret(closed, operands, self._constant, self._apply)

    def _constant(self, value: Any) -> Node:
        node = literal(value, value.dtype)
        key = (id(value) if node.number is None else value.item(), node.dtype, node.number is None)
        return self._seen.setdefault(key, [node])[0]

    def _apply(self, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        key = equation.primitive, tuple(operands), tuple(equation.params.items()), self._loop
        try:
            hash(key)
        except TypeError:
            return self._results(equation, operands)
        if key not in self._seen:
            self._seen[key] = self._results(equation, operands)
        return self._seen[key]

    def _results(self, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        name, moving = equation.primitive.name, any(a.moving for a in operands)
        if name in CALLS and (moving or name not in CUSTOM):
            return self._called(equation, operands)
        if name == "scan" and moving and equation.params["length"]:
            return self._scan(equation, operands)
        if name in ("reduce_max", "reduce_min") and _is_of_one_entry(equation):
            name = "reshape"
        results = self._opaque(name, equation, operands)
        if name == "clamp" and not results[0].is_discrete:
            raised = entrywise("max", jnp.maximum, results[0], *operands[:2])
            return [entrywise("min", jnp.minimum, results[0], raised, operands[2])]
        if name in ("while", "cond") and moving and (hidden := self._hidden(equation, operands)):
            for result in results:
                result.params = {"hides": "while_loop" if name == "while" else name}
                result.origin = hidden.origin
        return results

    def _opaque(self, op: str, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        """The results of an equation as it stands."""
        avals, apply = [v.aval for v in equation.outvars], self._evaluator(equation)
        if len(avals) == 1:
            node = derived(op, operands, avals[0], lambda *arrays: apply(*arrays)[0])
        else:
            node = derived(op, operands, None, apply)
        node.params, node.origin = equation.params, self._origin or (op, equation.source_info)
        if len(avals) != 1:
            return [self._result(node, k, aval) for k, aval in enumerate(avals)]
        node.number = _folded(node)
        if op == "select_n" and (case := operands[0].number) is not None:
            return [operands[1 + int(np.clip(case, 0, len(operands) - 2))]]
        return [with_norms(node)]

    @staticmethod
    def _result(node: Node, place: int, aval: Any) -> Node:
        result = derived("result", [node], aval, operator.itemgetter(place))
        result.origin = node.origin
        return result

    def _evaluator(self, equation: JaxprEqn) -> Callable[..., list[Any]]:
        if equation.primitive.name not in CALLS and not any(jaxprs_in_params(equation.params)):
            return functools.partial(bind, equation)

        # Only JAX's own interpreter knows how to bind a primitive that holds functions.
        def apply(*arrays: Any) -> list[Any]:
            pairs = zip(equation.invars, arrays, strict=True)
            given = {atom: array for atom, array in pairs if not isinstance(atom, Literal)}
            alone = self._jaxpr.replace(
                constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation]
            )
            return jax.core.eval_jaxpr(alone, [], *given.values())

        return apply

    def _called(self, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        kind = equation.primitive.name
        callee, outer = equation.params[CALLS[kind]], self._origin
        described = getattr(callee, "jaxpr", callee).debug_info
        own = (described.func_src_info or "").partition(_JAX)[2]
        name = described.func_name if own else kind
        self._origin = outer or ((name, equation.source_info) if own else None)
        try:
            if name == "hypot" and not any(a.is_discrete for a in operands):
                return [hypot(self._opaque(kind, equation, operands)[0], operands)]
            is_smooth = any(module in own for module in _SMOOTH_MODULES) or name == "_lstsq"
            if is_smooth or (kind in CUSTOM and not self._is_liftable(callee, operands)):
                return self._opaque(
                    "logaddexp" if name == "logaddexp" else kind, equation, operands
                )
            return self.call(callee, operands)
        finally:
            self._origin = outer

    def _alone(self, callee: Any, operands: Sequence[Node], moving: Sequence[bool]) -> list[Node]:
        """The live nodes of a function by itself."""
        inputs = [_input("argument", a, flag) for a, flag in zip(operands, moving, strict=True)]
        for node, operand in zip(inputs, operands, strict=True):
            node.number = None if node.moving else getattr(operand, "number", None)
        results = self.call(callee, inputs)
        simplify(results)
        return live(results)

    def _is_liftable(self, callee: Any, operands: list[Node]) -> bool:
        """Whether a function with a custom derivative has kinks, and nothing worse.

        Any other is taken to be smooth, and keeps its derivative.
        """
        nodes = self._alone(callee, operands, [a.moving for a in operands])
        return any(map(is_kink, nodes)) and obstacle(nodes) is None

    def _hidden(self, equation: JaxprEqn, operands: list[Node]) -> Node | None:
        """A node in the body of a while loop or in a branch that is not smooth."""
        params = equation.params
        if equation.primitive.name == "cond":
            bodies, inputs = params["branches"], operands[1:]
            moving = [a.moving for a in inputs]
        else:
            bodies, inputs = [params["body_jaxpr"]], operands[params["cond_nconsts"] :]
            moving = self._moving(bodies[0], inputs, params["body_nconsts"], len(equation.outvars))
        for body in bodies:
            nodes = self._alone(body, body.in_avals, moving)
            if found := next(filter(is_kink, nodes), None) or obstacle(nodes):
                return found
        return None

    def _moving(self, body: Any, operands: list[Node], shared: int, carried: int) -> list[bool]:
        """Which inputs of a loop's body depend on the unknowns in some turn."""
        moving = [a.moving for a in operands]
        while not all(moving[shared : shared + carried]):
            inputs = [_input("argument", *pair) for pair in zip(body.in_avals, moving, strict=True)]
            results = self.call(body, inputs)[:carried]
            reached = [shared + k for k, a in enumerate(results) if a.moving]
            if all(moving[k] for k in reached):
                break
            moving = [flag or k in reached for k, flag in enumerate(moving)]
        return moving

    def _scan(self, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        params, (shared, carried) = equation.params, scan_groups(equation)
        body, outer = params["jaxpr"], self._loop
        moving = self._moving(body, operands, shared, carried)
        loop = Loop(outer, params["length"], params["reverse"])
        for k in range(shared, len(operands)):
            is_carry = k < shared + carried
            node = _input("carry" if is_carry else "turn", body.in_avals[k], moving[k], loop)
            node.sources = [operands[k]]
            (loop.carries if is_carry else loop.slices).append(node)
        self._loop = loop
        leaving = self.call(body, [*operands[:shared], *loop.carries, *loop.slices])
        self._loop = outer
        for carry, following in zip(loop.carries, leaving, strict=False):
            carry.sources.append(following)
        inputs = [*operands[shared:], *leaving]
        scan = Node("loop", inputs, (), None, params={"loop": loop}, moving=True, loop=outer)
        results = [self._result(scan, k, v.aval) for k, v in enumerate(equation.outvars)]
        for result, source in zip(results, leaving, strict=True):
            result.sources, result.moving = [source], source.moving
        return results
