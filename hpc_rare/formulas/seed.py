"""The seed of a simulator that draws its own random numbers.

It is a hash of the point. Each call so has a fresh one that follows from the run's seed, no method
can steer it, and a point that is simulated again gets the same one.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats

SEED = "seed"
"""What a template and a Python model call it."""
DRAW = "draw"
"""A standard normal that no simulator sees. It tells points apart whose inputs may be the same."""
LARGEST_SEED = 2**31 - 2
"""Seeds run from 1 to this, which the generators of most solvers accept."""


def seeds_of(points: Floats) -> Floats:
    """One for each of ``(n, d)`` points."""
    rows = np.ascontiguousarray(points + 0.0, "<f8")
    digests = b"".join(hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in rows)
    return 1.0 + np.frombuffer(digests, "<u8") % LARGEST_SEED


@dataclass(frozen=True)
class Seed:
    """The seed as a value that is derived from those `columns` of a point."""

    columns: tuple[str, ...]

    size = 1

    @property
    def names(self) -> set[str]:
        """A simulator that gets the seed does not thereby depend on any value."""
        return set()

    def __call__(self, values: Mapping[str, Floats], count: int) -> Floats:
        return seeds_of(np.hstack([values[name] for name in self.columns]))[:, None]
