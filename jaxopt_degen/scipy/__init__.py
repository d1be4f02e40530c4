"""SciPy's `minimize`, for functions that JAX can differentiate."""

from jaxopt_degen.scipy.driver import minimize

__all__ = ["minimize"]
