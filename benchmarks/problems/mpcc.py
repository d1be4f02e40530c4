"""MacMPEC and NOSBENCH: programs with complementarity constraints, stored as CasADi functions."""

import json
import lzma
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks.problems.expressions import FORMS
from benchmarks.problems.problem import Problem
from benchmarks.problems.reference import read_reference

OBJECTIVE_FIELDS = {"macmpec": "f_fun", "nosbench": "augmented_objective_fun"}


@dataclass(frozen=True, eq=False)
class MPCC:
    """`min f(x)` with `lb <= x <= ub`, `lbg <= g(x) <= ubg` and `H = clip(H - G, lbH, ubH)`.

    `casadi` holds f, g, G and H by name, as functions of `x`. A `form` is a key of `FORMS`.
    """

    casadi: dict[str, ca.Function]
    x0: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    lbg: np.ndarray
    ubg: np.ndarray
    lbH: np.ndarray
    ubH: np.ndarray
    best_known: float | None

    def functions(self, form="grouped"):
        """f, g, G and H in JAX. f gives a scalar, and the others vectors."""
        f, g, G, H = (FORMS[form](self.casadi[name]) for name in "fgGH")
        return lambda x: f(x)[0], g, G, H

    def model(self, x, _parameters=None):
        """The objective, equalities and inequalities at CasADi's `x`, with pairs as inequalities.

        G is not positive unless H is at its lower limit, and not negative unless at its upper.
        """
        f, g, G, H = (self.casadi[name](x) for name in "fgGH")
        equal = self.lbg == self.ubg
        has_lower, has_upper = np.isfinite(self.lbH), np.isfinite(self.ubH)
        ineq = ca.vertcat(
            _rows(self.lbg - g, np.isfinite(self.lbg) & ~equal),
            _rows(g - self.ubg, np.isfinite(self.ubg) & ~equal),
            _rows(self.lbH - H, has_lower),
            _rows(H - self.ubH, has_upper),
            _rows(G, ~has_lower),
            _rows(-G, ~has_upper),
            _rows((H - self.lbH) * G, has_lower),
            _rows((H - self.ubH) * G, has_upper),
        )
        return f, _rows(g - self.ubg, equal), ineq

    def problem(self, form="grouped") -> Problem:
        """`model` in JAX."""
        x = ca.SX.sym("x", self.x0.size)
        f, eq, ineq = (
            FORMS[form](_function(x, rows)) if rows.numel() else None for rows in self.model(x)
        )
        return Problem(lambda x: f(x)[0], self.x0, eq, ineq, self.lb, self.ub)

    def parts(self, x):
        """The objective, equalities, inequalities, `u` and `v` at CasADi's `x`.

        Each H must have one finite limit.
        """
        f, g, G, H = (self.casadi[name](x) for name in "fgGH")
        equal = self.lbg == self.ubg
        ineq = ca.vertcat(
            _rows(self.lbg - g, np.isfinite(self.lbg) & ~equal),
            _rows(g - self.ubg, np.isfinite(self.ubg) & ~equal),
        )
        has_lower = np.isfinite(self.lbH)
        assert np.all(has_lower != np.isfinite(self.ubH))
        sign, limit = np.where(has_lower, 1.0, -1.0), np.where(has_lower, self.lbH, self.ubH)
        return f, _rows(g - self.ubg, equal), ineq, sign * G, sign * (H - limit)

    def mpcc(self, form="grouped"):
        """`parts` as a `jd.MPCC`."""
        import jaxopt_degen as jd

        x = ca.SX.sym("x", self.x0.size)
        f, eq, ineq, u, v = (
            FORMS[form](_function(x, rows)) if rows.numel() else None for rows in self.parts(x)
        )
        lb, ub = (bound if np.isfinite(bound).any() else None for bound in (self.lb, self.ub))
        return jd.MPCC(
            lambda x: f(x)[0], self.x0, pairs=lambda x: (u(x), v(x)), eq=eq, ineq=ineq, lb=lb, ub=ub
        )

    def violation(self, x):
        """The largest violation of a bound, a row or a pair, by CasADi's functions."""
        x = np.asarray(x, float)
        g, G, H = (self.casadi[name](x).full().ravel() for name in "gGH")
        gaps = [
            x - np.clip(x, self.lb, self.ub),
            g - np.clip(g, self.lbg, self.ubg),
            H - np.clip(H - G, self.lbH, self.ubH),
        ]
        return float(np.max(np.abs(np.concatenate(gaps))))


def load(data, name, collection="macmpec") -> MPCC:
    """The problem `name` of the folder `data/collection`, with any parameters as stored."""
    stored = json.loads(lzma.decompress((Path(data) / collection / f"{name}.json.xz").read_bytes()))
    x = ca.SX.sym("x", np.size(stored["w0"]))
    inputs = [x, ca.DM(np.ravel(stored["p0"]))] if "p0" in stored else [x]
    fields = {"f": OBJECTIVE_FIELDS[collection]} | {key: f"{key}_fun" for key in "gGH"}
    functions = {
        key: _function(x, ca.Function.deserialize(stored[field])(*inputs))
        for key, field in fields.items()
    }
    pairs = functions["H"].nnz_out(0)
    stored = {"lbH": [0] * pairs, "ubH": [np.inf] * pairs} | stored
    vectors = ("w0", "lbw", "ubw", "lbg", "ubg", "lbH", "ubH")
    best = read_reference(data, collection)[name].get("objective")
    return MPCC(
        functions,
        *(np.ravel(stored[key]).astype(float) for key in vectors),
        float(best) if best else None,
    )


def _function(x, value):
    return ca.Function("rows", [x], [ca.densify(ca.vec(ca.SX(value)))])


def _rows(column, chosen):
    return ca.vertcat(ca.SX(0, 1), *(column[int(i)] for i in np.flatnonzero(chosen)))
