"""Cheap stand-ins for an expensive model, and the choice of where to run it next."""
