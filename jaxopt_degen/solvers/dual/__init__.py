"""The dual active-set method for small dense convex QPs."""
