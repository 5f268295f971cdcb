"""Telling the model's own failures from those of a machine.

A worker on a sick node fails at once, and so would take most of the points. A failure therefore
counts only when two things have happened:

1. Another worker has reproduced it, on another host if there is one.
2. That worker has since simulated some point with success.

A worker that fails several times in a row, or has nothing else to prove itself on, is given a
*control*: a point that has succeeded before. If that fails too, the worker is set aside. When none
is left, the run stops. A lone worker has nobody to reproduce its failures, so only its controls
check it.
"""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_rare.core import Floats, MachineError, ModelError, RunError
from hpc_rare.models.model import Model
from hpc_rare.runtime.pool import Unanswered, WorkerPool
from hpc_rare.runtime.worker import Reply, Trust, Worker

_IN_A_ROW = 3
"""A worker gets a control after this many failures in a row."""
_MOST_IN_A_ROW = 24
"""Each control that a worker passes doubles the failures that it is allowed, up to this many, since
the model then does fail often."""
_CONTROLS = 4
"""A worker is set aside once it has failed this many controls, which hardly ever happens by
chance."""
_WITNESSES = 3
"""While no point has succeeded, there is no control. A failure then goes to this many other
workers."""
_HOPELESS = 20
"""The run stops once this many points have failed and none has succeeded."""
_RETRY_FAILED = "If some of its failures have been counted already, add --retry-failed."

log = logging.getLogger(__name__)


@dataclass(eq=False, slots=True)
class Attempt:
    """The ticket of ``(n, d)`` points that are to be evaluated.

    If they have failed before, `tried` has the workers. The last gave an `error`, or else a reason
    for each point.
    """

    points: Floats
    extreme: bool = False
    tried: tuple[int, ...] = ()
    reasons: tuple[str, ...] = ()
    error: Exception | None = None
    is_control: bool = False
    is_coarse: bool = False

    def submit(self, workers: WorkerPool, on: int | None = None) -> None:
        work = Worker.evaluate_coarse if self.is_coarse else Worker.evaluate
        workers.submit(self, work, self.points, self.extreme or self.is_coarse, on=on)

    @property
    def is_first(self) -> bool:
        """Whether these are a task's points, which no worker has tried before."""
        return not (self.tried or self.is_control)


@dataclass
class _Record:
    in_a_row: int = 0
    allowed: int = _IN_A_ROW
    failed_controls: int = 0
    reproduces: bool = False
    """Whether a failure of its has counted."""
    held: list[Attempt] = field(default_factory=list)
    """The failures that will count if it succeeds again."""


