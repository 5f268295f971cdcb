"""The question that a run answers."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

from hpc_rare.core.types import State


@dataclass(frozen=True)
class Goal:
    """A question about the model's output.

    The numerics only ever look upward. They work on levels, ``sign * output``, so that the event
    is always a level above a threshold.

    Attributes
    ----------
    quantity : "probability", "quantile" or "mean"
    sign : int
        1 if the event is an output above the threshold, and -1 if it is one below.
    thresholds : tuple of float
        The thresholds of a probability, or the one that a mean is conditional on.
    probability : float or None
        The probability with which a quantile is passed. A mean with one is the mean beyond that
        quantile, which is the expected shortfall.
    log_output : bool
        Whether the model returns the logarithm of what is to be averaged.
    cov : float or None
        The coefficient of variation at which the run may stop.
    confidence : float
        The share of runs in which the interval is to hold the truth.
    subject, event : str
        How the job words the output, or else the whole event. They serve only to name the goal.
    given : float or None
        A milder threshold. The probability is then conditional on passing it.
    evidence : str
        How the job words what is known to have happened. It serves only to name the goal.
    """

    quantity: str
    sign: int
    thresholds: tuple[float, ...] = ()
    probability: float | None = None
    log_output: bool = False
    cov: float | None = None
    confidence: float = 0.95
    subject: str = field(default="g", compare=False)
    event: str = field(default="", compare=False)
    given: float | None = None
    evidence: str = field(default="", compare=False)

    @property
    def level(self) -> float:
        """The level of the furthest threshold."""
        return max(self.sign * threshold for threshold in self.thresholds)

    @property
    def target(self) -> State:
        """What this goal aims at, as data that a checkpoint can hold. A plain mean has none."""
        if self.probability is not None:
            return {"probability": self.probability}
        return {"level": self.level} if self.thresholds else {}

    def __str__(self) -> str:
        side, g = ">" if self.sign > 0 else "<", self.subject
        if self.probability is not None:
            quantile = f"q with P[{g} {side} q] = {self.probability:.10g}"
            return f"E[{g} | {g} {side} {quantile}]" if self.quantity == "mean" else f"({quantile})"
        event = f"{g} {side} {self.sign * self.level + 0:.10g}" if self.thresholds else ""
        if self.quantity == "probability":
            condition = self.evidence if self.given is None else f"{g} {side} {self.given:.10g}"
            return f"P[{self.event or event}{condition and ' | ' + condition}]"
        given = f" | {event}" if event else ""
        return f"log E[exp {g}{given}]" if self.log_output else f"E[{g}{given}]"


def reliability_index(probability: float) -> float:
    """β, the number of standard deviations beyond which a normal law has this probability."""
    if not 0 < probability < 1:
        return math.inf if probability <= 0 else -math.inf
    return 0 - NormalDist().inv_cdf(probability)  # A plain minus sign would print -0 at one half.


def probability_of(index: float) -> float:
    """The inverse of `reliability_index`."""
    return math.erfc(index / math.sqrt(2)) / 2
