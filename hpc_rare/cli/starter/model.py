"""The model. It receives the job's inputs by name, in physical units."""

import math


def utilisation(diameter: float, strength: float, load: float) -> float:
    """Stress over strength. A margin such as this one takes fewer calls than a yes or no."""
    area = math.pi * diameter**2 / 4
    return load / area / strength
