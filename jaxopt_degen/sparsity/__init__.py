"""Find the patterns of a problem's derivatives, and compute only those entries."""