class Failures:
    """Has failed points tried again, and decides which failures count.

    Parameters
    ----------
    workers : WorkerPool
    model : Model
    control : (d,) array or None
        A point that has succeeded in an earlier start of the run.
    fine : Failures, optional
        If this model is a coarse one, the failures of the fine one. A worker that either sets aside
        is lost to both.

    Attributes
    ----------
    counted : list of Attempt
        Failures of the model's own, which the caller takes out.
    set_aside : list of str
        The workers that get no more work.
    """

    def __init__(
        self,
        workers: WorkerPool,
        model: Model,
        control: Floats | None,
        fine: "Failures | None" = None,
    ):
        self._workers, self._model, self._control = workers, model, control
        self._records: defaultdict[int, _Record] = defaultdict(_Record)
        self._again: list[Attempt] = []
        self._suspects: list[int] = []
        self._holding: set[int] = set()
        self._sound_hosts: Counter[str] = fine._sound_hosts if fine else Counter(workers.hosts)
        self._both: list[Failures] = fine._both if fine else []
        self._both.append(self)
        self._blamed, self._failed_points, self.is_coarse = set[str](), 0, fine is not None
        self.counted: list[Attempt] = []
        self.set_aside: list[str] = fine.set_aside if fine else []

    @property
    def undecided(self) -> bool:
        return bool(self._again or self._suspects or self._holding)

    @property
    def _alone(self) -> bool:
        return self._sound_hosts.total() == 1

    def trust(self, worker: int) -> Trust:
        if self._workers.count == 1:
            return Trust.FULL
        goes_on = self._model.stand_in is not None
        return Trust.SOME if goes_on and self._records[worker].reproduces else Trust.NONE

    def succeeded(self, worker: int, point: Floats) -> None:
        """Note that a worker's model has given an output at this point, ``(d,)``."""
        self._control = point if self._control is None else self._control
        if (record := self._records[worker]).in_a_row or record.held:
            record.in_a_row = record.failed_controls = 0
            self._count(worker)

    def hear(self, attempt: Attempt, reply: Reply) -> None:
        """Take the reply to an attempt. The caller keeps any outputs, except those of a control."""
        worker, record = reply.worker, self._records[reply.worker]
        if reply.outputs is not None and attempt.is_first and not reply.crashes:
            self.succeeded(worker, attempt.points[0])
            return
        crashed = (
            np.ones(len(attempt.points), bool) if reply.outputs is None else np.isnan(reply.outputs)
        )
        reasons = tuple(reason for _, reason in reply.crashes)
        if crashed.any() and not attempt.is_control:
            is_usual = not (attempt.tried or attempt.extreme or attempt.is_coarse)
            self._failed_points += len(reasons) * is_usual
            tried = *attempt.tried, worker
            failure = replace(attempt, points=attempt.points[crashed], tried=tried)
            failure.reasons, failure.error = reasons, reply.error
            if len(tried) < self._tries(failure):
                self._again.append(failure)
            else:
                record.held.append(failure)
                self._holding.add(worker)
        if not crashed.all():
            if attempt.is_control:
                record.allowed = min(_MOST_IN_A_ROW, 2 * record.allowed)
            self._blame(attempt, worker)
            self.succeeded(worker, attempt.points[crashed.argmin()])
            return
        record.in_a_row += 1
        record.failed_controls += attempt.is_control
        is_lost = worker not in self._workers.idle
        if record.failed_controls >= _CONTROLS or (is_lost and attempt.is_control):
            self._put_aside(worker, str(reply.error or reasons[0]))
        elif is_lost:
            self._count(worker)  # The pool has given up on it, so it can never prove itself.
        elif record.in_a_row >= record.allowed or attempt.is_control:
            self._workers.idle.remove(worker)
            self._suspects.append(worker)
        cannot_check = self._alone or self._control is None
        if cannot_check and any(map(self._stops_the_run, record.held)):
            self._count(worker)

    def _tries(self, failure: Attempt) -> int:
        """A machine's trouble is always worth a second try, and a mistake in the job no third."""
        witnesses = min(self._sound_hosts.total() - 1, _WITNESSES if self._control is None else 1)
        retries = self._model.retries if failure.error is None else 0
        return 1 + max(witnesses, retries, isinstance(failure.error, MachineError))

    def _stops_the_run(self, failure: Attempt) -> bool:
        is_tolerated = self._model.stand_in is not None or failure.extreme or failure.is_coarse
        return failure.error is not None or not is_tolerated

    def _blame(self, attempt: Attempt, witness: int) -> None:
        for name in {self._workers.name(each) for each in attempt.tried} - self._blamed:
            if set(attempt.tried) != {witness} or attempt.error is not None:
                cause = str(attempt.error or attempt.reasons[0]).strip().splitlines()[-1]
                log.warning("%s failed at a point that then succeeded: %.300s", name, cause)
                self._blamed.add(name)

    def _count(self, worker: int) -> None:
        record, model = self._records[worker], self._model
        held, record.held = record.held, []
        self._holding.discard(worker)
        for failure in held:
            stuck = isinstance(failure.error, Unanswered) and model.simulator.in_process
            if stuck and len(failure.points) == 1:
                failure = replace(failure, error=None, reasons=(str(failure.error),))
            if isinstance(failure.error, MachineError):
                names = " and ".join(dict.fromkeys(map(self._workers.name, failure.tried)))
                point = model.describe(failure.points[0])
                raise MachineError(f"{failure.error}\n  on {names}\n  at {point}")
            if self._stops_the_run(failure):
                raise failure.error or model.failure(failure.points[0], failure.reasons[0])
            record.reproduces = True
            self.counted.append(failure)

    def _put_aside(self, worker: int, reason: str) -> None:
        name, model = self._workers.name(worker), "coarse model" if self.is_coarse else "model"
        if self._alone or not self._workers.chooses_worker:
            raise RunError(
                f"the {model} now fails on {name} even at a point where it has succeeded, and "
                f"no other worker is left: {reason}\n"
                f"Mend that, then repeat the command to resume. {_RETRY_FAILED}"
            )
        log.warning("%s is set aside, since it fails where others succeed: %s", name, reason)
        if worker in self._workers.idle:
            self._workers.idle.remove(worker)
        self.set_aside.append(name)
        self._sound_hosts -= Counter([self._workers.hosts[worker]])
        for each in self._both:
            record = each._records[worker]
            each._again += [replace(failure, tried=failure.tried[-1:]) for failure in record.held]
            each._holding.discard(worker)
            record.held = []

    def send(self, starved: bool) -> None:
        """Start the second tries and controls that are due. If `starved`, no other work is."""
        workers, control = self._workers, self._control
        while control is not None and self._suspects:
            self._send_control(control, self._suspects.pop())
        waiting, self._again = self._again, []
        for failure in waiting:
            if (witness := self._witness(failure, starved and not workers.busy)) is None:
                self._again.append(failure)
            else:
                failure.submit(workers, witness)
        for worker in sorted(self._holding.intersection(workers.idle)) if starved else ():
            if control is not None and not self._alone:
                self._send_control(control, worker)
            elif not workers.busy:
                self._give_up_if_hopeless(worker)
                self._count(worker)
        if starved and not workers.busy and self._suspects:
            self._reprieve()

    def _send_control(self, point: Floats, worker: int) -> None:
        attempt = Attempt(point[None], is_control=True, is_coarse=self.is_coarse)
        attempt.submit(self._workers, worker)

    def _witness(self, failure: Attempt, any_will_do: bool) -> int | None:
        """An idle worker that has not had these points yet, and that is on another host."""
        hosts, idle, last = self._workers.hosts, self._workers.idle, failure.tried[-1]
        elsewhere = len(self._sound_hosts) > 1
        barred = failure.tried if len(set(failure.tried)) < self._sound_hosts.total() else [last]
        fit = [w for w in idle if w not in barred and not (elsewhere and hosts[w] == hosts[last])]
        fit = fit or (idle if any_will_do or self._alone else [])
        return min(fit, key=lambda w: (w in failure.tried, self._records[w].in_a_row), default=None)

    def _reprieve(self) -> None:
        """No point has succeeded yet, so there is no control, and the suspects have to go on."""
        for worker in self._suspects:
            self._give_up_if_hopeless(worker)
            self._records[worker].allowed += 1
        self._workers.idle += self._suspects
        self._suspects = []

    def _give_up_if_hopeless(self, worker: int) -> None:
        if self._failed_points < _HOPELESS or self._control is not None:
            return
        failure = next(iter(self._records[worker].held + self._again), None)
        if failure is not None and not self._stops_the_run(failure):
            raise ModelError(
                f"all of the first {self._failed_points:,} simulations have failed, which is too "
                f"many to be due to their inputs: {failure.reasons[0]}\n"
                f"Mend that, then repeat the command to resume. {_RETRY_FAILED}"
            )
