"""One surrogate over the inputs and a setting together, for a design or for a sweep."""
