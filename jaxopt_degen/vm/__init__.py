"""Run a function of one problem in the kernel's vector machine, where it can.

XLA makes a few hundred loops of a solver's step. It takes seconds to compile them, launches each
through its runtime, and vectorizes few of them well. Here the jaxpr becomes a program that the
kernel interprets for a vector of problems at a time, from the start of a solve to its end.
"""

from jaxopt_degen.vm.opcodes import Declined
from jaxopt_degen.vm.primitive import explain, run
from jaxopt_degen.vm.screening import PRIMITIVES

__all__ = ["PRIMITIVES", "Declined", "explain", "run"]
