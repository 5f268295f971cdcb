"""The terms on which the master runs: the settings that it obeys, and whom it reports to."""

import math
from dataclasses import dataclass
from typing import Protocol

from hpc_rare.core import Task
from hpc_rare.models.model import Doubts


@dataclass(frozen=True)
class Schedule:
    """The settings that change how a run goes. Only `by_arrival` changes its answer."""

    grain: str = "auto"
    max_calls: float = math.inf
    checkpoint_interval: float = 60.0
    by_arrival: bool = False


class Keeper(Protocol):
    """What the master tells whoever keeps and shows the run."""

    def save(self) -> None:
        """Write a checkpoint."""

    def set_aside(self, task: Task) -> None:
        """A task is finished."""

    def doubt(self, doubts: Doubts) -> bool:
        """Take reasons to distrust the outputs, by kind. Return whether any kind is new."""

    def watch(self) -> None:
        """Called often."""
