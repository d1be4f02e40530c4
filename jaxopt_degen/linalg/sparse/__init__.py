"""The sparse back end: a pattern is analysed once, and factored in a fixed order."""
