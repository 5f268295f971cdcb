"""The formulas of a job: a small, safe language, and the names that it can use."""
