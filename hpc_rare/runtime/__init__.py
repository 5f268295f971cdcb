"""The master loop that drives every method, and the workers, signals and clusters it uses."""
