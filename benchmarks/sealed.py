"""Models from other fields, which were written before `steered` was tuned and are only measured.

python -m benchmarks.sealed [NAME...]     computes their references again

Do not tune on them. A change that is made for one of these moves it to `benchmarks.realistic`.
"""

import numpy as np

import hpc_rare
from benchmarks.realistic import Model, factor, law, normals
from benchmarks.sweep import options


def heated_wall(x):
    """The temperature in 20 layers that are cooled on both faces. Five of them give off heat."""
    resistances = np.column_stack([1 / x[:, 25], 0.1 / x[:, :20], 1 / x[:, 26]]).cumsum(axis=1)
    places, total = resistances[:, :-1], resistances[:, -1:]
    sources = places[:, None, 2::4]
    near, far = np.minimum(places[..., None], sources), np.maximum(places[..., None], sources)
    return np.sum(near * (1 - far / total[..., None]) * x[:, None, 20:25], axis=2)


_CELLS = np.arange(16)
_CHANNEL = np.linalg.cholesky(0.7**2 * np.exp(-np.abs(np.subtract.outer(_CELLS, _CELLS)) / 4))


def aquifer(x):
    """The speed at which a solute reaches a well, through each of three lognormal channels."""
    resistance = np.exp(-x[:, 3:].reshape(-1, 3, 16) @ _CHANNEL.T).mean(axis=2)
    gradient, porosity, sorption = x[:, :3].T
    return (gradient / (porosity * (1 + sorption)))[:, None] * [1, 0.9, 0.8] / resistance


def dike(x):
    """The water above the crest at ten sections of a river, which a tributary joins halfway."""
    flow = x[:, :1] + x[:, 1:2] * (np.arange(10) >= 5)
    widths = np.repeat([300, 380], 5)
    return (flow / (x[:, 2:12] * widths * np.sqrt(1e-3))) ** 0.6 + x[:, 12:22] - x[:, 22:]


def transfer(x):
    """How far a perigee is above and below its corridor, in km, after three burns with errors."""
    gravity, radius = 398_600.0, 7000 + 2 * x[:, 0]
    outward, along = 0.002 * x[:, 1], np.sqrt(gravity / 7000) + 0.001 * x[:, 2]
    for burn, wanted in enumerate([-0.06, -0.05, -0.05]):
        size, pitch, yaw = x[:, 3 + burn] * wanted, 0.06 * x[:, 6 + burn], 0.06 * x[:, 9 + burn]
        outward = outward + size * np.sin(pitch)
        along = along + size * np.cos(pitch) * np.cos(yaw)
    semi_latus = (radius * along) ** 2 / gravity
    eccentricity = np.hypot(semi_latus / radius - 1, radius * along * outward / gravity)
    miss = semi_latus / (1 + eccentricity) - 6437
    return np.column_stack([miss, -miss])


def ruin(x):
    """An insurer's loss after each of 36 months of skewed claims, with uncertain inflation."""
    claims = x[:, 1:] * np.exp(x[:, :1] * np.arange(36))
    return np.cumsum(claims - 1.35, axis=1)


_MARKET = np.random.default_rng(26).uniform(0.3, 1, (3, 20))


def option_book(x):
    """The loss on short options on 20 assets, whose returns have heavy tails and a common part."""
    returns = 0.6 * x[:, :1] + _MARKET[0] * x[:, 1:]
    return returns @ (_MARKET[1] - 0.8) + np.maximum(np.abs(returns) - 1, 0) @ _MARKET[2] / 2


def controller(x):
    """The peak of a PI loop's response to a step, for a plant with three lags and a resonance."""
    gain, lags, frequency, damping = x[:, 0] * x[:, 1] * x[:, 2], x[:, 3:6].T, x[:, 6], x[:, 7]
    stages, bend, rate, integral, peak = np.zeros((3, len(x))), 0.0, 0.0, 0.0, 0.0
    for _ in range(80):
        error = 1 - bend
        integral = integral + 0.15 * error
        drive = np.minimum(gain * (0.6 * error + 0.25 * integral), x[:, 8])
        stages += 0.15 * (np.vstack([drive, stages[:2]]) - stages) / (lags * [[1.5], [0.8], [0.5]])
        rate = rate + 0.15 * frequency * (frequency * (stages[2] - bend) - 2 * damping * rate)
        bend = bend + 0.15 * rate
        peak = np.maximum(peak, bend)
    return peak


