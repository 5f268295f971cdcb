"""The user's simulator: a Python function or an external command."""
