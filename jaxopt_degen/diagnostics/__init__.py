"""Show a user what a solver did."""
