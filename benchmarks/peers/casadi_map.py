"""The sweeps in CasADi: scalar expression graphs, solved in one call through `Function.map`."""

import casadi as ca
import numpy as np

from benchmarks.judge import Multipliers
from benchmarks.peers.answer import Answer
from benchmarks.problems.sweeps import BALLS_CURVATURES, BALLS_NORMALS, SWEEPS


def _hs71(x, p):
    objective = x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
    return objective, ca.sumsqr(x) - p[1], p[0] - x[0] * x[1] * x[2] * x[3]


def _balls(x, p):
    linear, square = ca.DM(BALLS_NORMALS) @ x, ca.sumsqr(x)
    ineq = ca.vertcat(*(linear + c * square for c in BALLS_CURVATURES))
    return ca.sumsqr(x - p) / 2, ca.SX(0, 1), ineq


# The objective, equalities and inequalities. The judge checks the answers against the JAX models,
# so a model that differs here shows as unsolved.
MODELS = {"hs71": _hs71, "balls": _balls}


def _plugin_options(plugin, tol):
    if plugin == "ipopt":
        return {"ipopt": {"tol": tol, "print_level": 0, "sb": "yes"}}
    quiet = {"print_header": False, "print_info": False, "print_iter": False}
    return {
        "qpsol": "qrqp",
        "qpsol_options": {**quiet, "error_on_fail": False},
        "tol_pr": tol,
        "tol_du": tol,
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
    }


def prepare(plugin, sweep_name, params, tol):
    """A call that solves the sweep with "ipopt" or "sqpmethod", and a reader of its result."""
    problem = SWEEPS[sweep_name].problem(params[0])
    x, p = ca.SX.sym("x", problem.x0.size), ca.SX.sym("p", params.shape[1])
    objective, eq, ineq = MODELS[sweep_name](x, p)
    options = {"print_time": False, "error_on_fail": False, "calc_lam_p": False}
    solver = ca.nlpsol(
        "solver",
        plugin,
        {"x": x, "p": p, "f": objective, "g": ca.vertcat(eq, ineq)},
        options | _plugin_options(plugin, tol),
    ).map(len(params))
    inputs = {
        "x0": problem.x0,
        "p": params.T,
        "lbx": -np.inf if problem.lb is None else problem.lb,
        "ubx": np.inf if problem.ub is None else problem.ub,
        "lbg": np.concatenate([np.zeros(eq.numel()), np.full(ineq.numel(), -np.inf)]),
        "ubg": 0.0,
    }
    inputs = {name: ca.DM(value) for name, value in inputs.items()}

    def read(result):
        points, rows, bounds = (result[name].full().T for name in ("x", "lam_g", "lam_x"))
        multipliers = Multipliers(
            *np.split(rows, [eq.numel()], axis=1), np.maximum(-bounds, 0), np.maximum(bounds, 0)
        )
        # A mapped solver keeps no status for each problem, so the judge alone decides.
        return Answer(points, multipliers, np.ones(len(params), bool), None)

    return lambda: solver(**inputs), read
