"""Other solvers, each set up to run at its best. A module imports only its own peer."""
