"""The random inputs, as a map from standard normal space to physical units."""
