"""The loop of active learning, which every surrogate method shares.

After a first design, each iteration fits a surrogate and chooses the next simulations. When the
budget is spent or the estimate has settled, several workers draw candidate populations on the
final surrogate, from which the answer is computed. The methods differ in their surrogate, in the
criterion that chooses the simulations, and in what they make of that answer.
"""

import hashlib
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_rare.core import Floats, Progress, State
from hpc_rare.core.streams import stream
from hpc_rare.methods.active_learning.answer import SurrogateFindings, simulations_name
from hpc_rare.methods.active_learning.keys import SMALLEST_DESIGN
from hpc_rare.methods.base.overlap import Overlap
from hpc_rare.methods.base.plan import Forecast, Plan, Stages
from hpc_rare.methods.base.tasks import Computation, Evaluation
from hpc_rare.surrogates.learner import Iteration, Learner

_POPULATIONS = (4, 12, 32)
"""The final candidate populations are added in these stages, until sampling's error is small."""
_POPULATION_DRAWS = 50_000
"""The draws in each of the final candidate populations."""
_SAMPLING_SHARE = 0.4
"""Sampling's error may be this share of the goal's `cov`."""
_USUAL_COV = 0.125
"""This stands for the goal's `cov` in that rule, if the goal has none."""
_CALM_ITERATIONS = 3
"""Learning stops only after this many precise iterations in a row, since a young surrogate is often
sure of itself by chance."""
_FEWEST_AN_INPUT = 15
"""For the same reason, it stops only with this many simulations for each input and one more."""
_DRIFT_ITERATIONS = 4
"""Drift is measured over this many of the latest iterations."""
_RECENT_SHARE = 0.75
"""Only the iterations that knew this share of the simulations count towards the drift."""
_NOISE_ALLOWANCE = 3
"""Drift is what remains of their variance beyond this multiple of their sampling variance."""
_KNOWN_A_POINT = 24
"""An iteration asks for one simulation for this many known, since each tells less than the one
before, and fits grow slow."""
_BATCHES_PENDING = 8
"""Pending simulations come in about this many batches. Larger ones would wait longer for their
slowest, and smaller ones take more fits."""


