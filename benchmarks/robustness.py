"""Ill-formed, ill-scaled, infeasible, unbounded and non-finite problems, judged independently.

There are `--count` problems in each precision. It fails if a sweep hangs or crashes, if a success
is false, or if a convex problem is called infeasible or unbounded against what was planted in it.
The judge's error has absolute parts, so a problem whose fault only changes its units is judged in
the units that it was planted in. One with extreme entries has no such units, and may have each
residual over the size of its terms.
"""

import collections
import dataclasses
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import jaxopt_degen as jd
from benchmarks.harness.isolation import Failure, run_isolated
from benchmarks.harness.journal import FOUND_FAULTS
from benchmarks.harness.options import add_sweep_options, make_parser, positive_int
from benchmarks.harness.table import print_table
from benchmarks.judge import nlp_error
from benchmarks.problems.hostile import FAULTS, FIELDS, Form, hostile_with_scales, in_planted_units
from benchmarks.problems.problem import Problem

CASES = [
    (dataclasses.replace(form, dtype=dtype), solver)
    for dtype in ("float64", "float32")
    for form, solver in [
        (Form("LP"), "LCPPathFollowing"),
        (Form("QP"), "DualActiveSet"),
        (Form("QP"), "LCPPathFollowing"),
        (Form("QP"), "InteriorPoint"),
        (Form("LCP"), "LCPPathFollowing"),
        (Form("NLP"), "InteriorPoint"),
        (Form("NLP"), "StabilizedSQP"),
        (Form("NLP"), "VIPathFollowing"),
        (Form("NLP", extra="pairs"), "InteriorPoint"),
        (Form("NLP", extra="kinks"), "InteriorPoint"),
        (Form("VI"), "VIPathFollowing"),
        (Form("QP", sparse=True), "LCPPathFollowing"),
        (Form("NLP", sparse=True), "InteriorPoint"),
        (Form("VI", sparse=True), "VIPathFollowing"),
    ]
]

# What a success promises: a hundred times the default tolerance.
PROMISE = {"float64": 1e-6, "float32": 1e-3}

# Bounds and limits this large count as infinite.
INFINITY = 1e20

# Arguments that cannot be made sense of, and must be refused with an error that names them.
MANGLERS = (lambda a: a * 1j, lambda a: "text", lambda a: np.ones((len(a) + 1, len(a) + 2)))

SOLVABLE = [fault for fault, (_, truth) in FAULTS.items() if truth == "solvable"]

WRONG = ("false success", "false verdict", "not refused")

# The tally's key for the successes that exceed the promise in the units that a fault gave them.
AS_GIVEN = ("units as given", "exceeded")


@dataclasses.dataclass(frozen=True)
class Entries:
    """A sparse matrix as a model writes one by hand: values, and their rows and columns."""

    entries: tuple
    shape: tuple

    def __matmul__(self, x):
        values, places = self.entries
        return jax.ops.segment_sum(values * x[places[:, 1]], places[:, 0], self.shape[0])


def objective(x, data):
    logarithms = jnp.log(jnp.where(data["d"] == 0, 1, x))
    terms = x * (data["M"] @ x) / 2 + data["q"] * x + _times(data["c"], x**4) / 4
    return jnp.sum(terms - data["d"] * logarithms)


def operator(x, data):
    inside = jnp.where(data["d"] == 0, 1, jnp.where(x < 0, jnp.nan, x))
    return data["M"] @ x + data["q"] + _times(data["c"], x**3) - data["d"] / inside


def eq(x, data):
    return data["A"] @ x + data["V"] @ x**2 / 2 - data["b"]


def ineq(x, data):
    return data["G"] @ x + data["W"] @ x**2 / 2 - data["h"]


def _times(weights, powers):
    return jnp.where(weights == 0, 0, weights * powers)


def make_problem(form, data):
    if form.sparse:
        data = dict(data)
        for name, mask in form.patterns().items():
            entries = data[name][mask], np.argwhere(mask)
            data[name] = (BCOO if form.is_affine else Entries)(entries, shape=mask.shape)
    if form.is_affine:
        return getattr(jd, form.kind)(*(data[name] for name in FIELDS[form.kind]))
    function = objective if form.minimizes else operator
    function, equal, less = (functools.partial(f, data=data) for f in (function, eq, ineq))
    if form.extra:
        return _with_extra(form, data, function, equal, less)
    rows = {"eq": equal, "ineq": less, "lb": data["lb"], "ub": data["ub"]}
    sparsity = "sparse" if form.sparse else "dense"
    return getattr(jd, form.kind)(function, data["x0"], sparsity=sparsity, **rows)


