"""The user's simulator: a Python function, an external command or a random path."""
