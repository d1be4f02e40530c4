"""Quadratic programs whose active rows depend on one another, with their true Jacobians.

Every case has the same shapes. At `p = 0` the solution is 0. The first half of `p` tilts the
objective and the second half translates the rows, so that dependent rows stay dependent.
"""

import numpy as np
import scipy.linalg

from benchmarks.problems.problem import Problem

UNKNOWNS, EQUALITIES, INEQUALITIES = 8, 3, 6

# Each row as a combination of three equalities and two inequalities that are independent: the
# last equality, and the active inequalities after the first two.
CASES = {
    "independent rows": ([0, 0, 1, 0, 0], []),
    "an equality is the sum of two": ([1, 1, 0, 0, 0], []),
    "copied inequalities": ([0, 0, 1, 0, 0], [[0, 0, 0, 1, 0], [0, 0, 0, 0, 3]]),
    "six inequalities of rank two": ([0, 0, 1, 0, 0], [[0, 0, 0, 1, k] for k in (1, 2, 3, 4)]),
    "an equality as two inequalities": ([0, 0, 1, 0, 0], [[0, 0, 0, -1, 0]]),
    "an inequality repeats an equality": ([0, 0, 1, 0, 0], [[1, 0, 0, 0, 0]]),
    "equalities at an angle of 1e-5": ([1, 0, 1e-5, 0, 0], []),
}


def draw_dependent(case, seed=0):
    """The arguments of `jd.QP` at `p = 0`, and the Jacobian of its solution in `p`."""
    rng = np.random.default_rng(seed)
    last, further = CASES[case]
    basis = rng.standard_normal((5, UNKNOWNS))
    A = np.vstack([basis[:2], last @ basis])
    active = np.vstack([basis[3:], np.reshape(further, (-1, 5)) @ basis])
    spare = rng.standard_normal((INEQUALITIES - len(active), UNKNOWNS))
    root = rng.standard_normal((UNKNOWNS, UNKNOWNS))
    P = root @ root.T / UNKNOWNS + np.eye(UNKNOWNS)
    data = {
        "P": P,
        "q": -rng.uniform(0.5, 2, 5) @ np.vstack([A, basis[3:]]),
        "G": np.vstack([active, spare]),
        "h": np.append(np.zeros(len(active)), np.ones(len(spare))),
        "A": A,
        "b": np.zeros(EQUALITIES),
    }
    free = scipy.linalg.null_space(np.vstack([A, active]), 1e-10)
    give = free @ np.linalg.solve(free.T @ P @ free, free.T)
    return data, np.hstack([-give, np.eye(UNKNOWNS) - give @ P])


def moved_arrays(data, p):
    """The arguments of `jd.QP` at `p`."""
    tilt, shift = p[:UNKNOWNS], p[UNKNOWNS:]
    limits = {"h": data["h"] + data["G"] @ shift, "b": data["b"] + data["A"] @ shift}
    return data | limits | {"q": data["q"] + tilt}


def moved_program(data, p):
    """The same as a nonlinear program."""
    return Problem(
        objective=lambda x, d: x @ d["P"] @ x / 2 + d["q"] @ x,
        x0=np.ones(UNKNOWNS),
        eq=lambda x, d: d["A"] @ x - d["b"],
        ineq=lambda x, d: d["G"] @ x - d["h"],
        args=(moved_arrays(data, p),),
    )
