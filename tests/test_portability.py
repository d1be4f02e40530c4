"""Every solver traces, with its warm start and its gradient, under JAX's strictest settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
