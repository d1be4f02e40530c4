"""Evaluate a problem and its derivatives at any point, and bring them to the host."""

import copy
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxopt_degen.diagnostics.local import Local
from jaxopt_degen.diagnostics.matrices import as_float64, scaled
from jaxopt_degen.kkt import optimality
from jaxopt_degen.kkt.precision import Precision
from jaxopt_degen.kkt.sizes import reference_of
from jaxopt_degen.linalg.matrix import Jacobian
from jaxopt_degen.linalg.sparse.matrix import SparseMatrix
from jaxopt_degen.model import Model, Point
from jaxopt_degen.problems.affine import AffineModel
from jaxopt_degen.problems.layout import ravel
from jaxopt_degen.problems.paired import PairedModel
from jaxopt_degen.runtime.tracing.compilation import quickly_compiled
from jaxopt_degen.runtime.tracing.program import Program
from jaxopt_degen.trees import PyTree, pseudorandom


class Probe:
    """Evaluates one problem wherever the report needs it, with one compiled function.

    Attributes:
        problem: The program that flattens it, and its data.
        leaves: All numbers that the problem holds: those it closes over, and then its data.
        start: The solution as the model sees it.
        sides: The rows of `u` and `v`, in one line for each complementary pair. They are
            inequalities unless `holding` says otherwise, and their products are no rows.
    """

    def __init__(self, build: Program, data: list[Array], solution: tuple[PyTree, PyTree]) -> None:
        self.leaves = jax.tree.leaves((build, data))
        self.problem, model = (build, data), build.outputs.model
        self._dtype, self._tiny = model.x0.dtype, model.is_tiny
        self.is_affine, self.is_minimization = isinstance(model, AffineModel), model.is_minimization
        self.constraints: int = model.constraints
        self.precision = Precision(float(np.finfo(self._dtype).eps))
        located = quickly_compiled(_locate, True)(self.problem, solution)
        self.start, self.box, self.is_equality, coupled = jax.tree.map(np.asarray, located)
        first = self.constraints - 3 * coupled.size + np.flatnonzero(coupled)
        self.sides = np.stack([first, first + coupled.size], axis=1)
        self._stiffness = np.zeros(self.start.x.size)

    def pinned(self, stiffness: np.ndarray) -> "Probe":
        """The same problem with a curvature added to hidden unknowns that only follow the rest."""
        probe = copy.copy(self)
        probe._stiffness = stiffness
        return probe

    def followed(self, x: np.ndarray) -> np.ndarray:
        """`x` with the pinned unknowns at the values that suit the others."""
        if not self._stiffness.any():
            return x
        suited = quickly_compiled(_lifted, True)(self.problem, x.astype(self._dtype))
        return np.where(self._stiffness > 0, np.asarray(suited), x)

    def holding(self, sides: np.ndarray) -> "Probe":
        """The same problem with just these sides as equalities."""
        probe = copy.copy(self)
        probe.is_equality = self.is_equality.copy()
        probe.is_equality[self.sides] = np.isin(self.sides, sides)
        return probe

    def at(self, x: np.ndarray, y: np.ndarray, along: np.ndarray | None = None) -> Local:
        """The model at the nearest point within the bounds."""
        along = pseudorandom(x.size) if along is None else along
        x, y, along = (v.astype(self._dtype) for v in (np.clip(x, *self.box), y, along))
        at, hessian, jacobian_rate, found = quickly_compiled(_expand, self._tiny)(
            self.problem, self.is_equality, x, y, along
        )
        jacobian_rate = _stacked(jacobian_rate)
        # A row may have no second derivative on its bound, as x^1.5 has none.
        jacobian_rate.data[~np.isfinite(jacobian_rate.data)] = 0.0
        return Local(
            as_float64(x),
            as_float64(y),
            as_float64(at.gradient),
            as_float64(at.rows),
            _stacked(at.jacobian),
            _compressed(hessian) + sp.diags_array(self._stiffness, format="csr"),
            jacobian_rate,
            float(found.error),
            float(found.absolute),
            jax.tree.map(np.asarray, found.sizes),
            self.is_equality,
            self.precision,
        )

    def drift(
        self, x: np.ndarray, along: np.ndarray, velocities: dict[int, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """The rates of `F`, the rows and their Jacobian, as x and some of the `leaves` move."""
        tangents = [
            np.asarray(velocities.get(i, np.zeros(np.shape(leaf))), jax.typeof(leaf).dtype)
            if is_real(leaf)
            else None
            for i, leaf in enumerate(self.leaves)
        ]
        x, along = x.astype(self._dtype), along.astype(self._dtype)
        rates = quickly_compiled(_drift, self._tiny)(self.problem, x, along, tangents)
        return as_float64(rates.gradient), as_float64(rates.rows), _stacked(rates.jacobian)


def is_real(leaf: Any) -> bool:
    """Whether a leaf can be differentiated."""
    return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, np.floating)


def _locate(problem: tuple[Program, list[Array]], solution: tuple[PyTree, PyTree]) -> PyTree:
    flat = problem[0](problem[1])
    # As one vector each, lists of scalars are not mistaken for arrays.
    x, multipliers = solution
    vector = functools.partial(ravel, dtype=flat.model.x0.dtype)
    parts = {name: vector(part) for name, part in vars(multipliers).items() if part is not None}
    point = flat.layout.point(flat.model, vector(x), dataclasses.replace(multipliers, **parts))
    coupled = flat.model.coupled if isinstance(flat.model, PairedModel) else np.zeros(0, bool)
    return point, flat.model.box, flat.model.is_equality, coupled


def _lifted(problem: tuple[Program, list[Array]], x: Array) -> Array:
    flat = problem[0](problem[1])
    own, lifting = x[: flat.layout.x.size], flat.layout.lifting
    return jnp.append(own, lifting.start(own, lifting.kinks.inputs_of(flat.model)))


def _smooth(problem: tuple[Program, list[Array]], is_equality: Array) -> Model:
    return problem[0](problem[1]).model.on_branch(is_equality).with_hessian("jd.diagnose")


def _expand(problem: PyTree, is_equality: Array, x: Array, y: Array, along: Array) -> PyTree:
    model = _smooth(problem, is_equality)
    at, rates = jax.jvp(model.evaluate, (x,), (along,))
    tol = jnp.asarray(optimality.DEFAULT_TOL[x.dtype], x.dtype)
    found = optimality.examine(model, reference_of(model)[0], Point(x, y), tol)
    found = dataclasses.replace(found, absolute=optimality.absolute_error(model, at, y))
    return at, model.hessian(x, y), rates.jacobian, found


def _drift(problem: PyTree, x: Array, along: Array, tangents: list[Array | None]) -> PyTree:
    leaves, structure = jax.tree.flatten(problem)
    velocities = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}

    def evaluate(x: Array, moved: dict[int, Array]) -> PyTree:
        build, data = jax.tree.unflatten(structure, [moved.get(i, v) for i, v in enumerate(leaves)])
        return _smooth((build, data), jnp.zeros(build.outputs.model.row_count, bool)).evaluate(x)

    return jax.jvp(evaluate, (x, {i: leaves[i] for i in velocities}), (along, velocities))[1]


def _compressed(matrix: Any) -> Any:
    if not isinstance(matrix, SparseMatrix):
        return sp.csr_array(as_float64(matrix.entries))
    pattern = matrix.pattern
    return scaled(
        sp.csr_array((as_float64(matrix.entries), pattern.columns, pattern.pointers), matrix.shape)
    )


def _stacked(jacobian: Jacobian) -> Any:
    bounds = [sp.diags_array(as_float64(diagonal), format="csr") for diagonal in jacobian.bounds]
    return sp.vstack([_compressed(jacobian.matrix), *bounds], format="csr")
