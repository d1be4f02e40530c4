"""QP solvers. Each sweep takes a batch, and gives a call to time and a reader of its result.

A reader returns `x` and the multipliers of the equalities and of the inequalities.
"""

import functools

import numpy as np

from benchmarks.harness.options import TOL


def qpax_sweep(data, backend, tol):
    import jax
    import qpax

    solve = jax.jit(jax.vmap(functools.partial(qpax.solve_qp, backend=backend, solver_tol=tol)))
    arrays = [jax.numpy.asarray(data[key]) for key in "PqAbGh"]
    return lambda: solve(*arrays), lambda result: (result[0], result[3], result[2])


def daqp_sweep(data):
    import daqp

    equalities = data["b"].shape[1]
    rows, upper = _stacked(data)
    lower = np.concatenate([data["b"], np.full_like(data["h"], -1e30)], axis=1)
    sense = np.where(np.arange(upper.shape[1]) < equalities, 5, 0).astype(np.intc)
    problems = list(zip(data["P"], data["q"], rows, upper, lower, strict=True))

    def read(results):
        y = np.array([info["lam"] for *_, info in results])
        return np.array([x for x, *_ in results]), y[:, :equalities], y[:, equalities:]

    return lambda: [daqp.solve(*problem, sense, primal_tol=TOL) for problem in problems], read


def piqp_solver(tol, dense):
    """A PIQP solver that stops at absolute residuals and an absolute gap of `tol`."""
    import piqp

    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0.0
    return solver


def piqp_sweep(data):
    problems = [
        {key: np.asfortranarray(array[k]) for key, array in data.items()}
        for k in range(len(data["q"]))
    ]
    solver, first = piqp_solver(TOL, dense=True), problems[0]
    solver.setup(first["P"], first["q"], first["A"], first["b"], first["G"], None, first["h"])

    def solve(p):
        solver.update(P=p["P"], c=p["q"], A=p["A"], b=p["b"], G=p["G"], h_u=p["h"])
        solver.solve()
        return solver.result.x.copy(), solver.result.y.copy(), solver.result.z_u.copy()

    def read(results):
        return tuple(np.array(part) for part in zip(*results, strict=True))

    return lambda: [solve(problem) for problem in problems], read


def moreau_structure(n, m, equalities):
    """The arguments with which moreau's solvers take dense matrices, the equalities first."""
    import moreau

    return {
        "n": n,
        "m": m,
        "P_row_offsets": n * np.arange(n + 1),
        "P_col_indices": np.tile(np.arange(n), n),
        "A_row_offsets": n * np.arange(m + 1),
        "A_col_indices": np.tile(np.arange(n), m),
        "cones": moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=m - equalities),
    }


def moreau_sweep(data):
    import moreau

    rows, limits = _stacked(data)
    (count, m, n), equalities = rows.shape, data["b"].shape[1]
    solver = moreau.CompiledSolver(
        **moreau_structure(n, m, equalities),
        settings=moreau.Settings(device="cpu", batch_size=count),
    )

    def solve():
        solver.setup(data["P"].reshape(count, -1), rows.reshape(count, -1))
        return solver.solve(data["q"], limits)

    return solve, lambda result: (result.x, result.z[:, :equalities], result.z[:, equalities:])


def _stacked(data):
    return tuple(np.concatenate([data[a], data[b]], axis=1) for a, b in ("AG", "bh"))


# qpax keeps its slacks above 1.5e-8, so at TOL it would run to its iteration limit. It is timed at
# looser tolerances, and the judge decides which of them are good enough.
SWEEPS = {
    **{
        f"qpax {backend} {tol:g}": functools.partial(qpax_sweep, backend=backend, tol=tol)
        for backend, tol in (("e", 1e-7), ("e", 1e-6), ("e", 1e-5), ("i", 1e-6))
    },
    "daqp": daqp_sweep,
    "piqp": piqp_sweep,
    "moreau": moreau_sweep,
}
