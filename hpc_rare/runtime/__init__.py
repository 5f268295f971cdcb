"""The one master loop, and the workers, signals and clusters that it runs with."""
