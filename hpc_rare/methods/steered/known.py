"""The simulations that a run has so far, and why each one was made."""

import math
from dataclasses import dataclass, fields

import numpy as np

from hpc_rare.core import Bools, Floats, Ints, Singles
from hpc_rare.densities.fitting import unit_vectors
from hpc_rare.estimators.intervals import binomial_interval
from hpc_rare.evidence.simulations import Purpose, Simulations
from hpc_rare.inputs.space import Space
from hpc_rare.methods.steered.round import Round

_RECENT_ROUNDS = 3
"""The points of these last rounds show what the network knows now."""
UNEXPECTED = 2.0
"""A failure is unexpected if its score was this many times the noise short of the cut."""
_SURE = 3.0
"""A point of ordinary size is surely safe if its margin is below minus this."""
_SURE_POWER = 1.5
"""That bound grows as this power of the point's spread. The terms that the network has not learnt
act as noise, and linear ones grow as the spread and curved ones as its square."""
_STRAY = 2.0
"""A crash is stray if it lies this many times as far short of the tangent planes as any failing
output does. Where the boundary is curved, the widest probes fail short of them, and crash next."""
PROBES_THAT_FAIL = 0.04
"""The share of the probes that would fail if a missing mode were as likely as all known ones."""
TOLERATED = 0.3
"""If `Known.missing_mode` is above this, the result warns, and its interval allows for the mode."""
_MISSING_MODE = {Purpose.PROBE: (2, PROBES_THAT_FAIL), Purpose.FOLLOW_UP: (4, 0.4)}
"""For surely safe points of each purpose: the fewest failures that count as evidence, and that
share."""


@dataclass(frozen=True)
class Known:
    """A row for each simulation, as the network sees it.

    Attributes
    ----------
    normal : (n, d)
        The points, in standard normal space.
    levels : (n,)
        NaN where an extreme point crashed, and infinite where `on_failure` decided.
    purposes, rounds : (n,)
        Why and when each was made. Given points have the round -1.
    margins : (n,)
        How many times its noise the network that chose the point put it beyond the threshold.
    noises : (n,)
        That noise, or 0 if no network judged the point.
    ordinary : (n,)
        Whether it is as mild as most of the inputs' own draws.
    """

    normal: Singles
    levels: Floats
    purposes: Ints
    rounds: Ints
    margins: Floats
    noises: Floats
    ordinary: Bools

    @classmethod
    def given(cls, table: Simulations, space: Space, sign: int) -> "Known":
        """Simulations that no network of this run has judged."""
        normal, count = space.to_normal(table.inputs).astype(np.float32), len(table)
        flags = np.zeros(count), np.zeros(count), table.made_for(Purpose.ORDINARY)
        return cls(normal, sign * table.response, table.purpose, np.full(count, -1), *flags)

    @classmethod
    def of_round(cls, index: int, chosen: Round, levels: Floats) -> "Known":
        rounds, noises = np.full(len(levels), index), np.full(len(levels), chosen.noise)
        judged = chosen.margins, noises, chosen.ordinary
        return cls(chosen.normal, levels, chosen.purposes, rounds, *judged)

    @classmethod
    def joined(cls, *parts: "Known") -> "Known":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def made_for(self, *purposes: Purpose) -> Bools:
        return np.isin(self.purposes, purposes)

    def latest(self, rounds: int) -> Bools:
        """Which points are from this many last rounds."""
        return self.rounds > self.rounds.max(initial=-1) - rounds

    @property
    def recent(self) -> Bools:
        return self.latest(_RECENT_ROUNDS)

    @property
    def teaching(self) -> Bools:
        """Which points have a rank to learn from. A crash has one only if it is the event."""
        return (self.levels > -np.inf) & ~self.made_for(Purpose.GRADIENT)

    @property
    def spreads(self) -> Floats:
        """The root mean square of each point's coordinates."""
        return np.sqrt(np.einsum("ij,ij->i", self.normal, self.normal) / self.normal.shape[1])

    def surely_safe(self) -> Bools:
        """Which points the network was sure of, when it chose them."""
        return self.margins < -_SURE * self.spreads**_SURE_POWER

    def unexpected_crashes(self, since: int = 0) -> int:
        """The crashes that count as the event where the network expected none, from a round on."""
        unexpected = (self.levels == np.inf) & (self.margins < -UNEXPECTED)
        return int(np.count_nonzero(unexpected & (self.rounds >= since)))

    def stray_crashes(self, design_points: Floats, level: float) -> int:
        """The crashes among the first points that no failure mode of the output explains.

        Those points were chosen before there was a network, so they have no margin. They are judged
        by their depth behind the tangent planes at the ``(k, d)`` design points. A design point
        counts only if an output has failed there, since the network may know a crash by heart.
        """
        failing = np.isfinite(self.levels) & (self.levels > level)
        unjudged = (self.levels == np.inf) & (self.margins == 0)
        if not (failing.any() and unjudged.any() and len(design_points)):
            return 0
        depths = self.normal @ unit_vectors(design_points).T - np.linalg.norm(design_points, axis=1)
        depths = depths[:, np.unique(depths[failing].argmax(axis=1))].max(axis=1)
        return int(np.count_nonzero(depths[unjudged] < _STRAY * min(0, depths[failing].min())))

    def most_crash_evidence(self) -> float:
        """An upper 95% bound on `missing_mode` for a region of crashes, from all the probes."""
        probes = self.made_for(Purpose.PROBE) & (self.margins < 0)
        if not probes.any():
            return math.inf
        crashes = int(np.count_nonzero(self.levels[probes] == np.inf))
        most = binomial_interval(crashes, int(probes.sum()), 0.9)[1]
        return most / PROBES_THAT_FAIL

    def missing_mode(self, level: float, since: int = 0) -> float:
        """How often the search has failed where it was surely safe, from a round on.

        It is about 1 if a missing mode is as likely as all the known ones.
        """
        found, sure = 0.0, self.surely_safe() & (self.rounds >= since) & ~np.isnan(self.levels)
        for purpose, (fewest, rate) in _MISSING_MODE.items():
            failing = self.levels[sure & self.made_for(purpose)] > level
            found = max(found, failing.mean() / rate) if failing.sum() >= fewest else found
        return float(found)
