"""What the user wrote: checked, flattened to one model, and differentiated."""
