"""What the commands share. Importing it does not import JAX, so a command can pin itself first."""
