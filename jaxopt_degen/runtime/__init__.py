"""How solves are traced and compiled, and spread over batches, threads, devices and hosts."""
