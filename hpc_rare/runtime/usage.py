"""How a run's time was spent."""

from dataclasses import dataclass

_MOMENTS = 100
"""The timeline keeps about this many moments, which is all that a figure can show."""


@dataclass
class Usage:
    """Seconds spent, over all restarts. `model`, `overhead` and `waiting` add up over workers."""

    wall: float = 0.0
    model: float = 0.0
    overhead: float = 0.0
    waiting: float = 0.0
    checkpoint: float = 0.0
    timeline: tuple[tuple[float, ...], ...] = ()
    """`wall`, `model`, `overhead` and `waiting` as they stood at about a hundred moments."""

    def totals(self) -> dict[str, float]:
        return {kind: max(0.0, value) for kind, value in vars(self).items() if kind != "timeline"}

    def add_work(self, in_model: float, busy: float) -> None:
        """Take a piece of work's seconds out of those that were counted as waiting."""
        self.model += in_model
        self.overhead += busy - in_model
        self.waiting -= busy
        if self.timeline and self.wall - self.timeline[-1][0] < self.wall / _MOMENTS:
            return
        now = tuple(round(s, 4) for s in (self.wall, self.model, self.overhead, self.waiting))
        if len(older := self.timeline) >= 2 * _MOMENTS:
            older = tuple({int(_MOMENTS * row[0] / self.wall): row for row in older}.values())
        self.timeline = *older, now
