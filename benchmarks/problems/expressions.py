"""CasADi's scalar expression graphs as JAX functions of a vector."""

import operator
from collections import defaultdict
from typing import NamedTuple

import casadi as ca
import jax.numpy as jnp
import numpy as np

OPERATIONS = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda x: x**2,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_INV: lambda x: 1 / x,
    ca.OP_FABS: jnp.abs,
    ca.OP_FMIN: jnp.minimum,
    ca.OP_FMAX: jnp.maximum,
    ca.OP_ATAN: jnp.arctan,
} | {
    getattr(ca, f"OP_{name.upper()}"): getattr(jnp, name)
    for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh")
}


class Node(NamedTuple):
    """An operation. An operand is a float if it is a constant, and otherwise a node's number.

    The unknowns have the first numbers, and the operations follow in the order of evaluation.
    """

    code: int
    operands: tuple[int | float, ...]


def read_graph(function) -> tuple[dict[int, Node], list[int | float]]:
    """The operations by number, and the outputs, of an SX function from one vector to another."""
    nodes, outputs, work = {}, [0.0] * function.nnz_out(0), {}
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        match code:
            case ca.OP_CONST:
                work[writes[0]] = float(function.instruction_constant(k))
            case ca.OP_INPUT:
                work[writes[0]] = reads[1]
            case ca.OP_OUTPUT:
                outputs[writes[1]] = work[reads[0]]
            case _:
                number = function.nnz_in(0) + len(nodes)
                nodes[number] = Node(code, tuple(work[slot] for slot in reads))
                work[writes[0]] = number
    return nodes, outputs


def on_scalars(function):
    """One JAX operation for each of CasADi's, as when a model is typed entry by entry."""
    nodes, outputs = read_graph(function)

    def evaluate(x):
        values = {}

        def value(operand):
            if isinstance(operand, float):
                return operand
            if operand not in values:
                values[operand] = x[operand]
            return values[operand]

        for number, (code, operands) in nodes.items():
            values[number] = OPERATIONS[code](*map(value, operands))
        return jnp.array([value(output) for output in outputs], x.dtype)

    return evaluate


def on_arrays(function):
    """One JAX operation for all of CasADi's that are alike and equally far from the unknowns."""
    nodes, outputs = read_graph(function)
    depths, alike = defaultdict(int), defaultdict(list)
    for number, (code, operands) in nodes.items():
        depths[number] = 1 + max(depths[o] for o in operands if isinstance(o, int))
        # Constants are kept apart, since the derivative by an exponent takes the base's logarithm.
        alike[depths[number], code, tuple(isinstance(o, int) for o in operands)].append(number)
    kinds = sorted(alike)
    groups = [range(function.nnz_in(0)), *(alike[kind] for kind in kinds)]
    homes = {number: (k, i) for k, group in enumerate(groups) for i, number in enumerate(group)}

    def gatherer(operands):
        """A function that picks `operands` out of the groups' arrays."""
        constants = np.array([o for o in operands if isinstance(o, float)])
        if len(constants) == len(operands):
            return lambda arrays: constants
        sources = sorted({homes[o][0] for o in operands if isinstance(o, int)})
        *starts, end = np.cumsum([0, *(len(groups[k]) for k in sources)])
        start, spare = dict(zip(sources, starts, strict=True)), iter(range(len(constants)))
        index = np.array(
            [
                start[homes[o][0]] + homes[o][1] if isinstance(o, int) else end + next(spare)
                for o in operands
            ]
        )
        extra = [constants] if len(constants) else []
        return lambda arrays: jnp.concatenate([arrays[k] for k in sources] + extra)[index]

    steps = []
    for kind in kinds:
        columns = zip(*(nodes[number].operands for number in alike[kind]), strict=True)
        steps.append((OPERATIONS[kind[1]], [gatherer(column) for column in columns]))
    gather_outputs = gatherer(outputs)

    def evaluate(x):
        arrays = [x]
        for operation, gatherers in steps:
            arrays.append(operation(*(gather(arrays) for gather in gatherers)))
        return jnp.asarray(gather_outputs(arrays), x.dtype)

    return evaluate


FORMS = {"scalar": on_scalars, "grouped": on_arrays}
