"""IPOPT through cyipopt, with exact derivatives from JAX."""

import time
from types import SimpleNamespace

import cyipopt
import numpy as np

from benchmarks.peers.answer import Answer, Timed
from benchmarks.peers.callbacks import Callbacks

# IPOPT's return code Solve_Succeeded.
SUCCEEDED = 0


def solve(problem, sparse=False, hessian="auto", **options) -> Answer:
    """IPOPT's answer to a `Problem` under its own `options`."""
    return run(Callbacks(problem, sparse), hessian, **options).answer


def run(callbacks, hessian="auto", **options) -> Timed:
    """The same for `Callbacks`, and timed."""
    iterations = [0]
    functions = SimpleNamespace(
        objective=callbacks.objective,
        gradient=callbacks.gradient,
        constraints=callbacks.constraints,
        jacobian=callbacks.jacobian,
        jacobianstructure=lambda: callbacks.jacobian_pattern,
        intermediate=lambda _mode, iteration, *_progress: iterations.append(iteration),
    )
    if hessian == "approximate":
        options["hessian_approximation"] = "limited-memory"
        functions.hessianstructure = lambda: (np.zeros(0, int),) * 2
    else:
        pattern = callbacks.hessian_pattern
        functions.hessian, functions.hessianstructure = callbacks.hessian, lambda: pattern
    # IPOPT refuses more equalities than unknowns, unless it may drop those that are dependent.
    if callbacks.equalities > np.sum(callbacks.lb < callbacks.ub):
        options = {"dependency_detector": "mumps", "dependency_detection_with_rhs": "no"} | options
    solver = cyipopt.Problem(
        n=callbacks.x0.size,
        m=callbacks.row_lb.size,
        problem_obj=functions,
        lb=callbacks.lb,
        ub=callbacks.ub,
        cl=callbacks.row_lb,
        cu=np.zeros_like(callbacks.row_lb),
    )
    for name, value in {"print_level": 0, "sb": "yes", **options}.items():
        solver.add_option(name, value)
    start, before = time.perf_counter(), callbacks.seconds
    x, info = solver.solve(callbacks.x0)
    seconds, in_callbacks = time.perf_counter() - start, callbacks.seconds - before
    multipliers = callbacks.multipliers(info["mult_g"], info["mult_x_L"], info["mult_x_U"])
    answer = Answer(x, multipliers, info["status"] == SUCCEEDED, iterations[-1])
    return Timed(answer, seconds - in_callbacks, in_callbacks)
