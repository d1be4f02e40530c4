"""Constrained optimization in JAX that stays fast and differentiable on degenerate problems."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from jaxopt_degen.backend import backend
from jaxopt_degen.diagnostics.diagnose import diagnose
from jaxopt_degen.diagnostics.report import Report
from jaxopt_degen.problems.lcp import LCP
from jaxopt_degen.problems.mpcc import MPCC
from jaxopt_degen.problems.nlp import NLP
from jaxopt_degen.problems.qp import LP, QP
from jaxopt_degen.problems.vi import VI
from jaxopt_degen.sensitivity.one_sided.directional import directional_derivative
from jaxopt_degen.solution import Certificate, History, Multipliers, Solution, StepKind, Summary
from jaxopt_degen.solve import solve
from jaxopt_degen.solvers.dual.solver import DualActiveSet
from jaxopt_degen.solvers.monotone.lcp import LCPPathFollowing
from jaxopt_degen.solvers.monotone.vi import VIPathFollowing
from jaxopt_degen.solvers.nlp.interior_point import InteriorPoint
from jaxopt_degen.solvers.nlp.sqp import StabilizedSQP
from jaxopt_degen.sparsity.request import Sparsity
from jaxopt_degen.status import SolveError, Status
from jaxopt_degen.sweep import sweep

__all__ = [
    "LCP",
    "LP",
    "MPCC",
    "NLP",
    "QP",
    "VI",
    "Certificate",
    "DualActiveSet",
    "History",
    "InteriorPoint",
    "LCPPathFollowing",
    "Multipliers",
    "Report",
    "Solution",
    "SolveError",
    "Sparsity",
    "StabilizedSQP",
    "Status",
    "StepKind",
    "Summary",
    "VIPathFollowing",
    "backend",
    "diagnose",
    "directional_derivative",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> _ModuleType:
    # These import large libraries, so they load when they are first used.
    if name in ("optax", "plot", "scipy"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
