"""`DualActiveSet`: the method of Goldfarb and Idnani, with refinement and a proximal term."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_degen.kkt.optimality import absolute_error
from jaxopt_degen.kkt.scaling import Scaling
from jaxopt_degen.kkt.sizes import Reference
from jaxopt_degen.linalg.dense import DenseMatrix, suits_kernel
from jaxopt_degen.linalg.matrix import Matrix
from jaxopt_degen.model import Model, Point
from jaxopt_degen.problems.affine import AffineModel
from jaxopt_degen.problems.qp import QP
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.base import Progress, Solver
from jaxopt_degen.solvers.dual import pivoting
from jaxopt_degen.solvers.dual.pivoting import Pivots
from jaxopt_degen.solvers.dual.program import Factored, Program
from jaxopt_degen.solvers.dual.working_set import WorkingSet
from jaxopt_degen.solvers.monotone.lcp import LCPPathFollowing
from jaxopt_degen.status import RUNNING, Status
from jaxopt_degen.trees import max_abs, record, repeat

# A solve seldom takes two pivots for each unknown. With this many for each, it is cycling.
_PIVOTS_PER_UNKNOWN = 8

# Each round ends in a correction. One is usual, and a singular Hessian takes a few more.
_MOST_ROUNDS = 12

# The share of tol that the proximal term may leave in the equations.
_PULL = 1e-2


@record
class State:
    """
    Attributes:
        expected: The rows that a warm start has active, and the equalities.
        sound: Whether the point is a minimum if it is stationary.
    """

    progress: Progress
    factored: Factored
    expected: Array
    sound: Array


@record
class _Rounds:
    """
    Attributes:
        left: How many more pivots may be made.
    """

    pivots: Pivots
    left: Array
    count: Array
    settled: Array


@record
class DualActiveSet(Solver):
    """Goldfarb and Idnani's dual active-set method, for a small dense convex `QP`.

    It factors `P` once, and updates that factor as rows become active or cease to be. All of that
    counts as one iteration. Rows may be dependent, and a singular `P` gets a proximal term. A warm
    start gives the rows to begin with. A problem that the method does not solve is solved afresh by
    `LCPPathFollowing`, whose result is returned.

    Raises:
        TypeError: The solve raises it if the problem is not a `QP`, or if `P` is sparse.

    Example:
        >>> problem = jd.QP(jnp.eye(2), [-2.0, -2.0], G=[[1.0, 0.0], [2.0, 0.0]], h=[1.0, 2.0])
        >>> solution = jd.solve(problem, jd.DualActiveSet())
        >>> print(solution.x.round(3), solution.iterations)
        [1. 2.] 1
    """

    _takes = (QP,)
    _default_max_iter: ClassVar[int] = LCPPathFollowing._default_max_iter
    _fallback = LCPPathFollowing()

    @property
    def _rescales(self) -> bool:
        return False

    def _rescaled(self, model: Model, state: State, scaling: Scaling) -> State:
        return state

    def _suits(self, model: Model) -> bool:
        # Pivots are short and many, which only the kernel makes cheap.
        return model.analysis is None and suits_kernel(model.x0.size, model.constraints)

    def _prepared(self, model: Model) -> Model:
        if not (isinstance(model, AffineModel) and isinstance(model.matrix, DenseMatrix)):
            raise TypeError("jd.DualActiveSet() needs a dense P. Use jd.LCPPathFollowing().")
        return model

    def _can_succeed(self, state: State) -> Array:
        return state.sound

    def _init(
        self, model: Model, reference: Reference, hessian: Matrix, warm_start: Point | None
    ) -> State:
        assert isinstance(model, AffineModel)
        factored, origin = Factored.of(model), model.clip(model.x0)
        at = model.evaluate(origin)
        point, distance = Point(origin, jnp.zeros_like(at.rows)), jnp.ones_like(at.objective)
        if warm_start is not None:
            present = model.is_present(at.rows)
            point = Point(
                model.clip(jnp.where(jnp.isfinite(warm_start.x), warm_start.x, 0.0)),
                jnp.where(present & jnp.isfinite(warm_start.y), warm_start.y, 0.0),
            )
            at = model.evaluate(point.x)
            distance = jnp.fmin(absolute_error(model, at, point.y), 1.0)
        # An interior-point method leaves every row a small multiplier.
        expected = model.is_equality | (point.y > jnp.maximum(-at.rows, 0.0))
        progress = _progress(point, at.objective, distance, ended=~factored.usable)
        return State(progress, factored, expected, factored.usable)

    def _step(self, model: Model, state: State, tol: Array) -> State:
        assert isinstance(model, AffineModel)
        program, zero = Program.of(model, state.factored, tol), jnp.zeros_like(tol)
        x, working = state.progress.point.x, WorkingSet.empty(state.factored.inverse)
        basis = working.basis
        x -= basis.transpose_times(basis.times(model.operator(x)))
        first = Pivots.start(program, x, working, state.expected)
        most = jnp.int32(_PIVOTS_PER_UNKNOWN * model.x0.size + model.row_count)
        last = repeat(
            lambda r: ~r.settled & (r.left > 0) & (r.count < _MOST_ROUNDS),
            lambda r: _round(program, r, tol),
            _Rounds(first, most, jnp.int32(0), jnp.bool_(False)),
        )
        y = pivoting.multipliers(program, last.pivots.working)
        point = _on_bounds(
            model, Point(last.pivots.x, jnp.where(model.is_equality | (y > 0), y, 0.0))
        )
        progress = _progress(point, model.functions(point.x)[0], zero, ended=jnp.bool_(True))
        progress = replace(progress, kind=jnp.int32(StepKind.ACTIVE_SET), step_length=zero + 1)
        return replace(state, progress=progress, sound=last.settled)


def _round(program: Program, last: _Rounds, tol: Array) -> _Rounds:
    """Pivot until no row is violated, and correct the point."""

    def pivot(carry: tuple[Pivots, Array]) -> tuple[Pivots, Array]:
        pivots, left = carry
        signs_in_doubt = pivots.forced | pivots.releasing
        return pivoting.priced(program, pivoting.pivot(program, pivots), signs_in_doubt), left - 1

    pivots, left = last.pivots, last.left
    if program.model.row_count:
        start = pivoting.priced(program, pivots, last.count > 0), left
        pivots, left = repeat(lambda carry: carry[0].pending & (carry[1] > 0), pivot, start)
    following = pivoting.corrected(program, pivots)
    # A correction counts by its force, beside forces that do not grow with x. So on an unbounded
    # problem the proximal steps never settle.
    dx, size = following.x - pivots.x, max_abs(pivots.x / program.units)
    force = jnp.maximum(max_abs(program.units * program.model.vector), max_abs(pivots.working.y))
    slight = max_abs(program.units * program.shift * dx) <= _PULL * tol * force
    slight &= (left == last.left) & (last.count > 0) | (max_abs(dx / program.units) <= tol * size)
    return _Rounds(following, left, last.count + 1, slight & ~pivots.pending)


def _on_bounds(model: Model, point: Point) -> Point:
    """The point exactly on those bounds that hold it, and within the others."""
    x, start = point.x, model.constraints
    for _, bound in model.signed_bounds:
        x = jnp.where(point.y[start : start + x.size] != 0, bound, x)
        start += x.size
    return Point(model.clip(x), point.y)


def _progress(point: Point, value: Array, distance: Array, ended: Array) -> Progress:
    zero, no = jnp.zeros_like(value), jnp.bool_(False)
    return Progress(
        point=point,
        value=value,
        distance=distance,
        violation=distance,
        price=zero,
        outgrown=no,
        underflows=no,
        shifted=no,
        verdict=jnp.where(ended, jnp.int32(Status.STALLED), jnp.int32(RUNNING)),
        kind=jnp.int32(StepKind.NONE),
        step_length=zero,
        certificate=Point(jnp.zeros_like(point.x), jnp.zeros_like(point.y)),
    )
