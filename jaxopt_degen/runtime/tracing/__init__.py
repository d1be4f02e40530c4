"""Turn Python functions into programs that `jit` recognizes from one call to the next."""
