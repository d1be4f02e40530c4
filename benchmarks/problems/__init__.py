"""The benchmark problems. Importing them loads neither jaxopt_degen nor a peer."""
