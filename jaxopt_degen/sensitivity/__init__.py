"""Derivatives of a solution. They see the problem and its solution, never the solver."""
