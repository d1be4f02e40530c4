"""Vicente and Wright's stabilized primal-dual method, and the global phase that leads to it."""

from jaxopt_degen.solvers.interior_point.solver import InteriorPoint

__all__ = ["InteriorPoint"]
