"""A surrogate for many inputs, which learns the order of the outputs, and its samples."""
