"""Problems written as JAX functions: tracing them, and their model."""

import abc
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_degen.autodiff.offer import Offer, offer
from jaxopt_degen.autodiff.terms import Frame
from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.linalg.sparse.analysis import Analysis, analyse
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.problems.base import Problem
from jaxopt_degen.problems.calling import call, check_function, map_functions
from jaxopt_degen.problems.held import Held, combine, separate, split
from jaxopt_degen.problems.inputs import (
    check_bound,
    check_real,
    flat_bound,
    with_arrays,
    working_dtype,
)
from jaxopt_degen.problems.layout import Layout, Packing, ravel
from jaxopt_degen.runtime.tracing.compilation import shape_of
from jaxopt_degen.runtime.tracing.program import Program, trace
from jaxopt_degen.sparsity import checks
from jaxopt_degen.sparsity.indices import with_fixed_indices
from jaxopt_degen.sparsity.request import check_request
from jaxopt_degen.sparsity.structure import Structure, choose
from jaxopt_degen.trees import PyTree, record, static

# Functions that compute this many numbers cost about as much as the rest of a tiny iteration.
_TINY_WORK = 2000


@record
class FunctionModel(Model):
    """A model whose functions are a traced program of `(x, data)`.

    Attributes:
        offer: How to differentiate them, if JAX cannot do so in every mode.
        structure: How to compute sparse derivatives, or the reason that they are dense.
        approximation: The reason that the Hessian is approximated, if it is.
    """

    program: Program
    data: list[Array]
    offer: Offer | None = static(default=None)
    structure: Structure | str = static(default="")
    approximation: str = static(default="")

    def main(self, x: Array) -> Array:
        """The objective or the operator."""
        return self._results(False, x).reshape(self.program.outputs[0].shape)

    def constraint_values(self, x: Array) -> Array:
        return self._results(True, x)

    def _results(self, constraints: bool, x: Array) -> Array:
        program = self.program.opened()
        if self.offer is None:
            return _part(constraints, program, x, self.data)
        frame = lax.stop_gradient(Frame(jnp.abs(self.x0), *self.box))
        return ravel(self.offer(program, _places(constraints), x, self.data, frame), x.dtype)

    @abc.abstractmethod
    def _objective_and_operator(self, x: Array) -> tuple[Array, Array]:
        """Both from one pass through the main function."""

    def operator(self, x: Array) -> Array:
        return self._objective_and_operator(x)[1]

    def values(self, x: Array) -> tuple[Array, Array]:
        return user_values(self, x)

    def evaluate(self, x: Array) -> Evaluation:
        return user_evaluate(self, x)

    def stationarity(self, x: Array, y: Array, weight: Array | float = 1.0) -> Array:
        return user_stationarity(self, x, y, jnp.asarray(weight, x.dtype))

    def hessian(self, x: Array, y: Array, weight: Array | float = 1.0) -> Matrix:
        return user_hessian(self, x, y, jnp.asarray(weight, x.dtype))

    def hessian_times(self, x: Array, y: Array, weight: Array, vector: Array) -> Array:
        return user_hessian_times(self, x, y, weight, vector)

    def curvature(self, x: Array, direction: Array) -> Array:
        return user_curvature(self, x, direction)

    def constraint_curvatures(self, x: Array, direction: Array) -> Array:
        return user_constraint_curvatures(self, x, direction)

    def _linearized_constraints(self, x: Array) -> tuple[Array, Matrix]:
        if isinstance(self.structure, Structure):
            return self.structure.jacobian.linearize(self.constraint_values, x)
        differentiate = jax.jacrev if self.constraints <= x.size else jax.jacfwd
        matrix, values = differentiate(lambda x: (self.constraint_values(x),) * 2, has_aux=True)(x)
        return values, DenseMatrix(matrix)

    def _derivative(self, stationarity: Callable[[Array], Array], x: Array) -> Matrix:
        """The Hessian that this is the gradient or the operator of."""
        if isinstance(self.structure, Structure):
            return self.structure.hessian.jacobian(stationarity, x)
        # Forward mode gives the transpose first, and a symmetric matrix can stay that way.
        matrix = jax.jacfwd(stationarity)(x)
        return DenseMatrix(matrix.T if self.is_minimization else matrix)

    def refutes(self, point: Point, solved: Array, tol: Array) -> Array | None:
        if not isinstance(self.structure, Structure):
            return None
        refuted = solved & checks.is_not_stationary(self, point, tol)
        return refuted | checks.lacks_entries(self, point.x) if self.structure.supplied else refuted

    @property
    def analysis(self) -> Analysis | None:
        if not isinstance(self.structure, Structure):
            return None
        patterns = self.structure.hessian.pattern, self.structure.jacobian.pattern
        return analyse(*patterns, self.x0.dtype.itemsize)

    @property
    def is_tiny(self) -> bool:
        return super().is_tiny and self.program.work <= _TINY_WORK

    @property
    def why_dense(self) -> str:
        return str(self.structure)


