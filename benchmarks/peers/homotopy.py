"""A CasADi solver on a program with pairs: as typed, or with products tightened in turn."""

import casadi as ca
import numpy as np

from benchmarks.harness.options import TOL
from benchmarks.peers import uno

# Scholtes's homotopy: `u v <= t`, with `t` falling tenfold from 1.
ROOMS = 10.0 ** -np.arange(17)

OPTIONS = {
    "ipopt": {"tol": TOL, "print_level": 0, "sb": "yes", "bound_relax_factor": 0},
    "uno-ipopt": uno.settings("ipopt", TOL),
    "uno-filtersqp": uno.settings("filtersqp", TOL),
}


class Relaxed:
    """`parts` are the objective, equalities, inequalities, `u` and `v`, in `x` and `p`."""

    def __init__(self, peer, x, p, parts, lb, ub):
        objective, eq, ineq, u, v = parts
        plugin = peer.split("-")[0]
        room = ca.SX.sym("t")
        rows = ca.vertcat(eq, ineq, -u, -v, u * v - room)
        self._solver = ca.nlpsol(
            "solver",
            plugin,
            {"x": x, "p": ca.vertcat(room, p), "f": objective, "g": rows},
            {"print_time": False, "error_on_fail": False, "calc_lam_p": False}
            | {"show_eval_warnings": False, plugin: OPTIONS[peer]},
        )
        lbg = np.where(np.arange(rows.numel()) < eq.numel(), 0.0, -np.inf)
        self._limits = {"lbx": ca.DM(lb), "ubx": ca.DM(ub), "lbg": ca.DM(lbg), "ubg": 0.0}
        self._apart = ca.Function("apart", [x, p], [ca.norm_inf(ca.fmin(u, v))])

    def solve(self, x, p=(), rooms=ROOMS, apart=0.0):
        """The point, whether the solver claims it, and the iterations of all stages.

        The homotopy stops as soon as a solved stage has no pair further apart than `apart`.
        """
        x, iterations, claimed = ca.DM(x), 0, False
        for room in rooms:
            try:
                x = self._solver(x0=x, p=[room, *p], **self._limits)["x"]
            except RuntimeError:
                # When Uno gives up with an error, CasADi returns nothing. The last point stands.
                claimed = False
                continue
            stats = self._solver.stats()
            iterations, claimed = iterations + stats["iter_count"], bool(stats["success"])
            if claimed and float(self._apart(x, list(p))) <= apart:
                break
        return x.full().ravel(), claimed, iterations
