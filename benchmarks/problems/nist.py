"""The nonlinear regressions of NIST's Statistical Reference Datasets."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np

# The observations follow this many lines in every file.
HEADER_LINES = 60


@dataclass(frozen=True)
class Regression:
    model: Callable
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    certified_objective: float

    def residuals(self, b):
        return self.model(b, self.x) - self.y

    def objective(self, b):
        return jnp.sum(self.residuals(b) ** 2)


def load(data, name) -> Regression:
    """The regression in `data/nist/name.dat`."""
    text = (Path(data) / "nist" / f"{name}.dat").read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+ *=(.*)$", text, re.M)], float)
    rows = np.loadtxt(text.splitlines()[HEADER_LINES:])
    # Nelson's model has two predictors, and is for the logarithm of the response.
    x, y = (rows[:, 1:], np.log(rows[:, 0])) if name == "Nelson" else (rows[:, 1], rows[:, 0])
    (model,) = (model for prefix, model in _MODELS.items() if name.startswith(prefix))
    objective = float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
    return Regression(model, x, y, table[:, :2].T, table[:, 2], objective)


def _rational(b, x):
    k = (len(b) + 1) // 2
    return sum(b[i] * x**i for i in range(k)) / (1 + sum(b[k + i - 1] * x**i for i in range(1, k)))


def _gauss(b, x):
    peaks = sum(b[i] * jnp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + peaks


def _enso(b, x):
    angle = 2 * np.pi * x
    cycles = ((1, 12), (4, b[3]), (7, b[6]))
    return b[0] + sum(b[i] * jnp.cos(angle / t) + b[i + 1] * jnp.sin(angle / t) for i, t in cycles)


# By the start of the problem's name.
_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Chwirut": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * jnp.exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational,
}
