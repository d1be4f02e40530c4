"""The sweeps in CasADi: scalar expression graphs, solved in one call through `Function.map`."""

from itertools import pairwise

import casadi as ca
import numpy as np

from benchmarks.judge import Multipliers
from benchmarks.peers.answer import Answer
from benchmarks.problems.control import (
    ARM_SECONDS,
    ARM_TARGET,
    ARM_WEIGHTS,
    DISC_CENTRE,
    DISC_RADIUS,
    GRAVITY,
    PARKING_SECONDS,
)
from benchmarks.problems.sweeps import BALLS_CURVATURES, BALLS_NORMALS, SWEEPS


def _hs71(x, p):
    objective = x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
    return objective, ca.sumsqr(x) - p[1], p[0] - x[0] * x[1] * x[2] * x[3]


def _balls(x, p):
    linear, square = ca.DM(BALLS_NORMALS) @ x, ca.sumsqr(x)
    ineq = ca.vertcat(*(linear + c * square for c in BALLS_CURVATURES))
    return ca.sumsqr(x - p) / 2, ca.SX(0, 1), ineq


def _parking(z, start):
    steps = z.reshape((6, -1))
    states, dt = steps[:4, :], PARKING_SECONDS / (steps.shape[1] - 1)
    x, y, heading, speed, acceleration, turn = ca.vertsplit(steps)
    rates = ca.vertcat(speed * ca.cos(heading), speed * ca.sin(heading), turn, acceleration)
    gaps = states[:, 1:] - (states + dt * rates)[:, :-1]
    objective = dt * (ca.sumsqr(steps[:2, :]) + 0.1 * ca.sumsqr(steps[3:, :]))
    ineq = DISC_RADIUS**2 - (x - DISC_CENTRE) ** 2 - y**2
    return objective, ca.vertcat(states[:, 0] - start, ca.vec(gaps)), ineq.T


def _arm_rates(step):
    shoulder, elbow, first, second = ca.vertsplit(step[:4])
    cos, sin, outer = ca.cos(elbow), ca.sin(elbow), ca.cos(shoulder + elbow)
    mass = ca.blockcat([[3 + 2 * cos, 1 + cos], [1 + cos, 1]])
    coriolis = sin * ca.vertcat(-second * (2 * first + second), first**2)
    weight = GRAVITY * ca.vertcat(2 * ca.cos(shoulder) + outer, outer)
    return ca.vertcat(first, second, ca.solve(mass, step[4:] - coriolis - weight))


def _arm(z, start):
    steps = ca.vertsplit(z, 6)
    dt, target = ARM_SECONDS / (len(steps) - 1), np.pad(ARM_TARGET, (0, 2))
    gaps = [after[:4] - step[:4] - dt * _arm_rates(step) for step, after in pairwise(steps)]
    objective = dt * sum(ca.dot(ca.DM(ARM_WEIGHTS), (step - target) ** 2) for step in steps)
    return objective, ca.vertcat(z[:4] - start, *gaps), ca.SX(0, 1)


def _by_stage(equalities, inequalities):
    """The rows of a model with four states for Fatrop: each stage's dynamics, then the rest."""
    stages = np.concatenate([np.zeros(4), np.arange(equalities - 4) // 4, np.arange(inequalities)])
    is_dynamics = (np.arange(stages.size) >= 4) & (np.arange(stages.size) < equalities)
    return np.lexsort([~is_dynamics, stages])


# The objective, equalities and inequalities. The judge checks the answers against the JAX models,
# so a model that differs here shows as unsolved.
MODELS = {"hs71": _hs71, "balls": _balls, "parking": _parking, "arm": _arm}


def _plugin_options(plugin, tol, is_equality, ipopt):
    if plugin == "fatrop":
        return {
            "structure_detection": "auto",
            "equality": is_equality.tolist(),
            "fatrop": {"tol": tol, "print_level": 0},
        }
    if plugin == "ipopt":
        return {"ipopt": {"tol": tol, "print_level": 0, "sb": "yes", **ipopt}}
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
    """A call that solves the sweep with a CasADi plugin, and a reader of its result."""
    return prepare_model(
        plugin, MODELS[sweep_name], SWEEPS[sweep_name].problem(params[0]), params, tol
    )


def prepare_model(plugin, model, problem, params, tol, **ipopt):
    """The same for one of `MODELS`, with the start and the bounds of `problem`."""
    x, p = ca.SX.sym("x", problem.x0.size), ca.SX.sym("p", params.shape[1])
    objective, eq, ineq = model(x, p)
    sizes = eq.numel(), ineq.numel()
    order = _by_stage(*sizes) if plugin == "fatrop" else np.arange(sum(sizes))
    is_equality = order < eq.numel()
    options = {"print_time": False, "error_on_fail": False, "calc_lam_p": False}
    solver = ca.nlpsol(
        "solver",
        plugin,
        {"x": x, "p": p, "f": objective, "g": ca.vertcat(eq, ineq)[order]},
        options | _plugin_options(plugin, tol, is_equality, ipopt),
    )
    solve = solver.map(len(params)) if len(params) > 1 else solver
    inputs = {
        "x0": problem.x0,
        "p": params.T,
        "lbx": -np.inf if problem.lb is None else problem.lb,
        "ubx": np.inf if problem.ub is None else problem.ub,
        "lbg": np.where(is_equality, 0.0, -np.inf),
        "ubg": 0.0,
    }
    inputs = {name: ca.DM(value) for name, value in inputs.items()}

    def read(result):
        points, rows, bounds = (result[name].full().T for name in ("x", "lam_g", "lam_x"))
        multipliers = Multipliers(
            *np.split(rows[:, np.argsort(order)], [eq.numel()], axis=1),
            np.maximum(-bounds, 0),
            np.maximum(bounds, 0),
        )
        # A mapped solver keeps no status for each problem, so the judge alone decides.
        iterations = solver.stats()["iter_count"] if solve is solver else None
        return Answer(points, multipliers, np.ones(len(params), bool), iterations)

    return lambda **changed: solve(**inputs | changed), read
