"""Pictures of solves and sweeps. They need matplotlib, which is imported when one is drawn."""

from jaxopt_degen.plot.histories import convergence
from jaxopt_degen.plot.sweeps import sweep

__all__ = ["convergence", "sweep"]
