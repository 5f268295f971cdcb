"""A run as it is stored, and all that can be read from it without calling the model."""
