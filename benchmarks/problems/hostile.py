"""Seeded data for problems of all five types, each built around a solution and then spoilt.

The operator is `Mx + q + c x^3 - d / x`, the inequalities are `Gx + W x^2 / 2 <= h` and the
equalities `Ax + V x^2 / 2 = b`. Entries have a few bits and scales are powers of two, so the
planted solution is exact in float32 too, however degenerate its rows.
"""

from dataclasses import dataclass, replace

import numpy as np

_ROWS = ("G", "h", "A", "b")
_FUNCTIONS = ("M", "q", "c", "d", "W", "V", *_ROWS, "lb", "ub", "x0")

# The data that each type of problem reads. The rest are zeros.
FIELDS = {
    "LP": ("q", *_ROWS, "lb", "ub"),
    "QP": ("M", "q", *_ROWS, "lb", "ub"),
    "LCP": ("M", "q", "lb", "ub"),
    "NLP": _FUNCTIONS,
    "VI": _FUNCTIONS,
}

# Scales reach this power of two either way: a million in float64, and a thousand in float32.
_EXPONENT = {"float64": 20, "float32": 10}


@dataclass(frozen=True)
class Form:
    """What the problems of one sweep share."""

    kind: str
    dtype: str = "float64"
    sparse: bool = False
    extra: str = ""  # An NLP may be typed with "pairs" or with "kinks".

    @property
    def minimizes(self):
        return self.kind in ("LP", "QP", "NLP")

    @property
    def is_affine(self):
        return self.kind in ("LP", "QP", "LCP")

    def patterns(self):
        """Where each matrix may have entries. Rows `2k` and `2k + 1` have the same."""
        n, m, p = (40, 32, 12) if self.sparse else (6, 8, 4)
        m, p = (0, 0) if self.kind == "LCP" else (m, p)

        def band(centres):
            return np.abs(np.arange(n) - centres[:, None]) <= (1 if self.sparse else n)

        G, A = (band(np.arange(rows) // 2 * 2 * n // max(rows, 1)) for rows in (m, p))
        return {"M": band(np.arange(n)), "G": G, "W": G, "A": A, "V": A}


def planted(form, rng):
    """A convex or monotone problem with a solution, and with dependent and weakly active rows."""
    pattern, used = form.patterns(), FIELDS[form.kind]
    n = len(pattern["M"])

    def draw(shape, low=-8, density=1.0):
        return rng.integers(low, 9, shape) / 4 * (rng.random(shape) < density)

    x = draw(n)
    root = draw((n, n)) * np.tril(pattern["M"]) * (rng.random(n) < rng.choice([0.4, 1.0]))
    skew = draw((n, n)) * pattern["M"] * (not form.minimizes)
    data = {name: np.zeros(mask.shape) for name, mask in pattern.items()}
    data["M"] = (root @ root.T + skew - skew.T) * ("M" in used)
    data["c"] = draw(n, 0, rng.choice([0, 0.5])) * ("c" in used)
    data["d"] = np.zeros(n)
    data["G"], data["A"] = (draw(pattern[name].shape) * pattern[name] for name in "GA")
    curved = rng.random((len(data["G"]), 1)) < 0.4
    data["W"] = draw(pattern["W"].shape, 0) * pattern["W"] * curved * ("W" in used)
    for name in "GA":
        for row in range(1, len(data[name]), 2):
            if rng.random() < 0.5:
                data[name][row] = rng.choice([1, 2, -1, 0]) * data[name][row - 1]
    slack = draw(len(data["G"]), 1, 0.5)
    data["h"] = data["G"] @ x + data["W"] @ x**2 / 2 + slack
    data["b"] = data["A"] @ x
    below, above = (np.where(rng.random(n) < 0.4, np.inf, draw(n, 1, 0.6)) for _ in range(2))
    data["lb"], data["ub"] = x - below, x + above

    force = (draw(len(slack), 0) * (slack == 0)) @ (data["G"] + data["W"] * x)
    force += (
        draw(len(data["b"])) @ data["A"] + draw(n, 0) * (above == 0) - draw(n, 0) * (below == 0)
    )
    data["q"] = -(data["M"] @ x + data["c"] * x**3 + force)
    data["x0"] = x + rng.normal(size=n)
    if form.extra:  # The weights of the kinks, and the cost of the pairs.
        data["kinks"], data["pairs"] = np.ones(n), np.ones(len(slack))
    return data, x


def _scales(form, rng, shape, base=2.0):
    return base ** rng.integers(-_EXPONENT[form.dtype], _EXPONENT[form.dtype] + 1, shape)


def _untouched(form, rng, data, x):
    pass


def rescale(data, ineq=1.0, eq=1.0, unknowns=1.0, operator=1.0):
    """Multiply the rows and the operator by these scales and divide the unknowns, in place."""
    for (linear, curved, limit), scales in (("GWh", ineq), ("AVb", eq)):
        data[linear] *= np.reshape(scales, (-1, 1))
        data[curved] *= np.reshape(scales, (-1, 1))
        data[limit] *= scales
    powers = {"q": 1, "G": 1, "A": 1, "W": 2, "V": 2, "c": 4, "lb": -1, "ub": -1, "x0": -1}
    for name, power in powers.items():
        data[name] *= unknowns**power
    data["M"] *= np.outer(unknowns, unknowns)
    for name in "Mqcd":
        data[name] *= operator
    if "kinks" in data:
        data["kinks"] *= operator * unknowns
        data["pairs"] *= operator


def _scale_rows(form, rng, data, x, base=2.0):
    ineq, eq = (_scales(form, rng, len(data[limit]), base) for limit in "hb")
    rescale(data, ineq=ineq, eq=eq)
    return {"ineq": ineq, "eq": eq}


def _scale_unknowns(form, rng, data, x, base=2.0):
    scales = {"unknowns": _scales(form, rng, len(x), base)}
    rescale(data, **scales)
    return scales


def _scale_operator(form, rng, data, x, base=2.0):
    scales = {"operator": _scales(form, rng, (), base)}
    rescale(data, **scales)
    return scales


def _scale_all(form, rng, data, x):
    scales = {}
    for scale in (_scale_rows, _scale_unknowns, _scale_operator):
        scales |= scale(form, rng, data, x)
    return scales


def _round(form, rng, data, x):
    """Scales that are not powers of two, so that dependent rows agree only to roundoff."""
    scales = {}
    for scale in (_scale_rows, _scale_unknowns, _scale_operator):
        scales |= scale(form, rng, data, x, base=rng.uniform(1, 2))
    return scales


def _start_badly(form, rng, data, x):
    """Far away, or where a logarithm may not be defined."""
    if "d" in FIELDS[form.kind] and rng.random() < 0.5:
        data["d"] = np.isin(x, [0.25, 0.5, 1, 2]) * 1.0
        data["q"] += data["d"] / np.where(x == 0, 1, x)
    else:
        data["x0"] *= _scales(form, rng, len(x))


def _open_a_ray(form, rng, data, x):
    """Nothing holds one unknown back, and the operator pushes it up."""
    j = rng.integers(len(x))
    data["h"] -= data["G"][:, j] * x[j] + data["W"][:, j] * x[j] ** 2 / 2
    data["b"] -= data["A"][:, j] * x[j]
    for name in "MGWA":
        data[name][:, j] = 0
    data["M"][j], data["c"][j], data["ub"][j] = 0, 0, np.inf
    data["q"][j] = -(2.0 ** rng.integers(-6, 4))
    rng.choice([_untouched, _scale_rows, _scale_operator])(form, rng, data, x)


def _contradict(form, rng, data, x):
    if form.kind == "LCP":
        return _open_a_ray(form, rng, data, x)
    linear, curved, limit = rng.choice(["GWh", "AVb"])
    row = 2 * rng.integers(len(data[limit]) // 2)
    data[linear][row + 1], data[curved][row + 1] = -data[linear][row], 0
    data[limit][row + 1] = -data[limit][row] - 2.0 ** rng.integers(-8, 4)
    rng.choice([_untouched, _scale_rows, _scale_unknowns])(form, rng, data, x)


def _overwrite(form, rng, data, values):
    for name in rng.choice(FIELDS[form.kind], rng.integers(1, 3)):
        places = np.flatnonzero(form.patterns().get(name, np.ones(data[name].shape)))
        data[name].flat[rng.choice(places)] = rng.choice(values)


def _put_nonfinite(form, rng, data, x):
    _overwrite(form, rng, data, [np.nan, np.inf, -np.inf])


def _put_extreme(form, rng, data, x):
    limits = np.finfo(form.dtype)
    sizes = np.array([limits.max, limits.max**0.5, 1e15, limits.tiny, limits.smallest_subnormal])
    _overwrite(form, rng, data, [*sizes, *-sizes])


def _break_definition(form, rng, data, x):
    j, pattern, used = rng.integers(len(x)), form.patterns(), FIELDS[form.kind]
    noise = {name: rng.normal(size=mask.shape) * mask for name, mask in pattern.items()}
    changes = [
        {"lb": np.where(np.arange(len(x)) == j, np.inf, data["lb"])},
        {"lb": x + (np.arange(len(x)) == j) * 2.0 ** rng.integers(-12, 2), "ub": x},
        {"M": np.triu(data["M"])},
        {"M": -data["M"], "c": -data["c"]},
        {"M": noise["M"] + noise["M"].T},
        {"W": noise["W"], "V": noise["V"]},
        {name: 0 * data[name] for name in "MGWA"},
    ]
    changes = [{name: change[name] for name in change if name in used} for change in changes]
    data.update(rng.choice([change for change in changes if change]))


# How each fault is made, and what is true afterwards: whether the problem is convex with a
# solution, convex and feasible, or neither for certain. A fault that only changes units returns
# the arguments that it gave to `rescale`.
FAULTS = {
    "degenerate": (_untouched, "solvable"),
    "rows scaled": (_scale_rows, "solvable"),
    "unknowns scaled": (_scale_unknowns, "solvable"),
    "objective scaled": (_scale_operator, "solvable"),
    "all scaled": (_scale_all, "solvable"),
    "bad start": (_start_badly, "solvable"),
    "scaled and rounded": (_round, None),
    "unbounded": (_open_a_ray, "feasible"),
    "infeasible": (_contradict, None),
    "not finite": (_put_nonfinite, None),
    "extreme entries": (_put_extreme, None),
    "ill-formed": (_break_definition, None),
}


def hostile(form, seed, index):
    """The name of a fault, and the data of a problem that has it."""
    return hostile_with_scales(form, seed, index)[:2]


def hostile_with_scales(form, seed, index):
    """As `hostile`, and the scales if the fault only changes units, or else None."""
    rng, fault = np.random.default_rng([seed, index]), list(FAULTS)[index % len(FAULTS)]
    data, x = planted(form, rng)
    scales = FAULTS[fault][0](form, rng, data, x)
    return fault, {name: array.astype(form.dtype) for name, array in data.items()}, scales


def in_planted_units(data, x, multipliers, ineq=1.0, eq=1.0, unknowns=1.0, operator=1.0):
    """The data and an answer in float64, with `rescale` by these scales undone."""
    data = {name: array.astype(float) for name, array in data.items()}
    rescale(data, 1 / ineq, 1 / eq, 1 / unknowns, 1 / operator)
    multipliers = replace(
        multipliers,
        eq=multipliers.eq.astype(float) * eq / operator,
        ineq=multipliers.ineq.astype(float) * ineq / operator,
        lower=multipliers.lower.astype(float) / (unknowns * operator),
        upper=multipliers.upper.astype(float) / (unknowns * operator),
    )
    return data, x.astype(float) * unknowns, multipliers
