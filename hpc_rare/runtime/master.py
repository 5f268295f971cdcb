"""The loop that drives every method: hand out work, take results, save now and then.

Work has two grains. For a cheap model, a worker takes a task and steps it for a moment. For an
expensive one, the master steps the tasks, and workers evaluate single points from many tasks
at once, so that one task's wait for its slowest point is filled by the others. A task takes the
same course either way.

No worker is given more than one piece of work at a time, and a result is in the journal before
its worker gets the next. A kill therefore loses only what was running.
"""

import logging
import math
from collections import deque
from collections.abc import Callable
from typing import Any

from hpc_rare.core import Floats, JobError, MachineError, RunError, Task, TaskSource, is_coarse
from hpc_rare.models.model import Model
from hpc_rare.runtime.backlog import take_backlog
from hpc_rare.runtime.chunks import ChunkSize
from hpc_rare.runtime.failures import Attempt, Failures
from hpc_rare.runtime.point_queue import PointQueue
from hpc_rare.runtime.pool import WorkerPool
from hpc_rare.runtime.steps import Step
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.terms import Keeper, Schedule
from hpc_rare.runtime.usage import Usage
from hpc_rare.runtime.worker import Reply, Worker
from hpc_rare.storage.journal import Journal

_POLL = 0.1
"""The longest wait, in seconds, before a stop is noticed."""
_JOURNAL_SYNC = 1.0
"""The longest wait, in seconds, before the journal reaches the disk."""
_QUICK_PASSES = 16
"""While replies keep coming, the master takes its backlog this many times before its other
duties."""
_SLICE = 1.0
"""A worker keeps a task for at least this many seconds."""
_SLICE_A_WORKER = 0.005
"""Where the master has many workers to serve, the slice is this many seconds for each of them."""
_PATIENCE = 3
"""After an error, running evaluations get this many times their usual cost to finish."""
_LEAST_PATIENCE = 0.5
"""They get this many seconds more, however cheap they are."""
_NOTICEABLE = 5
"""A wait of more seconds than this is announced."""
_FEWEST_TASKS = 8
"""At least this many tasks are open at once, so that one's wait for its slowest point is filled by
the others."""
_TRIAL = object()
"""The ticket of an examination."""
_SMALL_CAP = 1000
"""Beside a `max_calls` of this or more, an examination's few uncounted calls do not matter."""
_MOST_RESERVE = 2
"""On arrival, no more than this many points for each worker wait in the queue."""

log = logging.getLogger(__name__)


