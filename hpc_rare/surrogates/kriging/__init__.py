"""Kriging as the surrogate."""