def pumps(x):
    """The demand less the capacity of each of five stations. A pump is off, halved or sound."""
    return x[:, :1] - x[:, 1:].reshape(-1, 5, 6) @ [0.5, 0.5, 1, 1, 1.5, 1.5] / 2


def fatigue(x):
    """Miner's sum over 40 seasons, at two welds that feel them differently."""
    weights = np.array([np.linspace(0.5, 1.5, 40), np.linspace(1.5, 0.5, 40)]).T / 40
    return (x[:, 3:] * x[:, :1]) ** 3 @ weights / x[:, 1:3]


def reservoir(x):
    """How far a reservoir is drawn down in each of 24 months. When it is full, it spills."""
    season, drawn, history = 1 + 0.5 * np.cos(np.pi * np.arange(24) / 6), 0.0, []
    for inflow in (season * x[:, 1:]).T:
        drawn = np.maximum(drawn + x[:, 0] - inflow, 0)
        history.append(drawn)
    return np.transpose(history)


_WALL = {
    "conductivity": factor(0.4, size=20),
    "source": law("gamma", mean=1, cov=0.3, size=5),
    "film": law("weibull", shape=5, scale=2, size=2),
}
_AQUIFER = {
    "gradient": factor(0.15),
    "porosity": law("uniform", lower=0.2, upper=0.35),
    "sorption": law("exponential", mean=0.5),
    "field": normals(48),
}
_DIKE = {
    "river": law("gumbel", mean=1300, std=450),
    "tributary": law("gumbel", mean=400, std=300),
    "roughness": law("triangular", lower=18, mode=30, upper=42, size=10),
    "bed": law("uniform", lower=-0.4, upper=0.4, size=10),
    "crest": law("normal", mean=0, std=0.25, size=10),
}
_TRANSFER = {"state": normals(3), "thrust": factor(0.02, size=3), "pointing": normals(6)}
_RUIN = {
    "inflation": law("normal", mean=0, std=0.003),
    "claims": law("gamma", mean=1, cov=0.7, size=36),
}
_CONTROLLER = {
    "gain": factor(0.1, size=3),
    "lag": factor(0.15, size=3),
    "frequency": law("normal", mean=4, std=0.3),
    "damping": law("uniform", lower=0.1, upper=0.4),
    "saturation": law("uniform", lower=1.8, upper=3),
}
_PUMPS = {
    "demand": factor(0.15),
    "pump": law("discrete", values=[0, 1, 2], probabilities=[0.02, 0.06, 0.92], size=30),
}
_FATIGUE = {
    "model": factor(0.06),
    "capacity": factor(0.25, size=2),
    "stress": law("weibull", shape=2, scale=1, size=40),
}
_RESERVOIR = {"demand": law("normal", mean=0.7, std=0.04), "inflow": factor(0.6, size=24)}

SEALED = {
    "wall27": Model(_WALL, heated_wall, 8.5, 1.555e-6, 0.01),
    "aquifer51": Model(_AQUIFER, aquifer, 24, 3.456e-6, 0.01),
    "dike32": Model(_DIKE, dike, 8.2, 1.829e-7, 0.01),
    "transfer12": Model(_TRANSFER, transfer, 47.5, 1.193e-7, 0.01),
    "ruin37": Model(_RUIN, ruin, 12.7, 1.019e-5, 0.01),
    "options21": Model({"shock": law("t", df=8, size=21)}, option_book, 55, 1.681e-6, 0.01),
    "controller9": Model(_CONTROLLER, controller, 1.175, 1.279e-6, 0.01),
    "pumps31": Model(_PUMPS, pumps, 0.1, 3.6241e-7),
    "fatigue43": Model(_FATIGUE, fatigue, 9.7, 3.152e-7, 0.01),
    "reservoir25": Model(_RESERVOIR, reservoir, 5.5, 3.715e-6, 0.01),
}
"""The references are from `walks`, which use no surrogate. That of `pumps31` is by convolution."""

if __name__ == "__main__":
    chosen = options(__doc__, list(SEALED), seeds=1)
    for name in chosen.cases:
        model, keys = SEALED[name], {"cov": 0.01, "seed": 26, "vectorized": True}
        found = hpc_rare.probability(model.largest, model.inputs, above=model.limit, **keys)
        print(name, found, flush=True)
