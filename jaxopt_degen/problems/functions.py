"""Problems written as JAX functions: checking and tracing them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_degen.autodiff.offer import offer
from jaxopt_degen.lifting.detection import kinks_in
from jaxopt_degen.lifting.lifted import Lifting, lift
from jaxopt_degen.model import Model
from jaxopt_degen.problems.base import Flag, Problem
from jaxopt_degen.problems.calling import call, check_function, check_pairs, map_functions
from jaxopt_degen.problems.function_model import FunctionModel
from jaxopt_degen.problems.held import Held, combine, separate, split
from jaxopt_degen.problems.inputs import (
    check_bound,
    check_real,
    flat_bound,
    with_arrays,
    working_dtype,
)
from jaxopt_degen.problems.layout import Layout, Packing, ravel
from jaxopt_degen.problems.paired import PairedModel
from jaxopt_degen.runtime.tracing.compilation import shape_of
from jaxopt_degen.runtime.tracing.program import Program, trace
from jaxopt_degen.sparsity.indices import with_fixed_indices
from jaxopt_degen.sparsity.request import check_request
from jaxopt_degen.sparsity.structure import Derivatives, choose
from jaxopt_degen.trees import PyTree, record, static


class FunctionProblem(Problem):
    """What problems that are written as functions of `(x, *args)` have in common.

    `_fields` begins with the name of the main function, the objective or the operator.
    """

    _model: type[FunctionModel]

    hessian: str | None = None
    nonsmooth: Flag | None = None
    pairs: Callable[..., Any] | None = None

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
        given = getattr(self, name), held, self.args, self.eq, self.ineq, self.pairs
        data, skeleton = separate(given)
        if dtype != jax.dtypes.canonicalize_dtype(float):
            data = [dtype.type(leaf) if isinstance(leaf, float) else leaf for leaf in data]
        results = [(name, 1)]

        def evaluate(flat: Array, data: list[Array]) -> tuple[PyTree, ...]:
            main, held, args, eq, ineq, pairs = combine(data, skeleton)
            unknowns = packing.unpack(flat)
            x = unknowns if held is None else held.around(unknowns).whole()

            def rows(function: Callable[..., PyTree], name: str) -> PyTree:
                values = jnp.zeros(0, dtype) if function is None else call(function, name, x, args)
                results.append((name, len(jax.tree.leaves(values))))
                return values

            value = self._main_output(call(main, name, x, args), unknowns, dtype)
            eq, ineq = map_functions(rows, eq, "eq"), map_functions(rows, ineq, "ineq")
            return value, eq, ineq, () if pairs is None else check_pairs(rows(pairs, "pairs"))

        # The choice of a structure needs only shapes.
        vector: Any = jax.ShapeDtypeStruct((packing.size,), dtype)
        shapes: list[Any] = list(map(shape_of, data))
        program = trace(evaluate, vector, shapes)
        _, eq, ineq, pairs = map(Packing.of, program.outputs)
        layout = Layout(packing, eq, ineq, pairs=None if self.pairs is None else pairs)
        if self.nonsmooth and (lifting := lift(program)):
            program, layout = lifting.program(program), replace(layout, lifting=lifting)
            vector = vector.update(shape=(lifting.size,))
            results[1:] = [("the lifted constraints", len(jax.tree.leaves(program.outputs[1:])))]
        elif self.nonsmooth is not None:
            layout = replace(layout, kinks=kinks_in(program))
        lb, ub = (None if bound is None else vector for bound in (self.lb, self.ub))
        offered = offer(program, tuple(results))
        equalities, inequalities, sides = _counts(program)
        outline = self._model(
            vector, lb, ub, equalities, inequalities, program, shapes, Derivatives(offered)
        )
        if sides:
            outline = PairedModel.of(outline, np.ones(sides // 2, bool))
        derivatives = choose(outline, program.constants, self.sparsity, self.hessian, offered)
        if derivatives.sparse:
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
            layout=layout,
            derivatives=derivatives,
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
    derivatives: Derivatives = static()

    def _flatten(self) -> tuple[Model, Layout]:
        data = self.main_data + jax.tree.leaves(self.held) + self.other_data
        equalities, inequalities, sides = _counts(self.program)
        model = self.kind(
            x0=ravel(self.x0, self.dtype),
            lb=flat_bound(self.lb, self.x0, self.dtype, "lb"),
            ub=flat_bound(self.ub, self.x0, self.dtype, "ub"),
            equalities=equalities,
            inequalities=inequalities,
            program=self.program,
            data=[jnp.asarray(leaf) for leaf in data],
            derivatives=self.derivatives,
        )
        coupled: Any = np.ones(sides // 2, bool)
        if (lifting := self.layout.lifting) is not None:
            model, coupled = _with_hidden_unknowns(model, lifting, sides // 2)
        paired = PairedModel.of(model, coupled) if sides else model
        return paired, replace(self.layout, held=self.held)


def _counts(program: Program) -> list[int]:
    """The numbers of the equalities, the inequalities and the sides of the pairs."""
    return [Packing.of(rows).size for rows in program.outputs[1:]]


def _with_hidden_unknowns(
    model: FunctionModel, lifting: Lifting, pairs: int
) -> tuple[FunctionModel, Array]:
    """The model with the unknowns that lifting adds, and which of its pairs are complementary."""
    x, inputs = model.clip(model.x0), lifting.kinks.inputs_of(model)
    hidden, coupled = lifting.start(x, inputs), lifting.coupled(x, inputs)

    def extended(bound: Array | None, limit: float) -> Array | None:
        return None if bound is None else jnp.append(bound, jnp.full_like(hidden, limit))

    lb, ub = extended(model.lb, -jnp.inf), extended(model.ub, jnp.inf)
    coupled = jnp.append(np.ones(pairs - coupled.size, bool), coupled)
    return replace(model, x0=jnp.append(x, hidden), lb=lb, ub=ub), coupled
