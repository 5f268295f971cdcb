"""Simulations and weighted samples, which methods make and questions read."""
