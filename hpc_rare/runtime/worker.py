"""What a worker does: load the model, evaluate some points, or step a task for a while.

The same code runs in an MPI rank, in a forked process, and in the master when it works alone.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from hpc_rare.core import Floats, JobError, ModelError, RunError, Task, tell, tolerates_crashes
from hpc_rare.models.consistency import examine, refuse_mixing
from hpc_rare.models.model import Doubts, Model, Outcome
from hpc_rare.models.placement import VARIABLES, Placement, Variables
from hpc_rare.runtime.stop import Interrupted, Stop


class Trust(Enum):
    """The crashes that a worker may count by itself, while it steps a task of a cheap model."""

    NONE = 0
    SOME = 1
    """Those in a step that also has outputs. Others have reproduced its crashes before."""
    FULL = 2
    """All, since there is no other worker to ask."""


@dataclass(slots=True)
class Reply:
    """The result of one piece of work. An error comes back beside the work done before it.

    Attributes
    ----------
    worker : int
        Who sent it. The pool fills this in.
    task : Task or None
        The task as it stands after `Worker.advance`.
    outputs : (n,) array or None
        The outputs of `Worker.evaluate`, or those of a step that `Worker.advance` has handed back,
        with NaN where the simulator crashed.
    named : dict of str to (n,) array
        The simulator's named outputs behind those.
    example : (d,) array or None
        A point at which the simulator gave an output during `Worker.advance`.
    crashes : list of ((d,) array, str)
        Each point at which the simulator crashed, with the reason.
    doubts : dict of str to Diagnostic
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

    worker: int = 0
    task: Task | None = None
    outputs: Floats | None = None
    named: dict[str, Floats] = field(default_factory=dict)
    example: Floats | None = None
    crashes: list[tuple[Floats, str]] = field(default_factory=list)
    doubts: Doubts = field(default_factory=dict)
    calls: int = 0
    model_seconds: float = 0.0
    busy_seconds: float = 0.0
    error: JobError | RunError | None = None
    stopped_by: str | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it has an output for each of its points, and nothing else to tell."""
        more = self.task or self.named or self.crashes or self.doubts or self.error
        return self.outputs is not None and not (more or self.stopped_by)

    def sound(self, points: Floats) -> tuple[Floats, Floats, dict[str, Floats]]:
        """Of the points that `outputs` is for, those that did not crash, with all their outputs."""
        assert self.outputs is not None
        if not self.crashes and self.task is None:
            return points, self.outputs, self.named
        rows = ~np.isnan(self.outputs)
        return points[rows], self.outputs[rows], {k: v[rows] for k, v in self.named.items()}


class Worker:
    """Runs a model on the master's behalf.

    Parameters
    ----------
    model : Model
        It is loaded when it is first needed.
    stop : Stop
        This process's requests to stop, which interrupt the model.
    placement : Placement, optional
        Its place on its host.
    """

    def __init__(self, model: Model, stop: Stop, placement: Placement | None = None):
        self._placement, self._stop = placement or Placement(), stop
        self._model = model.shared_by(self._placement.workers)
        self._one_try, self._variables = self._model.one_try(), cast(Variables, {})
        self._libraries: ThreadpoolController | None = None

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

    def take_place(self) -> None:
        """Claim this worker's cores and devices, unless it has them already."""
        model = self._model
        self._variables = self._variables or self._placement.take(model.cores, model.gpus)

    def prepare(self, reply: Reply) -> None:
        """Load the model, unless it is loaded already."""
        model = self._model
        if self._libraries is None:
            self.take_place()
            for each in filter(None, (model, model.coarse)):
                self._stop.guard(each.simulator.prepare)
            model.check_seed()
            # After loading, so that the model's own libraries obey too.
            (libraries := ThreadpoolController()).limit(limits=1)
            self._libraries, reply.doubts = libraries, model.unused_constants()
        VARIABLES.set(self._variables)

    def evaluate(self, reply: Reply, points: Floats, extreme: bool = False) -> None:
        """Try the model once at ``(n, d)`` points. At `extreme` ones, any fault is only a crash."""
        outcome = self._call(reply, self._one_try, points, extreme)
        reply.outputs, reply.named = outcome.outputs, outcome.named

    def evaluate_coarse(self, reply: Reply, points: Floats, extreme: bool = True) -> None:
        """Try the coarse model once at ``(n, d)`` points. No crash of its stops the run."""
        assert self._model.coarse is not None
        try:
            outcome = self._call(reply, self._model.coarse.one_try(), points, extreme)
        except ModelError as error:
            raise ModelError(f"model.coarse: {error}") from None
        reply.outputs, reply.named, reply.doubts = outcome.outputs, outcome.named, {}

    def examine(self, reply: Reply, points: Floats) -> None:
        """Check that the model is consistent at ``(n, d)`` points. These calls are not counted."""
        self.prepare(reply)
        reply.doubts |= self._stop.guard(examine, self._model, points)
        refuse_mixing(reply.doubts)

    def advance(
        self, reply: Reply, task: Task, seconds: float, max_calls: float, trust: Trust = Trust.FULL
    ) -> None:
        """Step a task until it is done, `seconds` have passed, or it would exceed `max_calls`.

        A step with crashes that this worker is not trusted with is handed back, not taken.
        """
        reply.task, deadline = task, time.perf_counter() + seconds
        if not task.uses_model:
            self.prepare(reply)
            self._stop.guard(task.tell, np.empty(0))
        model = self._one_try if trust == Trust.NONE else self._model
        while not task.done and (reply.calls == 0 or time.perf_counter() < deadline):
            points = task.ask()
            if reply.calls + len(points) > max_calls:
                return
            outcome = self._call(reply, model, points, tolerates_crashes(task))
            crashes = len(outcome.crashes)
            if crashes and (
                trust == Trust.NONE or (trust == Trust.SOME and crashes == len(points))
            ):
                reply.outputs, reply.named = outcome.outputs, outcome.named
                reply.calls, reply.crashes = reply.calls - len(points), reply.crashes[:-crashes]
                return
            if reply.example is None and crashes < len(points):
                reply.example = points[np.isnan(outcome.outputs).argmin()].copy()
            tell(task, self._model.completed(outcome.outputs), outcome.named)

    def _call(self, reply: Reply, model: Model, points: Floats, extreme: bool) -> Outcome:
        self.prepare(reply)
        if not len(points):
            return Outcome(np.empty(0))
        assert self._libraries is not None
        # Our own numerics keep to one thread, or the answer would depend on `cores`.
        threads = model.cores and self._libraries.limit(limits=model.cores)
        began = time.perf_counter()
        try:
            outcome = self._stop.guard(model.evaluate, points, extreme)
        finally:
            reply.model_seconds += time.perf_counter() - began
            if threads:
                threads.restore_original_limits()
        reply.calls += len(points)
        if outcome.crashes:
            reply.crashes += [(points[row], reason) for row, reason in outcome.crashes.items()]
        reply.doubts |= outcome.doubts
        return outcome
