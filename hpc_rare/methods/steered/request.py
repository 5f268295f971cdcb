"""What a plan asks of one round."""

from dataclasses import dataclass

from numpy.random import Generator

from hpc_rare.methods.steered.known import Known
from hpc_rare.methods.steered.round import Round


@dataclass(frozen=True)
class Request:
    """All that a round depends on.

    Attributes
    ----------
    known : Known
    last : Round
        The round before.
    count : int
        The number of points.
    levels : tuple of float
        The levels to aim at, the furthest last. For a quantile: its estimate so far, if it has one.
        A plain mean has neither these nor a `probability`.
    probability : float or None
        That of a quantile or a shortfall.
    sampling, searching : bool
        Whether to draw a weighted sample, and to look for other modes.
    opens, gradient : bool
        Whether the run needs its opening rounds, and whether they begin with the gradient.
    for_mean : bool
        Whether the size of a failing output matters too.
    steps : int
        The length of the training.
    """

    known: Known
    last: Round
    count: int
    levels: tuple[float, ...]
    probability: float | None
    sampling: bool
    searching: bool
    steps: int
    rng: Generator
    opens: bool = True
    gradient: bool = False
    for_mean: bool = False
