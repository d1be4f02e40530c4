"""Derivatives of every mode and order, from those that a function offers."""
