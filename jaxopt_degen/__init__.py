"""Constrained optimization in JAX that stays fast and differentiable on degenerate problems."""

from jaxopt_degen.problems.nlp import NLP
from jaxopt_degen.solution import History, Multipliers, Solution, StepKind
from jaxopt_degen.solve import solve
from jaxopt_degen.solvers.nonlinear.interior_point import InteriorPoint
from jaxopt_degen.solvers.nonlinear.sqp import StabilizedSQP
from jaxopt_degen.status import SolveError, Status
from jaxopt_degen.sweep import sweep

__all__ = [
    "NLP",
    "History",
    "InteriorPoint",
    "Multipliers",
    "Solution",
    "SolveError",
    "StabilizedSQP",
    "Status",
    "StepKind",
    "solve",
    "sweep",
]
