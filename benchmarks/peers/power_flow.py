"""Optimal power flow in CasADi, with the rows of `benchmarks.problems.power_flow`."""

import functools

import casadi as ca
import numpy as np
import scipy.sparse as sp

from benchmarks.peers.casadi_map import prepare_model

# The seconds for one solve. On some large grids IPOPT would take many minutes.
TIME_LIMIT = 15.0


def prepare(grid, loads, tol):
    """A call that has IPOPT solve `grid` for each row of `loads`, and a reader of its result."""
    own = functools.partial(model, grid)
    return prepare_model("ipopt", own, grid.problem(), loads, tol, max_wall_time=TIME_LIMIT)


def model(grid, x, loads):
    """The objective, equalities and inequalities."""
    angle, voltage, active, reactive = ca.vertsplit(x, grid.offsets)
    across = angle[grid.near] - angle[grid.far]
    square, product = voltage[grid.near] ** 2, voltage[grid.near] * voltage[grid.far]
    cos, sin = product * ca.cos(across), product * ca.sin(across)
    p = square * grid.own.real + cos * grid.mutual.real + sin * grid.mutual.imag
    q = -square * grid.own.imag + sin * grid.mutual.real - cos * grid.mutual.imag

    buses = grid.shunt.size
    arcs, generators = (_incidence(sites, buses) for sites in (grid.near, grid.generator_bus))
    eq = ca.vertcat(
        angle[grid.reference],
        loads[:buses] + voltage**2 * grid.shunt.real + arcs @ p - generators @ active,
        loads[buses:] - voltage**2 * grid.shunt.imag + arcs @ q - generators @ reactive,
    )
    least, most = grid.angle_limits
    overload = (p**2 + q**2 - grid.rating**2)[np.flatnonzero(grid.rating)]
    ineq = ca.vertcat(overload, -across[: least.size] + least, across[: least.size] - most)
    return ca.sum1(active**2 * grid.cost[0] + active * grid.cost[1] + grid.cost[2]), eq, ineq


def _incidence(sites, buses):
    """The matrix that sums, for each bus, the entries that are at it."""
    entries = np.ones(sites.size), (sites, np.arange(sites.size))
    return ca.DM(sp.csc_matrix(entries, shape=(buses, sites.size)))