def _with_extra(form, data, function, equal, less):
    """The NLP with more unknowns `w`, which leave its solution and its multipliers as they are.

    With pairs, each inequality's slack is paired with a `w` that has a cost. With kinks, the
    objective gains `|w - x|`.
    """
    w = jnp.ones_like(data["h"]) if form.extra == "pairs" else jnp.ones_like(data["q"])
    rest = {"eq": lambda z: equal(z[0]), "lb": (data["lb"], -np.inf), "ub": (data["ub"], np.inf)}
    if form.extra == "pairs":
        return jd.MPCC(
            lambda z: function(z[0]) + data["pairs"] @ z[1],
            (data["x0"], w),
            pairs=lambda z: (-less(z[0]), z[1]),
            **rest,
        )
    return jd.NLP(
        lambda z: function(z[0]) + data["kinks"] @ jnp.abs(z[1] - z[0]),
        (data["x0"], w),
        ineq=lambda z: less(z[0]),
        nonsmooth=True,
        **rest,
    )


def _without_extra(form, solutions, scales):
    """The solutions of the NLP itself, and the error in `w`."""
    if not form.extra:
        return solutions, 0.0
    (x, w), y = solutions.x, solutions.multipliers
    ineq, exact = (y.pairs[0], 0 * w) if form.extra == "pairs" else (y.ineq, x)
    multipliers = jd.Multipliers(y.eq, ineq, y.lower[0], y.upper[0])
    units = np.ones_like(w, float)
    if form.extra == "kinks":
        units = np.array([np.ones(w.shape[1]) / (s or {}).get("unknowns", 1) for s in scales])
    with np.errstate(invalid="ignore", over="ignore"):
        off = np.max(np.abs(w - exact) / np.maximum(units, np.abs(exact)), axis=1)
    return dataclasses.replace(solutions, x=x, multipliers=multipliers), off


def _for_judging(form, data, x, multipliers):
    """In float64 and with dense matrices, whatever the solver had."""
    data, x, multipliers = jax.tree.map(jnp.float64, (data, x, multipliers))
    for name in ("lb", "ub", "h") if form.is_affine else ("lb", "ub"):
        data[name] = jnp.where(jnp.abs(data[name]) >= INFINITY, jnp.inf * data[name], data[name])
    return data, x, multipliers


def error(form, data, x, multipliers):
    """The judge's error."""
    data, x, multipliers = _for_judging(form, data, x, multipliers)

    def tangent(z, data):
        """A VI is solved where this function, which is 0 at `x`, is least."""
        return operator(x, data) @ (z - x)

    function = objective if form.minimizes else tangent
    return nlp_error(
        Problem(function, x, eq, ineq, data["lb"], data["ub"], (data,)), x, multipliers
    )


def termwise_error(form, data, x, multipliers):
    """The largest residual over the sum of the magnitudes of its terms, or over 1 if more."""
    data, x, y = _for_judging(form, data, x, multipliers)
    terms, size = jax.tree.map(jnp.abs, data), jnp.abs(x)

    def rows_and_sizes(function, limit):
        return function(x, data), jnp.maximum(function(size, terms) + 2 * terms[limit], 1)

    def force(data, x, y):
        pull_back = jax.vjp(lambda x: (eq(x, data), ineq(x, data)), x)[1]
        return operator(x, data) + pull_back((y.eq, y.ineq))[0] + y.upper

    forces = force(terms | {"d": -terms["d"]}, size, jax.tree.map(jnp.abs, y)) + jnp.abs(y.lower)
    forces = jnp.maximum(forces, 1)
    (equal, equal_sizes), (less, less_sizes) = rows_and_sizes(eq, "b"), rows_and_sizes(ineq, "h")
    shares = jnp.max(jnp.abs(jax.jacfwd(ineq)(x, data)) / forces[None], axis=1)
    parts = [
        (force(data, x, y) - y.lower) / forces,
        equal / equal_sizes,
        jnp.minimum(jnp.where(less == -jnp.inf, 1, -less / less_sizes), y.ineq * shares),
        jnp.minimum((x - data["lb"]) / jnp.maximum(size, 1), y.lower / forces),
        jnp.minimum((data["ub"] - x) / jnp.maximum(size, 1), y.upper / forces),
    ]
    return jnp.max(jnp.abs(jnp.concatenate(parts)))


def refusals(form, solver, data):
    """Whether each mangled argument is refused in words that name it."""
    names = FIELDS[form.kind] if form.is_affine else ("x0", "lb", "ub")
    spelling = {"LP": {"q": "c"}, "QP": {"M": "P"}}.get(form.kind, {})
    for name in names if not form.sparse else ("lb", "ub"):
        # A start may have any shape, and a string beside its arrays is a setting.
        for mangle in MANGLERS[: 1 if form.extra else 2] if name == "x0" else MANGLERS:
            try:
                with np.errstate(invalid="ignore"):
                    jd.solve(make_problem(form, data | {name: mangle(data[name])}), solver)
            except (TypeError, ValueError) as refusal:
                yield name, spelling.get(name, name) in str(refusal)
            else:
                yield name, False