class Learning(Plan):
    """A subclass chooses the criterion, and may change any other step of the loop."""

    findings: SurrogateFindings
    usual_criterion = "j-gamma"

    @property
    def key_for_width(self) -> str:
        """The key that lets more simulations run at once."""
        return "method.points"

    def criterion(self, index: int) -> str:
        """The criterion of an iteration, if the job names none."""
        return self.usual_criterion

    def usual_points(self) -> int:
        """The simulations of the next iteration, if the job does not say.

        Existing simulations may be enough as they are. Single points then confirm it.
        """
        findings = self.findings
        confirming = findings.existing and findings.budget.cov > 0
        if confirming and all(map(self.is_calm, findings.iterations)):
            return 1
        return max(1, (len(findings.outputs) + findings.learner.borrowed) // _KNOWN_A_POINT)

    def learner_now(self) -> Any:
        """What makes the next iteration: anything with a `Learner`'s `take`."""
        return self.findings.learner

    def is_calm(self, found: State) -> bool:
        """Whether an iteration's estimate is precise enough to stop at."""
        return found["cov"] <= self.findings.budget.cov

    def most_pending(self) -> int:
        """How many simulations may be under way at once. With 0, each batch is waited for."""
        return 0

    def batch_size(self) -> int:
        if self.points:
            return self.points
        if self.findings.problem.by_arrival:
            return max(self.usual_points(), self.overlap.wanted)
        return max(self.usual_points(), self.most_pending() // _BATCHES_PENDING)

    def stages(self) -> Stages[None]:
        findings = self.findings
        overlap = self.overlap = Overlap(self, findings.learn, any_order=True)
        self._notes: dict[int, State] = {}
        for self.index in itertools.count():
            name = simulations_name(self.index)
            # Simulations that were paid for stay, though the goal or the data have since changed.
            if state := findings.state(name):
                yield from overlap.catch_up(state["note"].get("after", self.index))
                evaluation = Evaluation(name, state["points"], state["note"])
            elif (chosen := (yield from self._choose(name))) is None:
                break
            else:
                evaluation = chosen
                evaluation.note |= {"after": min(overlap.points)} if overlap.points else {}
            self._notes[self.index] = evaluation.note
            yield from overlap.start(self.index, evaluation.points, [evaluation])
        yield from self.conclude()

    def _choose(self, name: str) -> Stages[Evaluation | None]:
        """The next batch, or None. Learning ends only once no simulation is pending."""
        findings, overlap = self.findings, self.overlap
        self._calm_ahead = False
        # On arrival the workers decide the size of the batch, once they want one.
        size = 1 if findings.problem.by_arrival else self.batch_size()
        yield from overlap.make_room(self.most_pending() - size)
        most = findings.left - overlap.pending
        ahead = overlap.points and self.most_pending() and most > 0
        if ahead and (chosen := (yield from self.next_simulations(name, most))):
            return chosen
        yield from overlap.drain()
        return (yield from self.next_simulations(name, findings.left))

    def pending_notes(self) -> list[State]:
        return [self._notes[index] for index in self.overlap.points]

    def _design_count(self, can_fit: bool) -> int:
        """How many more points the first design needs just now, if any."""
        findings, dimension = self.findings, self.space.dimension
        informed, first = len(findings.outputs) + findings.learner.borrowed, findings.budget.first
        if not self.most_pending():
            if informed >= first and can_fit:
                return 0
            return max(first - informed, self.points or dimension)
        # The design is sent out in halves, and choosing begins when the first half has come in.
        missing = first - informed - self.overlap.pending
        half = max(SMALLEST_DESIGN, math.ceil(first / 2))
        if missing > 0:
            return min(half, max(missing, self.batch_size()))
        return 0 if can_fit and 2 * informed >= first else self.batch_size()

    def next_simulations(self, name: str, most: int) -> Stages[Evaluation | None]:
        """Make an iteration, and ask for at most so many simulations. None ends the learning."""
        findings, dimension = self.findings, self.space.dimension
        known, learner = len(findings.outputs), findings.learner
        can_fit = learner.can_fit(findings.points, findings.outputs)
        if (count := min(most, self._design_count(can_fit))) > 0:
            return Evaluation(name, learner.first_design(count, stream(self.seed, name)))
        if not can_fit:
            return None

        count = max(0, min(most, self.batch_size()))
        criterion = getattr(self.keys, "criterion", None) or self.criterion(self.index)
        task = yield from self.iterate("turn", name, criterion, count, self.learner_now().take)
        findings.latest = {"task": task, "known": known, "goal": self.goal.target}

        recent = findings.at_goal([*findings.iterations[1 - _CALM_ITERATIONS :], findings.last])
        calm = list(map(self.is_calm, recent))
        mature = known + findings.learner.borrowed >= _FEWEST_AN_INPUT * (dimension + 1)
        # Pending simulations test a calm iteration as well as several further ones would.
        confirmed = self._calm_ahead and calm[-1:] == [True]
        self._calm_ahead = bool(self.overlap.points) and mature and calm[-1:] == [True]
        findings.settled = mature and (confirmed or sum(calm) == _CALM_ITERATIONS)
        if findings.settled or self._calm_ahead:
            return None
        return self.evaluation(name, findings.last)

    @property
    def points(self) -> int | None:
        """The simulations of each iteration, if the job says."""
        return getattr(self.keys, "points", None)

    def iterate(
        self, kind: str, name: str, criterion: str, count: int, work: Callable[[Iteration], State]
    ) -> Stages[str]:
        """Have a worker choose the simulations of this name, and return the name of that task."""
        findings, rng = self.findings, stream(self.seed, name)
        fits = [*findings.iterations, *(note for note in self.pending_notes() if "known" in note)]
        last = {k: v for fit in fits[-1:] for k, v in fit.items() if k != "outputs"}
        pending = np.vstack([findings.points[:0], *self.overlap.points.values()])
        request = Iteration(findings.points, findings.outputs, last, criterion, count, rng, pending)
        yield [task := Computation(self._tagged(kind, count), work, request)]
        return task.name

    @staticmethod
    def evaluation(name: str, found: State) -> Evaluation | None:
        """The simulations that an iteration chose, with the rest of what it found as their note."""
        note = {key: value for key, value in found.items() if key != "points"}
        return Evaluation(name, found["points"], note) if len(found["points"]) else None

    def _tagged(self, kind: str, number: int) -> str:
        """A name for a computation, which changes with the simulations and settings behind it."""
        points, outputs, goal = self.findings.points, self.findings.outputs, self.goal
        settings = repr((goal.thresholds, goal.probability, self.findings.learner.walks)).encode()
        digest = hashlib.sha256(points.tobytes() + outputs.tobytes() + settings)
        # Simulations that were left out of the fit count too, or a name could come round again.
        made = self.findings.existing + self.findings.spent + self.overlap.pending
        return f"{kind}-{made:05d}-{digest.hexdigest()[:8]}-{number}"

    def conclude(self) -> Stages[None]:
        if not (findings := self.findings).latest or self.goal.quantity == "mean":
            return
        work = _candidates, findings.learner, findings.points, findings.outputs, findings.last
        findings.drift = self.drift()
        for count in _POPULATIONS if math.isfinite(findings.last["cov"]) else (1,):
            names = {self._tagged("survey", k): f"survey-{k}" for k in range(count)}
            yield [Computation(name, *work, stream(self.seed, names[name])) for name in names]
            findings.conclude_with(list(names))
            assert findings.estimate is not None
            level = min(self.tasks[name].result["level"] for name in names)
            allowed = _SAMPLING_SHARE * (self.goal.cov or _USUAL_COV)
            if findings.estimate.sample.sampling_cov(level) <= allowed:
                return

    def drift(self) -> float:
        """The spread of the last iterations' log estimates, beyond their own sampling error."""
        findings, recent = self.findings, _RECENT_SHARE * len(self.findings.outputs)
        last = findings.at_goal([*findings.iterations, findings.last])[-_DRIFT_ITERATIONS:]
        last = [found for found in last[:-2] if found["known"] > recent] + last[-2:]
        if self.goal.probability is not None or len(last) < 2:
            return 0.0
        logs = np.log([max(found["estimate"], 1e-300) for found in last])
        noise = _NOISE_ALLOWANCE * np.mean([found["noise"] ** 2 for found in last])
        return math.sqrt(max(0.0, logs.var(ddof=1) - noise))

    def progress(self) -> Progress:
        calls = self.findings.budget.calls
        text = f"{(made := calls - self.findings.left)} of up to {calls} simulations learnt from"
        for last in self.findings.history()[-1:]:
            # A young surrogate is too sure of itself, so its error bar is not shown.
            trusted = last["known"] >= _FEWEST_AN_INPUT * (self.space.dimension + 1)
            text += f", near {last['estimate']:.3g}" + f" ± {last['cov']:.1%}" * trusted
        return Progress(made / max(1, calls), text)

    def forecast(self, probability: float) -> Forecast:
        calls = self.findings.budget.calls
        width = self.points or max(self.usual_points(), calls // 2 // _KNOWN_A_POINT)
        populations = _POPULATIONS[0] * _POPULATION_DRAWS * 4 * (self.space.dimension + 6)
        width = max(width, self.batch_size())
        disk, key = populations + 2e4 * calls / width, self.key_for_width
        return Forecast(calls, disk, max(1, self.most_pending() // width), width, True, key)


def _candidates(
    learner: Learner, points: Floats, outputs: Floats, fitted: State, rng: np.random.Generator
) -> State:
    surrogate = learner.surrogate(points, outputs, fitted)
    found = learner.candidates(surrogate, fitted, _POPULATION_DRAWS, rng)
    sample = {**vars(found.sample), "normal": found.sample.normal.astype(np.float32)}
    return {**vars(found), "sample": sample}
