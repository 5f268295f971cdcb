"""The pipe of jobs/corrosion.toml, and its probability of failure without hpc-rare."""

import numpy as np

YEARS, WALL, DIAMETER = np.arange(1, 51), 10.0, 500.0


def pipe(coating, speed, fy):
    """The pressure that the corroded wall can hold in each year, by Barlow's formula."""
    depth = speed * np.maximum(YEARS - coating, 0) ** 0.6
    return {"capacity": 2 * fy * (WALL - depth) / DIAMETER}


def reference():
    """The probability of a failure by each year. Given the pipe, the years are independent."""
    from scipy import special, stats

    def lognormal(mean, cov):
        return stats.lognorm(np.log1p(cov**2) ** 0.5, scale=mean / np.hypot(1, cov))

    scores, weights = special.roots_hermitenorm(40)
    laws = lognormal(12, 0.4), stats.gamma(1 / 0.3**2, scale=0.15 * 0.3**2), lognormal(420, 0.05)
    tails = special.ndtr(-np.abs(scores))
    grids = np.meshgrid(*(np.where(scores < 0, law.ppf(tails), law.isf(tails)) for law in laws))
    scale = 8 * 0.06 * 6**0.5 / np.pi
    capacity = pipe(*(grid[..., None] for grid in grids))["capacity"]
    rates = np.exp((8 - np.euler_gamma * scale - capacity) / scale)
    return np.einsum("i,j,k,ijkt->t", *[weights / weights.sum()] * 3, -np.expm1(-rates.cumsum(-1)))


if __name__ == "__main__":
    for year, probability in zip(YEARS, reference(), strict=True):
        print(f"{year} {probability:.4g}")