def _places(constraints: bool) -> slice:
    return slice(1, None) if constraints else slice(1)


# JAX keeps each derivative of a jitted function, so all entry points and the search for a pattern
# share them. Inlined, they leave in plain view what an entry point does not need.
@functools.partial(jax.jit, static_argnums=0, inline=True)
def _part(constraints: bool, program: Program, x: Array, data: list[Array]) -> Array:
    return ravel(program.part(_places(constraints), x, data), x.dtype)


# A solve reaches the user's functions only through these entry points. Each is traced once, and the
# machine knows it by the "user_" in its name.
@jax.jit
def user_values(model: FunctionModel, x: Array) -> tuple[Array, Array]:
    return Model.values(model, x)


@jax.jit
def user_evaluate(model: FunctionModel, x: Array) -> Evaluation:
    main, constraints = model._objective_and_operator(x), model._linearized_constraints(x)
    return model._evaluation(x, *main, *constraints)


@jax.jit
def user_stationarity(model: FunctionModel, x: Array, y: Array, weight: Array) -> Array:
    return Model.stationarity(model, x, y, weight)


@jax.jit
def user_hessian(model: FunctionModel, x: Array, y: Array, weight: Array) -> Matrix:
    return model._derivative(model._gradient(y, weight), x)


@jax.jit
def user_hessian_times(
    model: FunctionModel, x: Array, y: Array, weight: Array, vector: Array
) -> Array:
    return Model.hessian_times(model, x, y, weight, vector)


@jax.jit
def user_curvature(model: FunctionModel, x: Array, direction: Array) -> Array:
    return Model.curvature(model, x, direction)


@jax.jit
def user_constraint_curvatures(model: FunctionModel, x: Array, direction: Array) -> Array:
    return Model.constraint_curvatures(model, x, direction)


