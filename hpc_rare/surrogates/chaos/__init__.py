"""A polynomial chaos expansion as the surrogate."""
