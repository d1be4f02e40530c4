"""Replace the kinks in a traced problem by unknowns and smooth rows."""
