"""Increasing walks over the trajectories of a program that advances in segments."""
