"""Make the tables and pictures of the manual's benchmark pages from the saved results."""
