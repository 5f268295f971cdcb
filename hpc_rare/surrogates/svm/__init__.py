"""A support vector machine as the surrogate."""