class Master:
    def __init__(
        self,
        method: TaskSource,
        model: Model,
        workers: WorkerPool,
        journal: Journal,
        schedule: Schedule,
        stop: Stop,
        usage: Usage,
        trial_points: Floats | None = None,
        coarse_journal: Journal | None = None,
    ):
        """The model is examined at `trial_points`, as soon as it has proved cheap."""
        self._method, self._model, self._workers = method, model, workers
        self.journal, self._schedule, self.stop, self.usage = journal, schedule, stop, usage
        self._chunks = ChunkSize(schedule.grain, model.simulator.vectorized)
        self.failures = Failures(workers, model, journal.example)
        self._queue, self._coarse = PointQueue(model, journal, self._chunks, self.failures), None
        if model.coarse is not None and coarse_journal is not None:
            chunks = ChunkSize("evaluation", model.coarse.simulator.in_process)
            failures = Failures(workers, model.coarse, coarse_journal.example, self.failures)
            self._coarse = PointQueue(model.coarse, coarse_journal, chunks, failures)
        self._steps = self._queue.steps
        self._queues = list(filter(None, (self._queue, self._coarse)))
        self._ready: deque[Task] = deque()
        self._finished: list[Task] = []
        self._active = 0
        self._task_calls = sum(task.calls for task in method.tasks.values())
        self._turns: dict[str, float] = {}
        """The calls allowed for each task that a worker is stepping."""
        self._troubled: set[str] = set()
        self._computing = 0.0
        """The seconds that the latest task without a model took."""
        self._budget_is_short = False
        self._began = self._clock = workers.now()
        self._error: Exception | None = None
        self._trial_points, self._examined = trial_points, trial_points is None
        self._saved = -math.inf

    @property
    def calls(self) -> int:
        return self._task_calls + self._steps.answered

    @property
    def coarse_calls(self) -> int:
        return len(self._coarse.journal.outputs) if self._coarse else 0

    @property
    def seconds_a_call(self) -> float:
        """The model's recent cost, or 0 before any call has been timed."""
        return self._chunks.cost

    @property
    def is_sound(self) -> bool:
        """Whether no examination of the model is under way, or has ended badly."""
        return self._examined or self._trial_points is not None

    def run(self, keeper: Keeper) -> None:
        """Run until the method is done, a stop is requested, or the model fails."""
        self._keeper = keeper
        try:
            self._catch_up()
            self._save()
            while self.stop.reason is None and self._error is None:
                self._hand_out()
                if not self._workers.busy and self.stop.reason is None:
                    if not self._method.done and not self._workers.idle:
                        raise RunError("no worker answers any more. Repeat the command to resume.")
                    if not self._method.done:
                        self.stop.request("max_calls")
                    break
                # Writing is done now, while every worker has something to do.
                if self._workers.now() - self._saved >= self._schedule.checkpoint_interval:
                    self._save()
                    self._finished.clear()
                while self._finished:
                    self._keep(keeper.set_aside, self._finished.pop())
                keeper.watch()
                self._collect()
                self._serve_queue()
        except (JobError, RunError) as error:
            self._error = self._error or error
        self._wind_down()
        if self._error is not None:
            raise self._error

    def _catch_up(self) -> None:
        """Replay what the journal has beyond the checkpoint. A worker could not: it lacks it."""
        caught_up = []
        while self.journal.outputs and (task := self._next_task()) is not None:
            if self._steps.knows_any(task):
                self._open(task)
            else:
                caught_up.append(task)
        self._ready.extend(caught_up)

    def _wind_down(self) -> None:
        if self._error is not None and self._workers.busy:
            # The other evaluations are partly paid for, so they get the time that they need.
            # Until one has finished, all that is known of it is how long they have been running.
            patience = _PATIENCE * (self._chunks.cost or self._workers.now() - self._began)
            if patience > _NOTICEABLE:
                log.info("waiting for %d running evaluations before stopping", self._workers.busy)
            self._drain(patience + _LEAST_PATIENCE, until=lambda: self.stop.reason is not None)
        if self._workers.busy:
            self._workers.interrupt()
            self._drain(_POLL)
            if self._workers.busy:
                self._save()  # Open MPI follows TERM with KILL a quarter of a second later.
            self._drain(self._workers.grace)
        self._save()

    def _save(self) -> None:
        self._queue.show_begun()
        self._saved = self._keep(self._keeper.save)

    def _drain(self, seconds: float, until: Callable[[], bool] = lambda: False) -> None:
        deadline = self._workers.now() + seconds
        while self._workers.busy and self._workers.now() < deadline and not until():
            try:
                self._collect()
            except (JobError, RunError) as error:
                self._error = self._error or error

    def _keep(self, write: Callable[..., None], *arguments: Task) -> float:
        began = self._tick()
        for queue in self._queues:
            queue.journal.sync()
        write(*arguments)
        self.usage.checkpoint += self._tick() - began
        return self._clock

    def _tick(self) -> float:
        """Count the time since the last tick as waiting. Replies take back what was work."""
        elapsed = self._workers.now() - self._clock
        self.usage.wall += elapsed
        self.usage.waiting += elapsed * self._workers.count
        self._clock += elapsed
        return self._clock

    def _hand_out(self) -> None:
        workers = self._workers
        while self.stop.reason is None:
            for failures in self._undecided():
                failures.send(starved=False)
            while workers.idle and self.stop.reason is None and self._send_next():
                pass
            if not (undecided := self._undecided()) or self._method.done:
                return
            for failures in undecided:
                failures.send(starved=True)
            if not self._count_failures() and (workers.busy or not workers.idle):
                return

    def _undecided(self) -> list[Failures]:
        return [queue.failures for queue in self._queues if queue.failures.undecided]

    def _send_next(self) -> bool:
        """Take one step toward giving an idle worker something to do, if any step is possible."""
        workers, coarse, allowed = self._workers, self._coarse, self._schedule.max_calls
        if allowed < math.inf:
            allowed -= self.calls + self._queue.out + sum(self._turns.values())
            allowed -= coarse.cost if coarse else 0
        if self._schedule.by_arrival and not self._turns and not self._ready:
            self._ask_ahead()
        # More points may depend on a computation, so it does not wait behind those in the queue.
        if (task := self._method.ask(computation=True)) is not None:
            self._active += 1
            self._give_turn(task, 0)
        elif self._trial_is_due(allowed):
            workers.submit(_TRIAL, Worker.examine, self._trial_points)
            self._trial_points = None
        elif self._steps.unsent:
            if allowed < 1:
                return False
            self._queue.take(allowed).submit(workers)
        elif coarse and coarse.steps.unsent:
            if allowed < coarse.model.cost:
                return False
            coarse.take(allowed / coarse.model.cost).submit(workers)
        elif (task := self._next_task()) is None:
            return False
        elif is_coarse(task):
            self._open(task)
        elif not task.uses_model or (self._chunks.whole_tasks and not self._budget_is_short):
            self._give_turn(task, max(0, allowed) / workers.count)
        else:
            self._open(task)
        return True

    def _serve_queue(self) -> None:
        """Pass from replies to the next points with no other check, while that is all there is."""
        workers, queue, queued = self._workers, self._queue, self._steps
        if self._schedule.by_arrival or self._schedule.max_calls < math.inf:
            return
        for _ in range(_QUICK_PASSES):
            if self.stop.reason or self._error or self._finished or self._undecided():
                return
            while workers.idle and queued.unsent:
                queue.take(math.inf).submit(workers)
            if not (queued.unsent and take_backlog(workers, self.failures, self._receive)):
                return

    def _give_turn(self, task: Task, calls: float) -> None:
        self._turns[task.name] = calls
        arguments = task, self._slice(), calls, self.failures.trust(self._workers.idle[-1])
        self._workers.submit(task, Worker.advance, *arguments)

    def _ask_ahead(self) -> None:
        """Want more points while the queue still has enough to last through their choice."""
        workers, cost = self._workers, self._chunks.cost
        share = min(_MOST_RESERVE, self._computing / cost) if cost else 0
        reserve = math.ceil(share * (workers.count - 1))
        if self._steps.unsent <= reserve and (workers.busy or not self._steps.unsent):
            self._method.want(max(1, len(workers.idle) + 2 * reserve - self._steps.unsent))

    def _trial_is_due(self, allowed: float) -> bool:
        """Under a small `max_calls` it waits for the end, and takes only calls that are left."""
        if self._trial_points is None or not self._chunks.is_cheap:
            return False
        spare = self._method.done and allowed > 2 * len(self._trial_points)
        return spare or self._schedule.max_calls >= _SMALL_CAP

    def _slice(self) -> float:
        usual = max(_SLICE, _SLICE_A_WORKER * self._workers.count)
        return min(usual, self._schedule.checkpoint_interval)

    def _next_task(self) -> Task | None:
        """Tasks take turns, so that they end together. Only so many are begun at a time."""
        most = max(_FEWEST_TASKS, 2 * self._workers.count)
        if self._active < most and (task := self._method.ask()):
            self._active += 1
            self._make_ready(task)
            if self._schedule.by_arrival and task.uses_model:
                self._save()  # A resumed run could not choose the same points again.
        return self._ready.popleft() if self._ready else None

    def _make_ready(self, task: Task) -> None:
        urgent = self._method.is_urgent(task.name)
        (self._ready.appendleft if urgent else self._ready.append)(task)

    def _collect(self) -> None:
        if (collected := self._workers.collect(_POLL)) is not None:
            self._receive(*collected)
        for queue in self._queues:
            queue.journal.sync(after=_JOURNAL_SYNC)

    def _receive(self, ticket: Any, reply: Reply) -> None:
        self._tick()
        self.usage.add_work(reply.model_seconds, reply.busy_seconds)
        queue = self._queues[isinstance(ticket, Attempt) and ticket.is_coarse]
        if reply.calls > len(reply.crashes):  # A crash can be much quicker than a simulation.
            queue.chunks.observe(reply.calls, reply.model_seconds)
        if reply.doubts and self._keeper.doubt(reply.doubts):
            self._saved = -math.inf  # The journal does not hold doubts, so a checkpoint is due.
        if reply.stopped_by is not None and self._error is None:
            self.stop.request(reply.stopped_by)
        if isinstance(ticket, Attempt):
            self._take_outputs(queue, ticket, reply)
        elif ticket is _TRIAL:
            self._examined = reply.error is None and reply.stopped_by is None
            self._note(reply.error)
        elif ticket is not None:
            self._end_turn(ticket, reply)
        if queue.failures.counted:
            self._count_failures()

    def _note(self, error: Exception | None) -> None:
        if self.stop.reason is None:
            self._error = self._error or error

    def _take_outputs(self, queue: PointQueue, attempt: Attempt, reply: Reply) -> None:
        if reply.outputs is not None and not attempt.is_control:
            self._finish(queue, queue.take_outputs(attempt, reply))
        # The signal that stops the run may be what made a simulator fail.
        if self.stop.reason is None and self._error is None:
            queue.failures.hear(attempt, reply)

    def _count_failures(self) -> bool:
        counted = [(queue, each) for queue in self._queues for each in queue.failures.counted]
        for queue, failure in counted:
            queue.failures.counted.clear()
            self._finish(queue, queue.take_crashes(failure.points, failure.reasons))
        return bool(counted)

    def _end_turn(self, task: Task, reply: Reply) -> None:
        del self._turns[task.name]
        lost = reply.task is None and isinstance(reply.error, MachineError)
        if lost and task.uses_model:
            self._open(task)  # If the model is the cause, points will show it.
        elif lost and task.name not in self._troubled:
            self._troubled.add(task.name)
            self._ready.appendleft(task)
        else:
            self._note(reply.error)
        if (back := reply.task) is None:
            return
        self._computing = self._computing if task.uses_model else reply.busy_seconds
        self._queue.journal_crashes(reply.crashes)
        if reply.outputs is not None:
            self.journal.add(*reply.sound(back.ask()))
            self._task_calls += reply.calls
            self._method.tell(back)
            self._open(back)
            return
        self._budget_is_short |= reply.calls == 0 and not back.done
        self._take_back(back, reply.calls)
        if reply.example is not None:
            self.failures.succeeded(reply.worker, reply.example)

    def _open(self, task: Task) -> None:
        queue = self._coarse if self._coarse and is_coarse(task) else self._queue
        self._finish(queue, queue.steps.open(task))

    def _finish(self, queue: PointQueue, steps: list[Step]) -> None:
        for step in steps:
            queue.tell(step)
            self._take_back(step.task, len(step.outputs) * (queue is self._queue))

    def _take_back(self, task: Task, calls: int) -> None:
        self._task_calls += calls
        self._method.tell(task)
        if task.done:
            self._active -= 1
            self._finished.append(task)
        else:
            self._make_ready(task)