def stack(trees):
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def run(case, count, seed):
    """A count of each fault with each status, and a line for each wrong answer."""
    form, solver = case[0], getattr(jd, case[1])()
    drawn = (hostile_with_scales(form, seed, index) for index in range(count))
    faults, problems, scales = zip(*drawn, strict=True)
    batch = stack(problems)
    with jax.enable_x64(form.dtype == "float64"):
        solutions = jax.device_get(jd.sweep(functools.partial(make_problem, form), batch, solver))
        refused = list(refusals(form, solver, problems[0]))
    solutions, off = _without_extra(form, solutions, scales)
    judge = jax.jit(jax.vmap(functools.partial(error, form)))

    def planted(index):
        x, multipliers = jax.tree.map(lambda a: a[index], (solutions.x, solutions.multipliers))
        with np.errstate(invalid="ignore", over="ignore"):
            return in_planted_units(problems[index], x, multipliers, **scales[index] or {})

    errors = np.asarray(judge(*stack(map(planted, range(count)))))
    given = jax.tree.map(np.float64, (batch, solutions.x, solutions.multipliers))
    exceeded = solutions.success & ~(np.asarray(judge(*given)) <= PROMISE[form.dtype])
    termwise = jax.jit(jax.vmap(functools.partial(termwise_error, form)))(*given)
    errors = np.where(np.equal(faults, "extreme entries"), np.fmin(errors, termwise), errors)
    errors = np.maximum(errors, off)

    wrong = [("not refused", f"a mangled {name}") for name, named in refused if not named]
    tally = collections.Counter({("mangled", "refused"): len(refused) - len(wrong)})
    for index, fault in enumerate(faults):
        status, truth = jd.Status(solutions.status[index]).name, FAULTS[fault][1]
        tally[fault, status] += 1
        tally[AS_GIVEN] += bool(scales[index] and exceeded[index])
        where = f"problem {index} ({fault}) is {status} with error {errors[index]:.1e}"
        if solutions.success[index] and not errors[index] <= PROMISE[form.dtype]:
            wrong.append(("false success", where))
        # For a VI or an LCP, INFEASIBLE says that there is no solution.
        feasible = truth == "feasible" and form.minimizes and status == "INFEASIBLE"
        if feasible or (truth == "solvable" and status in ("INFEASIBLE", "UNBOUNDED")):
            wrong.append(("false verdict", where))
    return tally, wrong


def label(case):
    form, solver = case
    extra = form.extra and f" with {form.extra}"
    return f"{'sparse ' * form.sparse}{form.kind}{extra}, {form.dtype}, {solver}"


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--only", default="", help="run the sweeps whose label holds this text")
    parser.add_argument("--jobs", type=positive_int, default=1, help="processes at a time")
    parser.add_argument("--time-limit", type=positive_int, default=600, help="seconds a sweep")
    add_sweep_options(parser, count=10_000, repeats=None)
    options = parser.parse_args()
    cases = [case for case in CASES if options.only in label(case)]
    if not cases:
        parser.error(f"--only: the labels are {'; '.join(map(label, CASES))}")
    each, total, rows, broken = -(-2 * options.count // len(CASES)), collections.Counter(), [], []

    def record(case, result):
        if isinstance(result, Failure):
            broken.append(case)
            print(f"{label(case)}: {result.kind} {result.detail}", flush=True)
            return
        tally, wrong = result
        total.update(tally)
        for kind, where in wrong:
            print(f"{label(case)}: {kind}: {where}", flush=True)
        solvable = {key: n for key, n in tally.items() if key[0] in SOLVABLE}
        solved = sum(n for (_, status), n in solvable.items() if status == "SOLVED")
        counts = [sum(kind == name for kind, _ in wrong) for name in WRONG]
        rows.append([label(case), each, f"{solved} of {sum(solvable.values())}", *counts])

    task = functools.partial(run, count=each, seed=options.seed)
    run_isolated(task, cases, record, time_limit=options.time_limit, jobs=options.jobs)
    print_table(["Sweep", "Problems", "Solvable ones solved", *map(str.capitalize, WRONG)], rows)
    statuses = [status.name for status in jd.Status]
    print_table(["Fault", *statuses], [[f, *(total[f, s] for s in statuses)] for f in FAULTS])
    mistakes = sum(sum(row[3:]) for row in rows)
    print(f"- {total['mangled', 'refused']} mangled arguments were refused by name.")
    print(
        f"- For information, {total[AS_GIVEN]} successes on rescaled problems exceed the threshold "
        "in the units as given."
    )
    print(f"- {each * len(rows):,} problems: {mistakes} wrong answers, {len(broken)} sweeps lost.")
    sys.exit(FOUND_FAULTS if mistakes or broken else 0)


if __name__ == "__main__":
    main()
