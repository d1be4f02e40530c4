"""Say which linear algebra runs."""

import dataclasses

import jax

from jaxopt_degen.native import kernel
from jaxopt_degen.problems.base import Problem, flattening
from jaxopt_degen.problems.functions import FunctionModel


@dataclasses.dataclass(frozen=True)
class Backend:
    """What `backend` found. Printing it gives the reasons too.

    Attributes:
        kernel: The instruction set of the compiled CPU kernel, or None if JAX does all the work.
        sparse: Whether the problem's matrices are sparse, or None if no problem was given.
        factor_entries: The size of the sparse factor, or None if there is none.
        hessian: "exact" or "approximate", or None if no problem was given.
    """

    kernel: str | None
    sparse: bool | None
    factor_entries: int | None
    _lines: tuple[str, ...] = dataclasses.field(repr=False)
    hessian: str | None = None

    def __str__(self) -> str:
        return "\n".join(self._lines)


def backend(problem: Problem | None = None) -> Backend:
    """Report whether the CPU kernel is in use, and how a problem's derivatives are taken.

    Args:
        problem: The problem to analyse, without solving it. If None, only the kernel is reported.

    Returns:
        A record of `kernel` (the instruction set of the CPU kernel), `sparse`, `factor_entries`
        (the size of the sparse factor) and `hessian`, each None where it does not apply. Print it
        for the reasons.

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
    model = flattening(problem)[0].outputs.model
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
    if isinstance(model, FunctionModel) and model.offer:
        lines.append(str(model.offer))
    hessian = "approximate" if model.why_approximate else "exact"
    return Backend(instructions, analysis is not None, entries, tuple(lines), hessian)
