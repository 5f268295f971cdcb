"""The fragility curve of ../frame.toml without OpenSees or hpc-rare: python reference.py

It steps the equation of motion explicitly, for a plain sample of the frames. The capacity is
integrated exactly.
"""

import numpy as np
from scipy import stats

GRAVITY, DAMPING, HARDENING, STEP, STEPS = 9.81, 0.05, 0.05, 0.002, 1000
PEAKS = 0.2, 0.225, 0.25, 0.275, 0.3, 0.35, 0.4, 0.45


def lognormal(mean, cov):
    return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))


def largest_drift(period, strength, pulse, peak):
    frequency = 2 * np.pi / period
    stiffness, limit = frequency**2, (1 - HARDENING) * strength * GRAVITY
    viscous = DAMPING * frequency * STEP
    drift, speed, yielding, largest = np.zeros((4, len(period)))
    for time in STEP * np.arange(STEPS):
        ground = peak * GRAVITY * np.sin(2 * np.pi * time / pulse) * (time < pulse)
        force = ground + HARDENING * stiffness * drift + yielding
        speed = ((1 - viscous) * speed - STEP * force) / (1 + viscous)
        drift += STEP * speed
        yielding = np.clip(yielding + (1 - HARDENING) * stiffness * STEP * speed, -limit, limit)
        largest = np.maximum(largest, np.abs(drift))
    return largest


if __name__ == "__main__":
    shares = stats.qmc.Sobol(3, seed=1).random(2**15).T
    laws = lognormal(0.5, 0.1), lognormal(0.25, 0.15), lognormal(0.8, 0.1)
    frames = [law.ppf(share) for law, share in zip(laws, shares, strict=True)]
    for peak in PEAKS:
        print(peak, f"{lognormal(0.1, 0.2).cdf(largest_drift(*frames, peak)).mean():.4g}")
