"""Say what runs a solve, and which linear algebra it uses."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxopt_degen import vm
from jaxopt_degen.model import Model
from jaxopt_degen.native import kernel
from jaxopt_degen.problems.base import Flattened, Problem, flattening
from jaxopt_degen.problems.function_model import FunctionModel
from jaxopt_degen.settings import check_settings
from jaxopt_degen.solvers.run import Outcome, Task


@dataclasses.dataclass(frozen=True)
class Backend:
    """What `backend` found. Printing it gives the reasons too.

    Attributes:
        kernel: The instruction set of the compiled CPU kernel, or None if JAX does all the work.
        sparse: Whether the problem's matrices are sparse, or None if no problem was given.
        factor_entries: The size of the sparse factor, or None if there is none.
        hessian: "exact" or "approximate", or None if no problem was given.
        path: "machine" if the kernel's machine runs the whole solve, "mixed" if XLA runs the
            problem's functions for it, and "xla" if XLA runs it all; or None.
    """

    kernel: str | None
    sparse: bool | None
    factor_entries: int | None
    _lines: tuple[str, ...] = dataclasses.field(repr=False)
    hessian: str | None = None
    path: str | None = None

    def __str__(self) -> str:
        return "\n".join(self._lines)


def backend(problem: Problem | None = None) -> Backend:
    """Report whether the CPU kernel is in use, which path a problem's solve takes, and why.

    Args:
        problem: The problem to analyse, without solving it. If None, only the kernel is reported.

    Returns:
        A record of `kernel` (the instruction set of the CPU kernel), `sparse`, `factor_entries`
        (the size of the sparse factor), `hessian` and `path`, each None where it does not apply.
        `hessian` is "exact" or "approximate". `path` is "machine" if the kernel's virtual machine
        runs the whole solve, "mixed" if XLA runs the problem's functions for it, and "xla" if XLA
        runs it all. It is the path of the default solver. Print the record for the reasons.

    Raises:
        TypeError, ValueError, MemoryError: If `solve` would raise them because of the problem.

    Example:
        >>> problem = jd.NLP(lambda x: jnp.sum(jnp.diff(x) ** 2), jnp.zeros(200))
        >>> jd.backend(problem).sparse
        True
    """
    platform = jax.default_backend()
    absence = kernel.absence() if platform == "cpu" else f"the default device is a {platform}"
    instructions = None if absence else kernel.instruction_set()
    lines = [
        f"JAX without the kernel, because {absence}." if absence else f"CPU kernel, {instructions}."
    ]
    if problem is None:
        return Backend(instructions, None, None, tuple(lines))
    flattened = flattening(problem)[0].outputs
    model = flattened.model
    path, why = ("xla", "XLA runs the solve.") if absence else _path(flattened)
    lines.append(why)
    analysis, entries = model.analysis, None
    if analysis is None:
        lines.append(f"Dense, since {model.why_dense}.")
    else:
        entries = analysis.elimination.factor_size(model.is_minimization)
        lines.append(
            f"Sparse: {analysis.hessian.size:,} entries in the Hessian, {analysis.jacobian.size:,} "
            f"in the Jacobian and {entries:,} in the factor."
        )
    if model.why_approximate:
        lines.append(f"The Hessian is approximate (L-BFGS), since {model.why_approximate}.")
    if isinstance(model, FunctionModel) and model.derivatives.offer:
        lines.append(str(model.derivatives.offer))
    hessian = "approximate" if model.why_approximate else "exact"
    return Backend(instructions, analysis is not None, entries, tuple(lines), hessian, path)


def _path(problem: Flattened) -> tuple[str, str]:
    """`Backend.path`, and a sentence about it."""
    loop = check_settings(problem, None, None, None, 0.0, False, False).loop
    dtype = problem.model.x0.dtype

    def solve(model: Model, tol: Array, max_iter: Array) -> Outcome:
        return loop(Task(loop.solver._prepared(model), None, tol, max_iter))

    try:
        left = vm.explain(solve, problem.model, dtype.type(0), np.int32(0), dtype=dtype)
    except vm.Declined as reason:
        return "xla", f"XLA runs the solve, because {reason}."
    if not left:
        return "machine", "Its machine runs the whole solve."
    reasons = ", and ".join(dict.fromkeys(left.values()))
    return "mixed", (
        f"Its machine runs the solver. XLA runs the model ({', '.join(left)}), because {reasons}."
    )
