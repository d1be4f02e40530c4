"""The optimality conditions: residuals, tolerances, scaling, and which rows are active."""
