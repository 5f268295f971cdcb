"""The way of one model's points through the master: from a queue to workers, and to the journal.

A run has one queue for its model, and a second if it has a coarse model too.
"""

from collections.abc import Iterable

import numpy as np

from hpc_rare.core import Floats, RunError, tell, tolerates_crashes
from hpc_rare.models.model import Model
from hpc_rare.runtime.chunks import ChunkSize
from hpc_rare.runtime.failures import Attempt, Failures
from hpc_rare.runtime.steps import OpenSteps, Step
from hpc_rare.runtime.worker import Reply
from hpc_rare.storage.journal import Journal, keys_of


class PointQueue:
    """Keeps the points that tasks have asked of a model, until each has its output.

    Attributes
    ----------
    steps : OpenSteps
    chunks : ChunkSize
    failures : Failures
    out : int
        The points that have been sent, and whose outputs are not settled.
    """

    def __init__(self, model: Model, journal: Journal, chunks: ChunkSize, failures: Failures):
        self.model, self.journal, self.chunks, self.failures = model, journal, chunks, failures
        self.steps, self.out = OpenSteps(journal.outputs), 0

    @property
    def cost(self) -> float:
        """Of the calls that have been made or sent, in calls of the fine model."""
        return self.model.cost * (len(self.journal.outputs) + self.out)

    def take(self, most: float) -> Attempt:
        """The points for the next message, which are at most so many."""
        count = int(min(most, self.chunks.points_to_send(self.steps.unsent)))
        self.out += count
        return Attempt(*self.steps.take(count), is_coarse=self.failures.is_coarse)

    def take_outputs(self, attempt: Attempt, reply: Reply) -> list[Step]:
        """Journal the outputs in a reply, and return the steps that they complete."""
        points, outputs, named = reply.sound(attempt.points)
        keys = keys_of(points)
        self.journal.add(points, outputs, named, keys)
        self.out -= len(keys)
        return self.steps.fill(keys, outputs)

    def take_crashes(self, points: Floats, reasons: Iterable[str]) -> list[Step]:
        """Settle that ``(n, d)`` points have no output, and return the steps that this ends."""
        self.journal_crashes(zip(points, reasons, strict=True))
        self.out -= len(points)
        return self.steps.fill(keys_of(points), np.full(len(points), np.nan))

    def journal_crashes(self, crashes: Iterable[tuple[Floats, str]]) -> None:
        for point, reason in crashes:
            self.journal.add(point[None], np.array([np.nan]))
            goes_on = self.model.stand_in is not None
            self.journal.note_crash(self.model.describe(point), reason, announce=goes_on)

    def tell(self, step: Step) -> None:
        """Tell a task the outputs of its completed step."""
        outputs = self.model.completed(step.outputs)
        if np.isnan(outputs).any() and not tolerates_crashes(step.task):
            raise RunError("the journal holds failed points; set model.on_failure as it was")
        wanted = getattr(step.task, "wants_named", False)
        tell(step.task, outputs, self.journal.named.at(step.task.ask()) if wanted else {})

    def show_begun(self) -> None:
        """Let the tasks that can use the first outputs of a step have them."""
        for task, outputs in self.steps.begun():
            if hasattr(task, "glimpse"):
                wanted, points = getattr(task, "wants_named", False), task.ask()[: len(outputs)]
                named = [self.journal.named.at(points)] if wanted else []
                task.glimpse(self.model.completed(outputs), *named)
