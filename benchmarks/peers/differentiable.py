"""The QP layers that JAX can differentiate: from a builder of `jd.QP`'s arguments, and its `p`."""

import functools

import jax.numpy as jnp

from benchmarks.peers.quadratic import moreau_structure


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
