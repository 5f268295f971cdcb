"""The answer to first_passage.toml, by sampling the union of its half-spaces (Au and Beck 2001).

The load passes its limit when its normal score does. Each draw is made to pass at one instant, and
counts for one over the number of instants at which it passes.
"""

import numpy as np
from scipy import stats


def reference(draws: int = 200_000) -> float:
    scale, rng = 10 * np.sqrt(6) / np.pi, np.random.default_rng(1)
    each = stats.gumbel_r.sf(220, 100 - np.euler_gamma * scale, scale)
    times = np.linspace(0, 1, 50)
    matrix = np.exp(-(((times[:, None] - times) / 0.2) ** 2))
    scores = rng.multivariate_normal(0 * times, matrix, draws, method="eigh")
    instants, passing = rng.integers(50, size=draws), stats.norm.isf(each * rng.random(draws))
    scores += (passing - scores[np.arange(draws), instants])[:, None] * matrix[instants]
    return 50 * each * np.mean(1 / np.maximum(1, (scores > stats.norm.isf(each)).sum(axis=1)))


if __name__ == "__main__":
    print(f"{reference():.3g}")
