"""Index arrays: where they lead, and which of them become part of a sparse problem's code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_degen as jd
from jaxopt_degen.problems.base import flattening
from jaxopt_degen.sparsity import windows

ROWS = np.array([2, 7, 0, -9])
PAIRS = np.array([[1, 0], [2, 3], [5, 1]])
TAKES = [
    lambda a: a.at[ROWS].get(mode="fill", fill_value=-1),
    lambda a: a.at[:, ROWS].get(mode="clip"),
    lambda a: a.at[ROWS, 1:3, ROWS].get(mode="fill", fill_value=-1),
    lambda a: jax.vmap(lambda block, rows: block.at[rows].get(mode="clip"))(a, PAIRS),
    lambda a: jax.vmap(lambda k: lax.dynamic_slice(a, (k[0], k[1], k[1]), (2, 2, 3)))(PAIRS),
    lambda a: lax.dynamic_slice(a, (2, 1, 9), (2, 2, 3)),
]


def indexing_step(function, array):
    """The last equation, and the values of its operands."""
    closed = jax.make_jaxpr(function)(array)
    last = closed.jaxpr.eqns[-1]
    before = closed.jaxpr.replace(outvars=last.invars, eqns=closed.jaxpr.eqns[:-1])
    return last, [np.asarray(a) for a in jax.core.eval_jaxpr(before, closed.consts, array)]


@pytest.mark.parametrize("take", TAKES)
def test_places_are_those_that_jax_reads_and_writes(take):
    numbers = jnp.arange(60.0).reshape(3, 4, 5)
    equation, operands = indexing_step(take, numbers)
    taken = take(numbers)
    np.testing.assert_array_equal(windows.places(equation, operands[1:]), taken)

    equation, operands = indexing_step(jax.linear_transpose(take, numbers), taken)
    scatter = equation.primitive.name == "scatter-add"
    places = windows.places(equation, operands[1:2] if scatter else operands[2:])
    np.testing.assert_array_equal(places, taken)


def test_only_the_indices_of_a_sparse_problems_unknowns_are_part_of_its_code():
    def flat(order, picks, sparsity):
        targets = jnp.arange(6.0)

        def objective(x):
            return jnp.sum((jnp.take(x, order) - targets[picks]) ** 2)

        build, data = flattening(jd.NLP(objective, np.zeros(6), sparsity=sparsity))
        return build.code, sum(leaf.dtype.kind == "i" for leaf in data)

    up, down = np.arange(6), np.arange(6)[::-1]
    code, integers = flat(up, up.copy(), "sparse")
    assert integers == 1
    assert flat(up.copy(), down, "sparse")[0] == code
    assert flat(down, up, "sparse")[0] != code
    assert flat(up, up.copy(), "dense") == flat(down, up, "dense")
