"""The peers that JAX can differentiate, each in every setting that might be its best.

A setting is a function from a builder and its parameters `p` to the solution. `QP_LAYERS` take a
builder of the arguments of `jd.QP`, and `NLP_LAYERS` one of a `Problem` without bounds.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.peers.quadratic import moreau_structure

TIGHT = 1e-12


def qpax_layer(build, p, backend, tol, kappa):
    import qpax

    arrays = (build(p)[key] for key in "PqAbGh")
    return qpax.solve_qp_primal(
        *arrays, backend=backend, solver_tol=tol, target_kappa=kappa, max_iter=100
    )


# Its callbacks fail once the solver has been collected.
@functools.cache
def _moreau_solver(n, m, equalities, method, tol):
    import moreau.jax

    accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    settings = {"ipm_settings": accuracy} if method == "ipm" else {}
    return moreau.jax.Solver(
        **moreau_structure(n, m, equalities),
        settings=moreau.Settings(device="cpu", solver=method, **settings),
    )


def moreau_layer(build, p, method, tol):
    data = build(p)
    rows, limits = (jnp.concatenate([data[a], data[b]]) for a, b in ("AG", "bh"))
    solver = _moreau_solver(*rows.shape[::-1], data["b"].size, method, tol)
    return solver.solve(data["P"].ravel(), rows.ravel(), data["q"], limits).x


def pounce_qp_layer(build, p, tol):
    import pounce.jax

    data = dict(build(p))
    return pounce.jax.solve_qp(c=data.pop("q"), **data, tol=tol)


def pounce_layer(build, p, options, reuse):
    """With `reuse` the backward pass has the solver's own regularized factors."""
    import pounce.jax

    problem = build(p)
    objective, functions = problem.objective, (problem.eq, problem.ineq)
    # Its callbacks must close over no tracer, so all the data are its parameter.
    flat, unravel = ravel_pytree(problem.args)

    def rows(x, flat):
        return [jnp.zeros(0) if f is None else f(x, *unravel(flat)) for f in functions]

    equalities, inequalities = (part.size for part in jax.eval_shape(rows, problem.x0, flat))
    arguments = {
        "f": lambda x, flat: objective(x, *unravel(flat)),
        "g": lambda x, flat: jnp.concatenate(rows(x, flat)),
        "n": problem.x0.size,
        "m": equalities + inequalities,
        "cl": np.append(np.zeros(equalities), np.full(inequalities, -np.inf)),
        "cu": np.zeros(equalities + inequalities),
        "options": {"print_level": 0, **options},
        "on_failure": "ignore",
    }
    if not reuse:
        return pounce.jax.solve(flat, x0=problem.x0, **arguments)
    with jax.core.eval_context():
        built = pounce.jax.JaxProblem(p_example=np.ones(flat.size), **arguments)
    return built.solve(flat, problem.x0)


def slsqp_layer(build, p, unrolled):
    """Its inner loops allow no reverse mode, so `unrolled` is forward mode through every step."""
    import optimistix
    from equinox.internal import while_loop

    from benchmarks.peers.slsqp import make_solve

    class Unrolled(optimistix.AbstractAdjoint):
        def apply(self, primal_fn, rewrite_fn, inputs, tags):
            return primal_fn((*inputs, functools.partial(while_loop, kind="lax")))

    problem = build(p)
    adjoint = Unrolled() if unrolled else optimistix.ImplicitAdjoint()
    return make_solve(jax.lax.stop_gradient(problem), 1e-10, adjoint=adjoint)(problem.args).x


def _settings(layer, keys, *values):
    return [functools.partial(layer, **dict(zip(keys.split(), v, strict=True))) for v in values]


# qpax always smooths, so its best is the least smoothing at which it still converges.
_QPAX = [
    (backend, *pair) for backend in "ei" for pair in ((1e-5, 1e-3), (1e-7, 1e-6), (1e-10, 1e-9))
]
_POUNCE = itertools.product(({}, {"tol": TIGHT, "bound_relax_factor": 0.0}), (False, True))

QP_LAYERS = {
    "qpax": _settings(qpax_layer, "backend tol kappa", *_QPAX),
    "moreau": _settings(moreau_layer, "method tol", ("auto", 1e-8), ("ipm", 1e-8), ("ipm", TIGHT)),
    "pounce": _settings(pounce_qp_layer, "tol", (None,), (TIGHT,)),
}
NLP_LAYERS = {
    "slsqp-jax": _settings(slsqp_layer, "unrolled", (False,), (True,)),
    "pounce": _settings(pounce_layer, "options reuse", *_POUNCE),
}
