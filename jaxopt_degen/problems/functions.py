"""Problems written as JAX functions: calling them, and saying what is wrong with them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.linalg.dense import DenseMatrix
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.linalg.sparse.analysis import Analysis, analyse
from jaxopt_degen.model import Evaluation, Model, Point
from jaxopt_degen.problems.base import Problem, combine, separate
from jaxopt_degen.problems.inputs import (
    check_bound,
    check_real,
    flat_bound,
    is_data,
    with_arrays,
    working_dtype,
)
from jaxopt_degen.problems.layout import Layout, Packing, ravel
from jaxopt_degen.runtime.tracing.compilation import shape_of
from jaxopt_degen.runtime.tracing.program import Program, trace
from jaxopt_degen.sparsity import checks
from jaxopt_degen.sparsity.request import check_request
from jaxopt_degen.sparsity.structure import Structure, choose
from jaxopt_degen.trees import PyTree, record, static

# Functions that compute this many numbers cost about as much as the rest of a tiny iteration.
_TINY_WORK = 2000


def call(function: Callable[..., PyTree], name: str, x: PyTree, args: tuple[Any, ...]) -> PyTree:
    """Call a user's function on traced values, and check that its result is real numbers."""
    try:
        result = function(x, *args)
    except jax.errors.TracerArrayConversionError as error:
        raise _passes_to_numpy(name) from error
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on a traced value. Use jnp.where, jnp.maximum or jax.lax.cond in "
            "place of Python's if, max and min, and close over flags: those in args are traced."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs a concrete number where it has a traced one. Use jax.numpy in place of "
            "math and float(), and close over sizes and counts: numbers in args are traced."
        ) from error
    except Exception as error:
        if isinstance(error.__cause__, jax.errors.ConcretizationTypeError):
            raise _passes_to_numpy(name) from error  # As in `array[0] = x[0]`.
        shapes = jax.tree.map(lambda a: np.shape(a) if is_data(a) else a, (x, args))
        error.add_note(
            f"Raised by {name}(x, *args), with shapes x: {shapes[0]}, args: {shapes[1]}."
        )
        raise
    if result is None:
        raise TypeError(f"{name} returned None. Does it lack a return statement?")
    check_real(result, f"The result of {name}")
    result = jax.tree.map(jnp.asarray, result)
    if any(leaf.dtype == bool for leaf in jax.tree.leaves(result)):
        raise TypeError(
            f"{name} returns booleans. Return the amount instead: x - 1 for x <= 1 or for x == 1."
        )
    return result


def _passes_to_numpy(name: str) -> TypeError:
    return TypeError(
        f"{name} passes a traced value to NumPy. Use jax.numpy in place of numpy, and "
        "jnp.asarray on a NumPy array before indexing it with a traced value."
    )


def check_function(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function {name}(x, *args), not a {type(function).__name__}."
        )


def _rows(functions: Any, name: str, x: PyTree, args: tuple[Any, ...], dtype: np.dtype) -> PyTree:
    """The values of one constraint function, or of a pytree of them."""
    if functions is None or (isinstance(functions, list | tuple | dict) and not functions):
        return jnp.zeros(0, dtype)
    return jax.tree.map_with_path(
        lambda path, f: call(f, name + jax.tree_util.keystr(path), x, args),
        functions,
        is_leaf=callable,
    )


