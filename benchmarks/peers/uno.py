"""Uno through CasADi, with exact derivatives from JAX.

CasADi looks in a solver's cache before it derives a function. So the cache is given each function
that Uno calls, under CasADi's name for it, and CasADi derives nothing.
"""

import time

import casadi as ca
import numpy as np
import scipy.sparse as sp

from benchmarks.peers.answer import Answer, Timed


def settings(preset, tol, **options):
    """Uno's options for one of its presets, silent and at a tolerance."""
    tolerances = {"primal_tolerance": tol, "dual_tolerance": tol}
    return {"preset": preset, "logger": "SILENT"} | tolerances | options


def run(callbacks, preset, tol, **options) -> Timed:
    """Uno's answer for `Callbacks`, under its own `options`."""
    visited = [callbacks.x0]
    functions = _functions(callbacks, visited)
    x, p = ca.MX.sym("x", callbacks.x0.size), ca.MX(0, 1)
    solver = ca.nlpsol(
        "solver",
        "uno",
        {"x": x, "f": functions["nlp_f"](x, p), "g": functions["nlp_g"](x, p)},
        {"print_time": False, "error_on_fail": False, "show_eval_warnings": False}
        | {"calc_lam_p": False, "cache": functions}
        | {"uno": settings(preset, tol, **options)},
    )
    inputs = {"x0": callbacks.x0, "lbx": callbacks.lb, "ubx": callbacks.ub, "lbg": callbacks.row_lb}
    inputs = {name: ca.DM(value) for name, value in inputs.items()}
    start, before = time.perf_counter(), callbacks.seconds
    try:
        result = solver(**inputs, ubg=0.0)
    except RuntimeError:
        # When Uno gives up with an error, CasADi returns nothing. Its last iterate is still known.
        seconds, in_callbacks = time.perf_counter() - start, callbacks.seconds - before
        zeros = map(np.zeros_like, (callbacks.row_lb, callbacks.lb, callbacks.ub))
        answer = Answer(visited[-1], callbacks.multipliers(*zeros), False, len(visited) - 1)
        return Timed(answer, seconds - in_callbacks, in_callbacks)
    seconds, stats = time.perf_counter() - start, solver.stats()
    in_callbacks = sum(t for key, t in stats.items() if key.startswith("t_wall_") and "nlp" in key)
    x, rows, bounds = (result[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
    multipliers = callbacks.multipliers(rows, np.maximum(-bounds, 0), np.maximum(bounds, 0))
    answer = Answer(x, multipliers, stats["success"], stats["iter_count"])
    return Timed(answer, seconds - in_callbacks, in_callbacks)


def _functions(callbacks, visited):
    """The functions by name. Each point at which Uno takes a gradient is added to `visited`."""
    n, m = callbacks.x0.size, callbacks.row_lb.size
    vector, rows, scalar, empty = (ca.Sparsity.dense(size) for size in (n, m, 1, 0))
    point = {"x": vector, "p": empty}
    weighted = point | {"lam_f": scalar, "lam_g": rows}
    jacobian, jacobian_order = _by_column((m, n), *callbacks.jacobian_pattern)
    i, j = callbacks.hessian_pattern
    upper, hessian_order = _by_column((n, n), j, i)

    def gradient(x, _p):
        visited.append(x)
        return callbacks.gradient(x)

    def hessian(x, _p, weight, y):
        return callbacks.hessian(x, y, weight[0])

    def lagrangian_gradient(x, _p, weight, y):
        matrix = sp.coo_array((callbacks.jacobian(x), callbacks.jacobian_pattern), shape=(m, n))
        return weight * callbacks.gradient(x) + y @ matrix

    def hessian_product(x, p, weight, y, _gradient, v, *_fixed):
        entries = hessian(x, p, weight, y)
        return np.bincount(i, entries * v[j], n) + np.bincount(j, entries * v[i] * (i != j), n)

    seeds = {f"fwd_{name}": shape for name, shape in weighted.items()}
    product = _Function(
        "fwd1_nlp_grad_l",
        hessian_product,
        weighted | {"out_grad_gamma_x": ca.Sparsity(n, 1)} | seeds,
        ("fwd_grad_gamma_x", vector),
    )
    table = {
        "nlp_f": (lambda x, _: callbacks.objective(x), point, ("f", scalar)),
        "nlp_g": (lambda x, _: callbacks.constraints(x), point, ("g", rows)),
        "nlp_grad_f": (gradient, point, ("grad_f_x", vector)),
        "nlp_jac_g": (
            lambda x, _: callbacks.jacobian(x)[jacobian_order],
            point,
            ("jac_g_x", jacobian),
        ),
        "nlp_hess_l": (
            lambda *at: hessian(*at)[hessian_order],
            weighted,
            ("triu_hess_gamma_x_x", upper),
        ),
        "nlp_grad_l": (lagrangian_gradient, weighted, ("grad_gamma_x", vector), product),
    }
    functions = {name: _Function(name, *parts) for name, parts in table.items()}
    # Uno never calls this one, but CasADi 3.8 corrupts its memory if told to do without it.
    at = [ca.MX.sym(name, shape) for name, shape in weighted.items()]
    outputs = [functions[name](*at[:2]) for name in ("nlp_f", "nlp_g")]
    outputs += [functions["nlp_grad_l"](*at), ca.MX(0, 1)]
    names = ["f", "g", "grad_gamma_x", "grad_gamma_p"]
    return functions | {"nlp_grad": ca.Function("nlp_grad", at, outputs, list(weighted), names)}


def _by_column(shape, rows, columns):
    """CasADi's pattern, and the order in which it stores the entries."""
    return ca.Sparsity.triplet(*shape, rows.tolist(), columns.tolist()), np.lexsort([rows, columns])


class _Function(ca.Callback):
    """A function from the entries of its named inputs to those of one named output."""

    def __init__(self, name, function, inputs, output, forward=None):
        super().__init__()
        self._function, self._forward = function, forward
        self._inputs, self._output = list(inputs.items()), output
        self._sizes = [shape.nnz() for shape in inputs.values()]
        self.construct(name, {})

    def get_n_in(self):
        return len(self._inputs)

    def get_name_in(self, index):
        return self._inputs[index][0]

    def get_sparsity_in(self, index):
        return self._inputs[index][1]

    def get_name_out(self, _index):
        return self._output[0]

    def get_sparsity_out(self, _index):
        return self._output[1]

    def has_forward(self, directions):
        return self._forward is not None and directions == 1

    def get_forward(self, *_signature):
        return self._forward

    def has_eval_buffer(self):
        return True

    def eval_buffer(self, arguments, results):
        arrays = [
            np.frombuffer(buffer).copy() if buffer else np.zeros(size)
            for buffer, size in zip(arguments, self._sizes, strict=True)
        ]
        if results[0]:
            np.frombuffer(results[0])[:] = self._function(*arrays)
        return 0
