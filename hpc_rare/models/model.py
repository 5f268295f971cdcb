"""The model: a simulator of any kind, together with what is done when it crashes.

A simulator crashes when it gives no output at a point. It is then tried again, as often as the job
allows. If it still crashes, the run either stops or counts the point on a side of the threshold
that the user has chosen.
"""

import contextlib
import itertools
import math
import time
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from hpc_rare.core import Code, Diagnostic, Floats, JobError, ModelError
from hpc_rare.core.spelling import canonical, suggestion
from hpc_rare.evidence.simulations import changing_length
from hpc_rare.formulas.scope import OUTPUT, Named, Scope
from hpc_rare.formulas.seed import SEED, seeds_of
from hpc_rare.inputs.space import Column, labels
from hpc_rare.models.timer import Expired, time_limit

_MOST_VALUES_NAMED = 40
"""A message lists a longer point without the inputs' names, which would swamp the values."""
MOST_OUTPUTS = 100_000
"""The most values that one simulation may give."""
_MOST_KEPT = 200_000_000
"""The most values that a budget's simulations may give in all. The master holds them in memory."""

Doubts = dict[str, Diagnostic]
"""Reasons to distrust a model, by kind. A run keeps one example of each kind."""


class Crash(Exception):
    """The simulator gave no output. The message says why."""


def timed_out(timeout: float) -> str:
    return f"it was still running after the timeout of {timeout:g} s"


class SetupError(Exception):
    """The simulator is set up wrongly, so no retry can help and `on_failure` may not hide it."""


class Reading(NamedTuple):
    """An output that was read from text: a number, or a ``(1, m)`` array.

    `doubts` has a warning for each reason to distrust it, and `line` is where it was read. It was
    taken from among this many `matches`.
    """

    value: float | Floats
    doubts: Doubts
    line: str
    matches: int = 1


def _about(output: str, doubts: Doubts) -> Doubts:
    return {f"For {output}: {kind}": each.about(f"For {output}") for kind, each in doubts.items()}


def _has_nan_for_array(scope: Scope, named: dict[str, Any]) -> bool:
    """Whether one NaN stands in place of a simulation's array, or of all its named outputs."""
    lost = {name for name, value in named.items() if np.size(value) == 1 and np.isnan(value).all()}
    for_all = OUTPUT in lost and bool(set(scope.outputs) - named.keys())
    return for_all or (scope.reads_arrays and not lost.isdisjoint(scope.outputs))


Outputs = Floats | float | dict[str, Any]


class Simulator(Protocol):
    """What each kind of simulator provides."""

    vectorized: bool
    """Whether it takes many points in one call."""
    in_process: bool
    """Whether it runs inside the worker, so that a call can be too cheap to be worth a message."""

    @property
    def uses(self) -> set[str] | None:
        """Once it is prepared: the names of the values that it is given, or None for any."""

    def prepare(self) -> None:
        """Load what a call needs, or raise JobError."""

    def __call__(self, points: Floats) -> Outputs:
        """Return the ``(n,)`` outputs at wide points, alone or by name, or raise a `Crash`.

        Unless the simulator is vectorized, n is 1 and the output may be a float.
        """


@runtime_checkable
class Server(Protocol):
    """A simulator that all the workers call in one place. It times its simulations itself."""

    def shared_by(self, workers: int) -> Simulator: ...


_AFTER_A_CRASH = (
    'Mend the model, or set model.on_failure to "event" or "safe" to say what a crash means. A run '
    "with a directory has kept its work, and the same command resumes it."
)


class Absent:
    """The simulator of a job that has no [model] table. Calling it is an error."""

    vectorized = in_process = False
    uses = None

    def prepare(self) -> None:
        """There is nothing to load."""

    def __call__(self, points: Floats) -> Outputs:
        raise SetupError("this job has no [model]")


class NoOutputs:
    """The simulator of a job whose formulas need none."""

    vectorized = in_process = True

    @property
    def uses(self) -> set[str]:
        return set()

    def prepare(self) -> None:
        """There is nothing to load."""

    def __call__(self, points: Floats) -> Outputs:
        return {}


class _Excused:
    """A simulator for extreme points, at which even a `SetupError` counts only as a crash.

    Such a point may have a value that is too wide for its field in a template, for example.
    """

    def __init__(self, simulator: Simulator):
        self._simulator, self.prepare = simulator, simulator.prepare
        self.vectorized, self.in_process = simulator.vectorized, simulator.in_process
        self.uses = None

    def __call__(self, points: Floats) -> Outputs:
        try:
            return self._simulator(points)
        except SetupError as error:
            raise Crash(str(error)) from None


