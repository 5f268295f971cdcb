"""A weighted sample of the inputs' law, and the mean of any function over it.

It consists of parts, each unbiased by itself. They are averaged with shares that were fixed before
their outputs were known.

`expect` takes one function. A quantity that is made of several means, such as a ratio, gets its
error by putting its own linearisation to `expect`. That allows for the covariance of those means,
and it keeps one rule for the degrees of freedom and for parts that disagree.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from hpc_rare.core import Bools, Diagnostic, Floats, State
from hpc_rare.core.diagnostic import as_text, from_text
from hpc_rare.estimators.intervals import LEAST_FREEDOM, critical_value, lognormal_interval
from hpc_rare.evidence.parts import Draws, Part, Strata
from hpc_rare.evidence.simulations import Simulations

_LARGEST_TERM = 0.2
"""The largest term is trimmed to this share of the others' sum, or to the second largest."""
_AT_ODDS = 0.02
"""If the scatter between the parts has a smaller chance than this, the error is taken from it."""
_DOMINANT_SHARE = 0.15
"""One weight with this share of the sum is too much for a normal approximation of the error."""


class Expectation(NamedTuple):
    """An estimated mean, its standard error, and the degrees of freedom of that error."""

    mean: float
    error: float
    freedom: float

    @property
    def cov(self) -> float:
        return self.error / abs(self.mean) if self.mean else math.inf

    def half_width(self, confidence: float) -> float:
        return critical_value(confidence, self.freedom) * self.error

    def lognormal_interval(self, confidence: float) -> tuple[float, float]:
        """The interval of a probability, whose error is close to normal on the log scale."""
        return lognormal_interval(min(1.0, self.mean), self.half_width(confidence) / self.mean)


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Simulations with weights, and what is known of the questions that they can answer.

    Attributes
    ----------
    parts : sequence of Part
    shares : (len(parts),)
        They sum to 1.
    simulations : Simulations or None
        A row for each weight. A method that makes millions of draws keeps none.
    sign : int
        That of the goal for which it was drawn.
    aims : tuple of float
        The probabilities of the events for which it was drawn. It has none if it is for a mean.
    unexpected : (n,) or None
        Marks the points that failed although the surrogate that chose them took them for safe.
    diagnostics : tuple of Diagnostic
        The reasons to think that it lacks a region. Every answer from it carries them.
    unit : float
        All the weights are to be multiplied by this, which keeps very small ones precise.
    """

    parts: Sequence[Part]
    shares: Floats
    simulations: Simulations | None = None
    sign: int = 1
    aims: tuple[float, ...] = ()
    unexpected: Bools | None = None
    diagnostics: tuple[Diagnostic, ...] = ()
    unit: float = 1.0

    @classmethod
    def independent(cls, log_weights: Floats, count: int, **errors: float) -> "WeightedSample":
        """From the log density ratios at some of `count` draws. `errors` are as for `Draws`."""
        largest = float(log_weights.max())
        part = Draws(np.exp(log_weights - largest) / count, count, **errors)
        return cls([part], np.ones(1), unit=math.exp(largest))

    def pooled_with(self, later: "WeightedSample") -> "WeightedSample":
        """The average of this sample and a later one for the same events, by their sizes."""
        both, total = (self, later), len(self) + len(later)
        return replace(
            later,
            parts=[*self.parts, *later.parts],
            shares=np.concatenate([each.shares * len(each) / total for each in both]),
            simulations=self.rows.joined(later.rows),
            unexpected=np.concatenate([each.surprises for each in both]),
            diagnostics=tuple(dict.fromkeys(self.diagnostics + later.diagnostics)),
        )

    def __len__(self) -> int:
        return len(self._weights)

    @property
    def rows(self) -> Simulations:
        assert self.simulations is not None
        return self.simulations

    @cached_property
    def levels(self) -> Floats:
        return self.sign * self.rows.response

    @property
    def surprises(self) -> Bools:
        return np.zeros(len(self), dtype=bool) if self.unexpected is None else self.unexpected

    @property
    def weights(self) -> Floats:
        """``weights @ f(rows)`` is unbiased for the mean of f under the inputs' law."""
        return self.unit * self._weights

    @cached_property
    def _weights(self) -> Floats:
        return np.concatenate([p.weights * s for p, s in zip(self.parts, self.shares, strict=True)])

    def _split(self, values: Floats) -> list[Floats]:
        return np.split(values, np.cumsum([len(part.weights) for part in self.parts])[:-1])

    def expect(self, values: Floats | Bools | None = None) -> Expectation:
        """The mean of a function that has these ``(n,)`` values at the rows, by default all 1."""
        values = np.ones(len(self)) if values is None else values
        if not (size := float(self._weights @ np.abs(values))):
            return Expectation(0.0, 0.0, LEAST_FREEDOM)
        # In units of this size no square can underflow, however rare the event.
        weights, scaled = self._split(self._weights), self._split(values / size)
        pieces = list(zip(self.parts, weights, scaled, self.shares, strict=True))
        variances, scatters = np.transpose([p.variance(w, f, s) for p, w, f, s in pieces])
        variance = variances.sum()
        freedom = variance**2 / (scatters.sum() + 1e-300)  # Satterthwaite's rule.

        sums = np.array([w @ f for _, w, f, _ in pieces])
        if (spare := len(pieces) - 1) and variance:
            # Each part is judged by the whole error too, since its own is low just when it is low.
            allowed = np.maximum(variances, variance * self.shares**2 / (self.shares @ self.shares))
            scatter = np.sum((sums - self.shares * sums.sum()) ** 2 / (allowed + 1e-300))
            if special.chdtrc(spare, scatter) < _AT_ODDS:
                variance, freedom = variance * scatter / spare, spare
        mean, error = self.unit * float(self._weights @ values), self.unit * size * variance**0.5
        return Expectation(mean, float(error), max(LEAST_FREEDOM, float(freedom)))

    def trimmed(self, values: Floats | Bools) -> "WeightedSample":
        """The sample with the weight of its largest term cut back, if that is far above the rest.

        A region of large weights is seldom visited, and one visit would then rule the estimate.
        """
        terms = self._weights * np.abs(values)
        free = np.concatenate([part.may_be_trimmed for part in self.parts])
        if np.count_nonzero(terms) < 2 or not free[first := terms.argmax()]:
            return self
        others = np.delete(terms, first)
        factors = np.ones(len(terms))
        factors[first] = min(1, max(others.max(), _LARGEST_TERM * others.sum()) / terms[first])
        pairs = zip(self.parts, self._split(factors), strict=True)
        return replace(self, parts=[replace(p, weights=p.weights * f) for p, f in pairs])

    @property
    def is_census(self) -> bool:
        """Whether every candidate was simulated, as when discrete inputs have few states."""
        marks = (part.certain if isinstance(part, Strata) else None for part in self.parts)
        return all(each is not None and each.all() for each in marks)

    @property
    def is_dominated(self) -> bool:
        """Whether one weight is a large part of the sum, and half of the sum of squares."""
        terms = self._weights / self._weights.sum()
        return bool(terms.max() > _DOMINANT_SHARE and terms.max() ** 2 > terms @ terms / 2)

    def level_of(self, probability: float) -> float:
        """The lowest of the sample's levels that is passed with at most this probability."""
        order = np.argsort(-self.levels)

        def level_under(weights: Floats) -> float:
            place = np.searchsorted(np.cumsum(weights[order]), probability, "right")
            return float(self.levels[order[min(int(place), len(order) - 1)]])

        # One huge weight would put the level at its own point, so the trimmed ones decide.
        return level_under(self.trimmed(self.levels >= level_under(self.weights)).weights)

    def state(self) -> State:
        """The plain data of a sample whose parts are all `Strata`."""
        parts = [part.state() for part in self.parts if isinstance(part, Strata)]
        return {
            "parts": {f"{index:04d}": part for index, part in enumerate(parts)},
            "shares": self.shares,
            "simulations": self.rows.state(),
            "sign": self.sign,
            "aims": np.array(self.aims),
            "unexpected": self.surprises,
            "diagnostics": as_text(self.diagnostics),
        }

    @classmethod
    def from_state(cls, state: State) -> "WeightedSample":
        return cls(
            [Strata(**state["parts"][name]) for name in sorted(state["parts"])],
            state["shares"],
            Simulations.from_state(state["simulations"]),
            state["sign"],
            tuple(state["aims"].tolist()),
            state["unexpected"],
            tuple(from_text(state["diagnostics"])),
        )
