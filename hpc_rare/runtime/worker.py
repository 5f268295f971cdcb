"""What a worker does: load the model, evaluate some points, or step a task for a while.

The same code runs in an MPI rank, in a forked process, and in the master when it works alone.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_rare.core import Floats, JobError, RunError, Task, tell, tolerates_crashes
from hpc_rare.models.consistency import examine, refuse_mixing
from hpc_rare.models.model import Model, Outcome
from hpc_rare.runtime.stop import Interrupted, Stop


@dataclass
class Reply:
    """The result of one piece of work. An error comes back beside the work done before it.

    Attributes
    ----------
    task : Task or None
        The task as it stands after `Worker.advance`.
    outputs : (n,) array or None
        The outputs of `Worker.evaluate`, with NaN where the simulator crashed.
    named : dict of str to (n,) array
        The simulator's named outputs behind those.
    crashes : list of ((d,) array, str)
        Each point at which the simulator crashed, with the reason.
    doubts : dict of str to str
        A warning for each kind of reason to distrust the outputs.
    calls : int
        The number of points evaluated.
    model_seconds, busy_seconds : float
        The time spent in the model, and on the whole piece of work.
    error : JobError, RunError or None
        The error that ended the work, if any.
    stopped_by : str or None
        The reason for the stop that interrupted the work, if any.
    """

    task: Task | None = None
    outputs: Floats | None = None
    named: dict[str, Floats] = field(default_factory=dict)
    crashes: list[tuple[Floats, str]] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)
    calls: int = 0
    model_seconds: float = 0.0
    busy_seconds: float = 0.0
    error: JobError | RunError | None = None
    stopped_by: str | None = None


class Worker:
    """Runs a model on the master's behalf.

    Parameters
    ----------
    model : Model
        It is loaded when it is first needed.
    stop : Stop
        This process's requests to stop, which interrupt the model.
    """

    def __init__(self, model: Model, stop: Stop):
        self._model, self._stop, self._prepared = model, stop, False

    def do(self, work: Callable[..., None], *arguments: Any) -> Reply:
        """Call one of the methods below with a new reply to fill in, and return that."""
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
        """Load the model, unless it is loaded already."""
        if not self._prepared:
            self._stop.guard(self._model.simulator.prepare)
            threadpool_limits(1)  # After loading, so that the model's own libraries obey too.
            self._prepared, reply.doubts = True, self._model.unused_constants()

    def evaluate(self, reply: Reply, points: Floats, extreme: bool = False) -> None:
        """Evaluate the model at ``(n, d)`` points. No crash at `extreme` ones stops the run."""
        outcome = self._call(reply, points, extreme)
        reply.outputs, reply.named = outcome.outputs, outcome.named

    def examine(self, reply: Reply, points: Floats) -> None:
        """Check that the model is consistent at ``(n, d)`` points. These calls are not counted."""
        self.prepare(reply)
        reply.doubts |= self._stop.guard(examine, self._model, points)
        refuse_mixing(reply.doubts)

    def advance(self, reply: Reply, task: Task, seconds: float, max_calls: float) -> None:
        """Step a task until it is done, `seconds` have passed, or it would exceed `max_calls`."""
        reply.task, deadline = task, time.perf_counter() + seconds
        if not task.uses_model:
            self.prepare(reply)
            self._stop.guard(task.tell, np.empty(0))
        while not task.done and (reply.calls == 0 or time.perf_counter() < deadline):
            points = task.ask()
            if reply.calls + len(points) > max_calls:
                return
            outcome = self._call(reply, points, tolerates_crashes(task))
            tell(task, self._model.completed(outcome.outputs), outcome.named)

    def _call(self, reply: Reply, points: Floats, extreme: bool) -> Outcome:
        self.prepare(reply)
        if not len(points):
            return Outcome(np.empty(0))
        began = time.perf_counter()
        try:
            outcome = self._stop.guard(self._model.evaluate, points, extreme)
        finally:
            reply.model_seconds += time.perf_counter() - began
        reply.calls += len(points)
        reply.crashes += [(points[row], reason) for row, reason in outcome.crashes.items()]
        reply.doubts |= outcome.doubts
        return outcome