@dataclass
class Outcome:
    """The ``(n,)`` outputs, NaN where the simulator crashed, and each crash's reason by its row.

    `named` has the simulator's own outputs behind them, where it has several or the job has
    formulas. `doubts` and `lines` are those of the outputs that are a `Reading`.
    """

    outputs: Floats
    crashes: dict[int, str] = field(default_factory=dict)
    named: Named = field(default_factory=dict)
    doubts: Doubts = field(default_factory=dict)
    lines: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Model:
    """A simulator with its policy on crashes.

    Parameters
    ----------
    simulator : Simulator
        What computes the outputs.
    columns : tuple of Column
        The inputs, whose names appear in messages.
    retries : int
        How many more times a point is tried after a crash.
    stand_in : float or None
        The output that replaces a crash: an infinity on the chosen side of the threshold.
        With None, a crash stops the run.
    scope : Scope or None
        The job's constants and formulas.
    timeout : float or None
        The seconds after which the simulation of a point is a crash.
    grace : float
        The seconds that a simulator in a process of its own gets to end, once it is told to.
    cores, gpus : int or None
        What each simulation needs.
    coarse : Model or None
        A cheaper model of the same thing.
    cost : float
        The cost of a call, in calls of the job's own model.
    calls : int
        The budget, if the outputs of all its simulations are kept.
    """

    simulator: Simulator
    columns: tuple[Column, ...]
    retries: int = 0
    stand_in: float | None = None
    scope: Scope | None = None
    timeout: float | None = None
    grace: float = 0.0
    cores: int | None = None
    gpus: int | None = None
    coarse: "Model | None" = None
    cost: float = 1.0
    calls: int = 1

    def one_try(self) -> "Model":
        """The same model, which only reports each crash. Its caller decides what follows."""
        return replace(self, retries=0, stand_in=np.nan)

    def shared_by(self, workers: int) -> "Model":
        """The model as one of so many workers calls it."""
        own = self.simulator
        simulator = own.shared_by(workers) if isinstance(own, Server) else own
        coarse = self.coarse and self.coarse.shared_by(workers)
        return replace(self, simulator=simulator, coarse=coarse)

    def failure(self, point: Floats, reason: str) -> ModelError:
        """The error with which a crash at a point, ``(d,)``, stops the run."""
        return ModelError(f"the model failed at {self.describe(point)}\n{reason}\n{_AFTER_A_CRASH}")

    def evaluate(self, points: Floats, extreme: bool = False) -> Outcome:
        """Run the simulator at ``(n, d)`` points. Raise ModelError if the run has to stop.

        No crash stops it at `extreme` points, for which the simulator was perhaps never meant.
        """
        if not extreme:
            return self._outcome(points)
        tolerant = replace(self, simulator=_Excused(self.simulator), stand_in=np.nan)
        with np.errstate(all="ignore"):
            return tolerant._outcome(points)

    def _outcome(self, points: Floats) -> Outcome:
        outcome = Outcome(np.empty(len(points)))
        # One generator for a whole batch would make a point's output depend on its fellows.
        if self.simulator.vectorized and not (self.scope and self.scope.is_stochastic):
            # A model is given a swept constant or a design variable as one number for a call.
            ends, count = [len(points)], len(self.scope.setting) if self.scope else 0
            if count:
                ends[:0] = 1 + np.flatnonzero(np.diff(points[:, -count:], axis=0).any(axis=1))
            for start, stop in itertools.pairwise([0, *ends]):
                self._fill(outcome, points, start, stop, self.retries)
        else:
            for row in range(len(points)):
                self._fill(outcome, points, row, row + 1, self.retries)
        return outcome

    def unused_constants(self) -> Doubts:
        """Once the simulator is prepared: a doubt if a constant has no effect, as after a typo."""
        if self.scope is None or (uses := self.simulator.uses) is None:
            return {}
        used = self.scope.behind(uses | self.scope.asked) | self.scope.in_laws
        for name in (name for name in self.scope.constants if canonical(name) not in used):
            warning = Diagnostic(
                Code.LIKELY_SLIP,
                f"Neither the model nor a formula uses constants.{name}. Check its spelling.",
            )
            return {"constant": warning}
        return {}

    def check_seed(self) -> None:
        """Once the simulator is prepared: refuse a stochastic one that is not given its seed."""
        if not (self.scope and self.scope.is_stochastic):
            return
        if SEED not in self.scope.behind(self.simulator.uses or ()):
            raise JobError(
                "model.stochastic: the seed does not reach the model. Write {{seed}} in its "
                "command or a template, or give a Python model a parameter named `seed`."
            )

    def completed(self, outputs: Floats) -> Floats:
        """Return ``(n,)`` outputs as a method is told them, with `stand_in` in place of NaN."""
        if self.stand_in is None:
            return outputs
        return np.where(np.isnan(outputs), self.stand_in, outputs)

    def values_at(self, point: Floats) -> dict[str, float]:
        """Return what the simulator is given at a point, ``(d,)``, by name."""
        names = labels(self.scope.point_columns if self.scope else self.columns)
        values = dict(zip(names, point.tolist(), strict=True))
        if self.scope and self.scope.is_stochastic:
            hidden = set(self.scope.hidden) - {"segment"}
            values = {name: v for name, v in values.items() if name not in hidden}
            values[SEED] = int(seeds_of(point[None])[0])
        return values

    def describe(self, point: Floats) -> str:
        """Return a point as text for a message, at full precision."""
        pairs = [f"{name} = {value!r}" for name, value in self.values_at(point).items()]
        return ", ".join(pairs) if len(pairs) <= _MOST_VALUES_NAMED else str(point.tolist())

    def _simulate(self, points: Floats) -> Outputs:
        """Call the simulator, within the timeout. A command enforces that for itself."""
        if self.timeout is None or not self.simulator.in_process:
            return self.simulator(points)
        began, seconds = time.monotonic(), self.timeout * len(points)
        with contextlib.suppress(Expired), time_limit(seconds):
            outputs = self.simulator(points)
            if time.monotonic() - began <= seconds:
                return outputs
        raise Crash(timed_out(self.timeout))

    def _call(self, outcome: Outcome, points: Floats, rows: slice) -> Floats | float:
        """Run the simulator at these rows, note what it gave, and return the goal's output."""
        scope = self.scope
        wide = scope.widen(points[rows]) if scope else points[rows]
        given = self._simulate(wide)
        kept = scope is not None and (scope.has_goal or scope.is_study)
        if not (kept or isinstance(given, dict)):
            return given
        named = dict(given) if isinstance(given, dict) else {OUTPUT: given}
        for name, reading in named.items():
            if isinstance(reading, Reading):
                doubts, outcome.lines[name] = reading.doubts, reading.line
                outcome.doubts |= doubts if name == OUTPUT else _about(name, doubts)
                named[name] = reading.value
        if scope is not None and len(wide) == 1 and _has_nan_for_array(scope, named):
            raise Crash("it returned NaN")
        if kept or list(named) != [OUTPUT]:
            self._keep(outcome, named, rows)
        if scope is None or not scope.has_goal:
            if len(named) != 1:
                names = ", ".join(named)
                raise SetupError(f"the model's outputs are {names:.200}; choose by goal.formula")
            ((name, only),) = named.items()
            if np.ndim(only) > 1:
                raise SetupError(f'`{name}` is an array; reduce it, as in formula = "max({name})"')
            return only
        for name in (name for name in scope.outputs if name not in named):
            known = [*named, *scope.sizes]
            raise SetupError(f"a formula has `{name}`, which is no output{suggestion(name, known)}")
        for name in scope.asked.intersection(named).difference(scope.outputs):
            if not np.array_equal(scope.values(wide, {})[name].ravel(), np.ravel(named[name])):
                raise SetupError(f"`{name}` is an output, and also an input or another value")
        try:
            return scope.response(wide, {name: outcome.named[name][rows] for name in scope.outputs})
        except JobError as error:
            raise SetupError(str(error)) from None

    def _keep(self, outcome: Outcome, named: dict[str, Any], rows: slice) -> None:
        shapes = {name: np.shape(value)[1:] for name, value in named.items()}
        most = min(MOST_OUTPUTS, _MOST_KEPT // self.calls)
        if (values := sum(map(math.prod, shapes.values()))) > most:
            budget = f" for a budget of {self.calls:,} calls" * (most < MOST_OUTPUTS)
            raise SetupError(
                f"the model gives {values:,} values, and the limit is {most:,}{budget}. Leave out "
                "those that no formula needs, or those that cannot fail."
            )
        for name, value in named.items():
            if name not in outcome.named:
                outcome.named[name] = np.full((len(outcome.outputs), *shapes[name]), np.nan)
            if (shape := outcome.named[name].shape[1:]) != shapes[name]:
                raise SetupError(changing_length(name, shape, shapes[name]))
            outcome.named[name][rows] = value

    def _fill(self, outcome: Outcome, points: Floats, start: int, stop: int, retries: int) -> None:
        """Evaluate the rows from `start` up to `stop` in one call, and deal with any crashes."""
        try:
            outputs = outcome.outputs[start:stop] = self._call(outcome, points, slice(start, stop))
        except SetupError as error:
            raise ModelError(f"{error}\n  at {self.describe(points[start])}") from None
        except Crash as crash:
            crashed, reason = list(range(start, stop)), str(crash)
            middle = (start + stop) // 2
        else:
            single = isinstance(outputs, float)  # NumPy is slow on a single number.
            if not (math.isnan(outputs) if single else np.count_nonzero(np.isnan(outputs))):
                return
            crashed = (start + np.flatnonzero(np.isnan(outputs))).tolist()
            reason, middle = "it returned NaN", start
            if self.scope and self.scope.has_goal:
                reason += ", or a formula has no value there"
        if middle > start:
            # A vectorized model does not say at which point it crashed, so bisect to find it.
            # Inside the `except`, this would add our own frames to the user's traceback.
            self._fill(outcome, points, start, middle, retries)
            self._fill(outcome, points, middle, stop, retries)
            return
        for row in crashed:
            if retries > 0:
                self._fill(outcome, points, row, row + 1, retries - 1)
            elif self.stand_in is None:
                raise self.failure(points[row], reason)
            else:
                outcome.outputs[row], outcome.crashes[row] = np.nan, reason
