"""Every solver traces under JAX's strictest settings, and lowers for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxopt_degen as jd

ONES, IDENTITY = np.ones(3, np.float32), np.eye(3, dtype=np.float32)
ROWS = {"eq": lambda x: x.sum() - 1, "ineq": lambda x: x @ x - 4, "lb": 0, "ub": 3}


def nlp(p):
    return jd.NLP(lambda x: jnp.sum((x - p) ** 2), ONES, **ROWS)


def vi(p):
    return jd.VI(lambda x: x - p, ONES, **ROWS)


def qp(p):
    return jd.QP(IDENTITY, p, IDENTITY, ONES, IDENTITY[:1], ONES[:1], lb=0, ub=3)


@pytest.mark.parametrize("switch", [True, False])
@pytest.mark.parametrize(
    ("make_problem", "kind"),
    [
        (nlp, jd.InteriorPoint),
        (nlp, jd.StabilizedSQP),
        (qp, jd.LCPPathFollowing),
        (vi, jd.VIPathFollowing),
    ],
)
def test_float32_needs_no_promotion_and_no_tracer_leaks(make_problem, kind, switch):
    def total(p):
        start = ONES, jax.tree.map(jnp.zeros_like, shapes.multipliers)
        return jd.solve(make_problem(p), kind(switch), warm_start=start, history=True).x.sum()

    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        shapes = jax.eval_shape(lambda p: jd.solve(make_problem(p), kind(switch)), ONES)
        assert jax.eval_shape(jax.grad(total), ONES).dtype == np.float32


def chain(p):
    def objective(x):
        return jnp.sum((x - p[0]) ** 2)

    return jd.NLP(objective, np.ones(12), eq=lambda x: jnp.diff(x**2), lb=0, sparsity="sparse")


def banded_lcp(p):
    matrix = scipy.sparse.diags([1.0, 2.0, -1.0], [-1, 0, 1], (300, 300), "csr")
    return jd.LCP(matrix, jnp.full(300, p[0]))


# What a CUDA device runs itself: NVIDIA's libraries, and a kernel that comes with jaxlib.
CUDA_CALL = re.compile(r"(cusolver|cublas|cu)_\w+")


@pytest.mark.parametrize(
    ("make_problem", "kind", "sparse"),
    [
        (nlp, jd.InteriorPoint, False),
        (nlp, jd.StabilizedSQP, False),
        (qp, jd.LCPPathFollowing, False),
        (vi, jd.VIPathFollowing, False),
        (chain, jd.InteriorPoint, True),
        (banded_lcp, jd.LCPPathFollowing, True),
    ],
)
def test_a_sweep_and_its_gradient_lower_for_cuda_alone(make_problem, kind, sparse):
    def total(params):
        return jd.sweep(make_problem, params, kind()).x.sum()

    assert jd.backend(make_problem(ONES)).sparse == sparse
    program = jax.jit(jax.value_and_grad(total))
    text = jax.export.export(program, platforms=["cuda"])(np.ones((4, 3), np.float32)).mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @([^(]+)", text))
    assert bool(calls) == ("custom_call" in text)
    assert all(map(CUDA_CALL.fullmatch, calls)), calls
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
