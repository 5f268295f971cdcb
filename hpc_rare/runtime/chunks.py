"""How much work to send a worker at a time, from what the model is seen to cost."""

import math

CHEAP = 1e-3
"""Seconds a call under which messages about single points would cost more than the model."""
_CALLS_TO_JUDGE = 8
_MEMORY = 0.9


class ChunkSize:
    """`grain` is "batch", "evaluation", or "auto" to choose between them as the run goes."""

    def __init__(self, grain: str, vectorized: bool):
        self._grain, self._vectorized = grain, vectorized
        self._seconds = self._calls = 0.0
        self._calls_seen = 0
        self._width = 1
        self._quickest = math.inf

    @property
    def cost(self) -> float:
        """Seconds a call, lately."""
        return self._seconds / self._calls if self._calls else 0.0

    @property
    def whole_tasks(self) -> bool:
        """Whether workers should step tasks themselves."""
        if self._grain != "auto":
            return self._grain == "batch"
        return self._calls_seen >= _CALLS_TO_JUDGE and self.cost < CHEAP

    def points_to_send(self, waiting: int) -> int:
        return waiting if self.whole_tasks else min(waiting, self._width)

    def observe(self, calls: int, seconds: float) -> None:
        self._seconds = _MEMORY * self._seconds + seconds
        self._calls = _MEMORY * self._calls + calls
        self._calls_seen += calls
        if self._vectorized and calls == self._width:
            # A vectorized model gets more points at once for as long as they come almost free.
            self._quickest = min(self._quickest, seconds)
            if seconds < max(2 * CHEAP, 1.5 * self._quickest):
                self._width *= 2
            elif seconds > max(4 * CHEAP, 3 * self._quickest):
                self._width = max(1, self._width // 2)
