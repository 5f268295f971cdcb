"""What a worker does: evaluate some points, or step a whole task for a while."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_rare.core import Floats, JobError, RunError, Task
from hpc_rare.models.model import Model
from hpc_rare.runtime.stop import Interrupted, Stop


@dataclass
class Reply:
    """What came of one piece of work. Errors come back as values, beside the work done so far."""

    task: Task | None = None
    outputs: Floats | None = None
    crashes: list[tuple[Floats, str]] = field(default_factory=list)
    calls: int = 0
    model_seconds: float = 0.0
    busy_seconds: float = 0.0
    error: JobError | RunError | None = None
    stopped_by: str | None = None


class Worker:
    def __init__(self, model: Model, stop: Stop):
        self._model, self._stop, self._prepared = model, stop, False

    def do(self, work: Callable[..., None], *arguments: Any) -> Reply:
        """Do one of the three kinds of work below."""
        reply, began = Reply(), time.perf_counter()
        try:
            work(self, reply, *arguments)
        except Interrupted:
            reply.stopped_by = self._stop.reason
        except (JobError, RunError) as error:
            reply.error = error
        reply.busy_seconds = time.perf_counter() - began
        return reply

    def prepare(self, reply: Reply) -> None:
        if not self._prepared:
            self._stop.guard(self._model.simulator.prepare)
            threadpool_limits(1)  # After loading, so that the model's own libraries obey too.
            self._prepared = True

    def evaluate(self, reply: Reply, points: Floats) -> None:
        reply.outputs = self._call(reply, points)

    def advance(self, reply: Reply, task: Task, seconds: float, most_calls: float) -> None:
        reply.task, deadline = task, time.perf_counter() + seconds
        if not task.uses_model:
            self.prepare(reply)
            self._stop.guard(task.tell, np.empty(0))
        while not task.done and (reply.calls == 0 or time.perf_counter() < deadline):
            points = task.ask()
            if reply.calls + len(points) > most_calls:
                return
            task.tell(self._model.completed(self._call(reply, points)))

    def _call(self, reply: Reply, points: Floats) -> Floats:
        self.prepare(reply)
        if not len(points):
            return np.empty(0)
        began = time.perf_counter()
        try:
            outcome = self._stop.guard(self._model.evaluate, points)
        finally:
            reply.model_seconds += time.perf_counter() - began
        reply.calls += len(points)
        reply.crashes += [(points[row], reason) for row, reason in outcome.crashes.items()]
        return outcome.outputs