@record
class FunctionModel(Model):
    """A model whose functions are a traced program of `(x, data)`.

    Attributes:
        structure: How to compute sparse derivatives, or the reason that they are dense.
    """

    program: Program
    data: list[Array]
    structure: Structure | str = static(default="")

    def outputs(self, x: Array) -> tuple[Array, Array]:
        """The objective or the operator, and `eq` and `ineq` stacked."""
        main, *constraints = self.program(x, self.data)
        return main, ravel(constraints, x.dtype)

    def values(self, x: Array) -> tuple[Array, Array]:
        return _values(self, x)

    def evaluate(self, x: Array) -> Evaluation:
        return _evaluate(self, x)

    def hessian(self, x: Array, y: Array, weight: Array | float = 1.0) -> Matrix:
        return _hessian(self, x, y, jnp.asarray(weight, x.dtype))

    def _hessian(self, x: Array, y: Array, weight: Array) -> Matrix:
        return self._derivative(lambda x: self.stationarity(x, y, weight), x)

    def first_derivatives(self, x: Array) -> tuple[Array, Matrix]:
        def constraints(x: Array) -> Array:
            return self.outputs(x)[1]

        if isinstance(self.structure, Structure):
            return self.operator(x), self.structure.jacobian.jacobian(constraints, x)
        differentiate = jax.jacrev if self.constraints <= x.size else jax.jacfwd
        return self.operator(x), DenseMatrix(differentiate(constraints)(x))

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


# A solve calls each of these in several places, and `jit` has it traced once.
_values, _evaluate = jax.jit(Model.values), jax.jit(Model.evaluate)
_hessian = jax.jit(lambda model, *point: model._hessian(*point))


class FunctionProblem(Problem):
    """What problems that are written as functions of `(x, *args)` have in common.

    `_fields` begins with the name of the main function, the objective or the operator.
    """

    _model: type[FunctionModel]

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
        self.x0 = check_real(x0, "x0")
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
        dtype, packing = working_dtype((self.x0, self.args)), Packing.of(self.x0)
        if packing.size == 0:
            raise ValueError("x0 is empty. Give a starting value for at least one unknown.")
        function = getattr(self, self._fields[0])
        data, skeleton = separate((function, self.args, self.eq, self.ineq))
        if dtype != jax.dtypes.canonicalize_dtype(float):
            data = [dtype.type(leaf) if isinstance(leaf, float) else leaf for leaf in data]

        def evaluate(flat: Array, data: list[Array]) -> tuple[Array, PyTree, PyTree]:
            main, args, eq, ineq = combine(data, skeleton)
            x = packing.unpack(flat)
            return (
                self._main_output(call(main, self._fields[0], x, args), x, dtype),
                _rows(eq, "eq", x, args, dtype),
                _rows(ineq, "ineq", x, args, dtype),
            )

        # The choice of a structure needs only shapes.
        vector: Any = jax.ShapeDtypeStruct((packing.size,), dtype)
        shapes: list[Any] = list(map(shape_of, data))
        program = trace(evaluate, vector, shapes)
        _, eq, ineq = map(Packing.of, program.outputs)
        lb, ub = (None if bound is None else vector for bound in (self.lb, self.ub))
        outline = self._model(vector, lb, ub, eq.size, ineq.size, program, shapes)
        own = len(separate(function)[0])
        return _Traced(
            program=program,
            main_data=data[:own],
            x0=self.x0,
            other_data=data[own:],
            lb=self.lb,
            ub=self.ub,
            kind=self._model,
            dtype=dtype,
            layout=Layout(packing, eq, ineq),
            structure=choose(outline, program.constants, self.sparsity),
        )


@record
class _Traced:
    """A `FunctionProblem` with a program for its functions, and its leaves in the same order."""

    program: Program
    main_data: list[Array]
    x0: PyTree
    other_data: list[Array]
    lb: PyTree
    ub: PyTree
    kind: type[FunctionModel] = static()
    dtype: np.dtype = static()
    layout: Layout = static()
    structure: Structure | str = static()

    def _flatten(self) -> tuple[Model, Layout]:
        model = self.kind(
            x0=ravel(self.x0, self.dtype),
            lb=flat_bound(self.lb, self.x0, self.dtype, "lb"),
            ub=flat_bound(self.ub, self.x0, self.dtype, "ub"),
            equalities=self.layout.eq.size,
            inequalities=self.layout.ineq.size,
            program=self.program,
            data=[jnp.asarray(leaf) for leaf in self.main_data + self.other_data],
            structure=self.structure,
        )
        return model, self.layout