class FunctionProblem(Problem):
    """What problems that are written as functions of `(x, *args)` have in common.

    `_fields` begins with the name of the main function, the objective or the operator.
    """

    _model: type[FunctionModel]

    hessian: str | None = None

    def __init__(
        self,
        main: Any,
        x0: PyTree,
        args: Any,
        eq: Any,
        ineq: Any,
        lb: PyTree,
        ub: PyTree,
        sparsity: Any,
    ) -> None:
        check_function(main, self._fields[0])
        for name, functions in (("eq", eq), ("ineq", ineq)):
            if any(isinstance(leaf, str) for leaf in jax.tree.leaves(functions, is_leaf=callable)):
                raise TypeError(
                    f"{name} takes functions, not SciPy's dicts. Give the function itself, and "
                    "note that inequalities here are <= 0."
                )
            for function in jax.tree.leaves(functions, is_leaf=callable):
                check_function(function, name)
        setattr(self, self._fields[0], main)
        self.x0 = with_arrays(x0)
        check_real(split(self.x0)[0], "x0")
        # A named tuple is one argument: its fields have names so that they can be read by name.
        self.args = with_arrays(args if type(args) is tuple else (args,))
        self.eq, self.ineq = eq, ineq
        self.lb, self.ub = check_bound(lb, "lb"), check_bound(ub, "ub")
        self.sparsity = check_request(sparsity)

    @staticmethod
    def _main_output(result: PyTree, x: PyTree, dtype: np.dtype) -> Array:
        """Check what the main function returned, and flatten it."""
        raise NotImplementedError

    def _flatten(self) -> tuple[Model, Layout]:
        return self._traced()._flatten()

    def _traced(self) -> "_Traced":
        x0, held = split(self.x0)
        dtype, packing = working_dtype((x0, self.args)), Packing.of(x0)
        if packing.size == 0:
            raise ValueError("x0 is empty. Give a starting value for at least one unknown.")
        name = self._fields[0]
        data, skeleton = separate((getattr(self, name), held, self.args, self.eq, self.ineq))
        if dtype != jax.dtypes.canonicalize_dtype(float):
            data = [dtype.type(leaf) if isinstance(leaf, float) else leaf for leaf in data]
        results = [(name, 1)]

        def evaluate(flat: Array, data: list[Array]) -> tuple[Array, PyTree, PyTree]:
            main, held, args, eq, ineq = combine(data, skeleton)
            unknowns = packing.unpack(flat)
            x = unknowns if held is None else held.around(unknowns).whole()

            def rows(function: Callable[..., PyTree], name: str) -> PyTree:
                values = jnp.zeros(0, dtype) if function is None else call(function, name, x, args)
                results.append((name, len(jax.tree.leaves(values))))
                return values

            value = self._main_output(call(main, name, x, args), unknowns, dtype)
            return value, map_functions(rows, eq, "eq"), map_functions(rows, ineq, "ineq")

        # The choice of a structure needs only shapes.
        vector: Any = jax.ShapeDtypeStruct((packing.size,), dtype)
        shapes: list[Any] = list(map(shape_of, data))
        program = trace(evaluate, vector, shapes)
        _, eq, ineq = map(Packing.of, program.outputs)
        lb, ub = (None if bound is None else vector for bound in (self.lb, self.ub))
        offered = offer(program, tuple(results))
        outline = self._model(vector, lb, ub, eq.size, ineq.size, program, shapes, offered)
        structure, approximation = choose(
            outline, program.constants, self.sparsity, self.hessian, offered
        )
        if isinstance(structure, Structure):
            program = with_fixed_indices(program)
        own = len(separate(getattr(self, name))[0])
        return _Traced(
            program=program,
            main_data=data[:own],
            x0=x0,
            held=held,
            other_data=data[own + len(jax.tree.leaves(held)) :],
            lb=self.lb,
            ub=self.ub,
            kind=self._model,
            dtype=dtype,
            layout=Layout(packing, eq, ineq),
            offer=offered,
            structure=structure,
            approximation=approximation,
        )


@record
class _Traced:
    """A `FunctionProblem` with a program for its functions, and its leaves in the same order."""

    program: Program
    main_data: list[Array]
    x0: PyTree
    held: Held | None
    other_data: list[Array]
    lb: PyTree
    ub: PyTree
    kind: type[FunctionModel] = static()
    dtype: np.dtype = static()
    layout: Layout = static()
    offer: Offer | None = static()
    structure: Structure | str = static()
    approximation: str = static()

    def _flatten(self) -> tuple[Model, Layout]:
        data = self.main_data + jax.tree.leaves(self.held) + self.other_data
        model = self.kind(
            x0=ravel(self.x0, self.dtype),
            lb=flat_bound(self.lb, self.x0, self.dtype, "lb"),
            ub=flat_bound(self.ub, self.x0, self.dtype, "ub"),
            equalities=self.layout.eq.size,
            inequalities=self.layout.ineq.size,
            program=self.program,
            data=[jnp.asarray(leaf) for leaf in data],
            offer=self.offer,
            structure=self.structure,
            approximation=self.approximation,
        )
        return model, replace(self.layout, held=self.held)
