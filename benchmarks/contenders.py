"""Every way of solving a sweep, ours and the peers', behind one signature.

A contender takes `(sweep_name, params, solver_name)` and does all its set-up. It returns the call
to time, and a function that turns the call's result into an answer for the judge. Each imports its
own solver, so that one can run without the others installed.
"""

import functools

from benchmarks.harness.options import TOL, make_solver


def our_sweep(sweep_name, params, solver_name):
    import jax

    import jaxopt_degen as jd

    make_problem, solver = _sweep(sweep_name).make_problem, make_solver(solver_name)
    params = jax.device_put(params)
    return lambda: jd.sweep(make_problem, params, solver, tol=TOL), _unchanged


def our_vmap(sweep_name, params, solver_name):
    import jax

    import jaxopt_degen as jd

    make_problem, solver = _sweep(sweep_name).make_problem, make_solver(solver_name)
    solve_all = jax.jit(jax.vmap(lambda p: jd.solve(make_problem(p), solver, tol=TOL)))
    return functools.partial(solve_all, jax.device_put(params)), _unchanged


def our_solve(family, params, solver_name):
    """One problem of a `Sweep`, under `jit`."""
    import jax

    import jaxopt_degen as jd

    solver = make_solver(solver_name)
    solve = jax.jit(lambda p: jd.solve(family.make_problem(p), solver, tol=TOL))
    return functools.partial(solve, jax.device_put(params)), _unchanged


def slsqp_map(sweep_name, params, _solver_name):
    import jax

    from benchmarks.peers import slsqp

    problem = _sweep(sweep_name).problem
    solve = slsqp.make_solve(problem(params[0]), TOL)
    # One at a time is its best: under vmap, each of its nested loops waits for the slowest lane.
    solve_all = jax.jit(lambda params: jax.lax.map(lambda p: solve(problem(p).args), params))
    return functools.partial(solve_all, jax.device_put(params)), _unchanged


def casadi_map(plugin, sweep_name, params, _solver_name):
    from benchmarks.peers.casadi_map import prepare

    return prepare(plugin, sweep_name, params, TOL)


OURS = {"sweep": our_sweep, "vmap": our_vmap}
PEERS = {
    "ipopt": functools.partial(casadi_map, "ipopt"),
    "sqpmethod": functools.partial(casadi_map, "sqpmethod"),
    "slsqp-jax": slsqp_map,
}


def _sweep(name):
    from benchmarks.problems.sweeps import SWEEPS

    return SWEEPS[name]


def _unchanged(result):
    return result
