"""slsqp-jax, an SQP method in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import slsqp_jax

from benchmarks.judge import Multipliers
from benchmarks.peers.answer import Answer

MAX_STEPS = 100


def make_solve(problem, tol, exact_hessian=True, adjoint=None):
    """A function from `args` to the `Answer` for `problem`, fit for `jit` and `vmap`."""
    n = np.size(problem.x0)
    lb = np.full(n, -np.inf if problem.lb is None else problem.lb)
    ub = np.full(n, np.inf if problem.ub is None else problem.ub)
    eq, m_eq = _constraint(problem, problem.eq, 1)
    # Its inequalities are >= 0.
    ineq, m_ineq = _constraint(problem, problem.ineq, -1)
    solver = slsqp_jax.SLSQP(
        config=slsqp_jax.SLSQPConfig(
            tolerance=slsqp_jax.ToleranceConfig(rtol=tol, atol=tol, max_steps=MAX_STEPS),
            # Its default, L-BFGS, is several times slower on the sweeps and solves fewer.
            qp=slsqp_jax.QPConfig(use_exact_hvp=exact_hessian),
        ),
        eq_constraint_fn=eq,
        n_eq_constraints=m_eq,
        ineq_constraint_fn=ineq,
        n_ineq_constraints=m_ineq,
        bounds=None if problem.lb is None and problem.ub is None else jnp.stack([lb, ub], axis=1),
    )
    has_lb, has_ub = np.flatnonzero(np.isfinite(lb)), np.flatnonzero(np.isfinite(ub))

    def solve(args):
        result = optimistix.minimise(
            lambda x, args: (problem.objective(x, *args), None),
            solver,
            jnp.asarray(problem.x0),
            args,
            has_aux=True,
            max_steps=MAX_STEPS,
            throw=False,
            adjoint=adjoint or optimistix.ImplicitAdjoint(),
        )
        stats = result.stats
        rows, lower, upper = jnp.split(stats["multipliers_ineq"], [m_ineq, m_ineq + has_lb.size])
        multipliers = Multipliers(
            eq=-stats["multipliers_eq"],
            ineq=rows,
            lower=jnp.zeros(n).at[has_lb].set(lower),
            upper=jnp.zeros(n).at[has_ub].set(upper),
        )
        # As for CasADi's solvers, the judge alone decides.
        return Answer(result.value, multipliers, jnp.array(True), stats["num_steps"])

    return solve


def _constraint(problem, function, sign):
    if function is None:
        return None, 0

    def rows(x, args):
        return sign * jnp.ravel(function(x, *args))

    return rows, jax.eval_shape(rows, problem.x0, problem.args).size
