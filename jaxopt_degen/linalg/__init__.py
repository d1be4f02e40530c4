"""Factor and solve the stabilized Newton system."""
