"""The chunk size: how much work a worker is sent at a time.

Every message costs time, so a cheap model should get much work in each. An expensive one should get
single points, so that the workers stay evenly loaded and a kill loses little. The model's cost is
not known beforehand, so it is measured during the run. The chunk size changes the speed of a run,
but never its answer.
"""

import math

CHEAP = 1e-3
"""Below this many seconds a call, a message for each point would cost more than the model."""
_CALLS_TO_JUDGE = 8
"""The calls to time before a model counts as cheap, so that one quick call does not decide."""
_DISCOUNT = 0.9
"""The weight that earlier timings keep at each reply. The cost follows about the last ten."""
_FREE_SECONDS = 2 * CHEAP
"""A chunk's extra points count as free if it takes less than this many seconds. The margin allows
for noise in the timing."""
_FREE_SLOWDOWN = 1.5
"""They also count as free if it takes less than this multiple of the quickest chunk's time."""


class ChunkSize:
    """Chooses the size of the next piece of work from the timings of earlier ones.

    Parameters
    ----------
    grain : {"batch", "evaluation", "auto"}
        Whether workers get whole tasks, single points, or whichever suits the model's cost.
    vectorized : bool
        Whether the model takes many points in one call.
    """

    def __init__(self, grain: str, vectorized: bool):
        self._grain, self._vectorized = grain, vectorized
        self._seconds = self._calls = 0.0
        self._calls_seen = 0
        self._size = 1
        self._quickest = math.inf

    @property
    def cost(self) -> float:
        """The recent mean of the seconds that a point takes, or 0 before any has been timed."""
        return self._seconds / self._calls if self._calls else 0.0

    @property
    def whole_tasks(self) -> bool:
        """Whether workers should step tasks themselves."""
        if self._grain != "auto":
            return self._grain == "batch"
        return self.is_cheap

    @property
    def is_cheap(self) -> bool:
        """Whether the model has proved cheap, and the job does not treat it as expensive."""
        return (
            self._grain != "evaluation"
            and self._calls_seen >= _CALLS_TO_JUDGE
            and self.cost < CHEAP
        )

    def points_to_send(self, waiting: int) -> int:
        """Return how many of the `waiting` points should go into the next message."""
        return waiting if self.whole_tasks else min(waiting, self._size)

    def observe(self, calls: int, seconds: float) -> None:
        """Record that a worker's model took `seconds` for `calls` points."""
        self._seconds = _DISCOUNT * self._seconds + seconds
        self._calls = _DISCOUNT * self._calls + calls
        self._calls_seen += calls
        if self._vectorized and calls == self._size:
            # A vectorized model gets more points at once for as long as they come almost free.
            self._quickest = min(self._quickest, seconds)
            if seconds < (free := max(_FREE_SECONDS, _FREE_SLOWDOWN * self._quickest)):
                self._size *= 2
            elif seconds > 2 * free:
                self._size = max(1, self._size // 2)
