"""A problem's derivatives at a point, as NumPy and SciPy arrays in float64."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxopt_degen.diagnostics.matrices import as_float64, inverse, norms
from jaxopt_degen.kkt.activity import activity
from jaxopt_degen.kkt.precision import Precision
from jaxopt_degen.kkt.sizes import Sizes
from jaxopt_degen.model import INFINITY


@dataclasses.dataclass(frozen=True)
class Local:
    """The model at a point, and the measures of it that no scaling of a row changes.

    Attributes:
        jacobian_rate: The derivative of `jacobian` along a direction, by default an irregular one.
        error: The error that success is a promise about, and `sizes` those that it is relative to.
    """

    x: np.ndarray
    y: np.ndarray
    gradient: np.ndarray
    rows: np.ndarray
    jacobian: Any
    hessian: Any
    jacobian_rate: Any
    error: float
    absolute_error: float
    sizes: Sizes
    is_equality: np.ndarray
    precision: Precision

    @property
    def is_finite(self) -> bool:
        parts = self.x, self.y, self.gradient, self.rows, self.jacobian.data, self.hessian.data
        return all(np.isfinite(part).all() for part in parts)

    @property
    def size(self) -> np.ndarray:
        """The size of each unknown."""
        return as_float64(self.sizes.x)

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        return norms(self.jacobian)

    @functools.cached_property
    def curvatures(self) -> np.ndarray:
        return norms(self.jacobian_rate)

    @functools.cached_property
    def reach(self) -> np.ndarray:
        """How fast each row changes on the way to its boundary, even if its gradient is 0."""
        return as_float64(self.sizes.rows) + np.sqrt(self.curvatures * np.abs(self.rows))

    @functools.cached_property
    def slack(self) -> np.ndarray:
        """The relative distance to each row's boundary, negative if it is violated."""
        constant = np.where(self.rows == 0, 0.0, np.copysign(np.inf, -self.rows))
        slack = np.where(self.reach > 0, -self.rows * inverse(self.reach), constant)
        return np.where(self.present, slack, np.inf)

    @property
    def present(self) -> np.ndarray:
        """Which rows are not absent."""
        return self.is_equality | (self.rows > -INFINITY)

    @property
    def violations(self) -> np.ndarray:
        """By how much each row fails, on the scale of `slack`. Negative if it holds strictly."""
        return np.where(self.is_equality, np.abs(self.slack), -self.slack)

    @property
    def force_size(self) -> np.ndarray:
        """The force that it takes to move each unknown by its size."""
        return as_float64(self.sizes.forces)

    @property
    def dual_scale(self) -> np.ndarray:
        """The inverse of each multiplier's size."""
        return 1 / as_float64(self.sizes.y)

    @property
    def dual(self) -> np.ndarray:
        """Each multiplier over its size, which is about how far it moves x."""
        return self.y * self.dual_scale

    def active(self, error: float) -> np.ndarray:
        """Which rows are active, if the point is uncertain by this much."""
        rows, y, uncertainty = (
            np.asarray(v, self.sizes.x.dtype) for v in (self.rows, self.y, error)
        )
        return np.asarray(_activity(self.is_equality, rows, y, self.sizes, uncertainty).active)


_activity = jax.jit(activity)
