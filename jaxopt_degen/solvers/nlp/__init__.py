"""The two solvers of nonlinear programs, and the global phase that they share."""
