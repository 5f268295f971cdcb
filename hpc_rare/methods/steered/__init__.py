"""Importance sampling that a surrogate steers, for many inputs and a few thousand calls."""
