"""Fitting a handbook law to measurements, by maximum likelihood."""

import math

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.inputs.engineering import Parameters

FITTED_LAWS = "normal", "lognormal", "gumbel", "weibull", "gamma", "exponential"
"""The bounded laws are left out, since their fitted ends always lie inside the true ones."""
FEWEST_MEASUREMENTS = 5


def fit(law: str, values: Floats) -> Parameters:
    """The job's keys for the likeliest law of this name. Raises ValueError if there is none."""
    from scipy import stats

    if len(values) < FEWEST_MEASUREMENTS or np.ptp(values) == 0:
        raise ValueError(f"a fit needs at least {FEWEST_MEASUREMENTS} measurements, not all equal")
    if law not in ("normal", "gumbel") and values.min() <= 0:
        raise ValueError(f"a {law} law has only values above 0, but {values.min():g} was measured")
    match law:
        case "normal":
            found = {"mean": values.mean(), "std": values.std()}
        case "lognormal":
            found = {"log_mean": np.log(values).mean(), "log_std": np.log(values).std()}
        case "gumbel":
            loc, scale = stats.gumbel_r.fit(values)
            found = {"mean": loc + np.euler_gamma * scale, "std": scale * math.pi / math.sqrt(6)}
        case "weibull":
            # Its logarithm has Gumbel's law of minima, whose fit needs no starting guess.
            loc, scale = stats.gumbel_l.fit(np.log(values))
            found = {"shape": 1 / scale, "scale": math.exp(loc)}
        case "gamma":
            shape, _, scale = stats.gamma.fit(values, floc=0)
            found = {"shape": shape, "scale": scale}
        case _:
            found = {"mean": values.mean()}
    # Rounded, so that another machine's last digits do not make it another law.
    return {key: float(f"{value:.9g}") for key, value in found.items()}
