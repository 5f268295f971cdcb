"""The tasks of a steered run, read as rounds of simulations and as one weighted sample."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_rare.core import Floats, State
from hpc_rare.evidence.questions import exceedance
from hpc_rare.evidence.sample import WeightedSample
from hpc_rare.evidence.simulations import Purpose, Simulations, is_extreme
from hpc_rare.job.problem import CRASH_LEVELS
from hpc_rare.methods.base.findings import EXISTING
from hpc_rare.methods.base.reuse import INHERITED, ReusingFindings
from hpc_rare.methods.base.tasks import Evaluation
from hpc_rare.methods.steered.keys import SteeredTable, fewest_calls
from hpc_rare.methods.steered.known import UNEXPECTED, Known
from hpc_rare.methods.steered.round import Round

PLAIN = "plain"
"""The task of plain draws, which a budget gets if it is too small for any round."""

_LATER_ROUNDS = 1.5
"""A round's share grows as this power of the calls before it, since its network knew more. If all
were equally good, that would add under a tenth to the error."""
_ERROR_BY_BLUR = 5.0
"""A round's error grows about as the hypotenuse of 1 and this times its cut times its noise. Its
share falls as that error, and not as the square, since the noise is itself roughly known."""
_MOST_LACK = 2.0
"""The error also grows with the modes that the round may lack, up to this. A larger figure says
only that there had been few probes."""
_CALLS_TO_CONCLUDE = 60
"""A run that an earlier plan began has learnt already, and one more round can end it."""
_MOST_AIMS = 6
"""The most thresholds that a sample aims at. They are evenly chosen."""


def round_names(index: int) -> tuple[str, str, str]:
    """The tasks of a round: the choice of its points, the usual ones, and the extreme ones."""
    return f"round-{index:04d}", f"usual-{index:04d}", f"extreme-{index:04d}"


@dataclass
class Rounds(ReusingFindings):
    """The record of a steered run.

    Attributes
    ----------
    rounds : int
        The rounds that are finished.
    counted : list of int
        Those whose samples make up the estimate. While later rounds only learn, they are the last
        that did.
    """

    keys: SteeredTable
    rounds: int = 0
    counted: list[int] = field(default_factory=list)

    names = staticmethod(round_names)

    def is_own_task(self, name: str) -> bool:
        return name.startswith(tuple(own.partition("-")[0] + "-" for own in self.names(0)))

    def fewest_calls(self) -> int:
        """The least budget with which the rounds can begin."""
        if INHERITED in self.tasks:
            return self.other_calls() + _CALLS_TO_CONCLUDE
        taught = [name for name in self.other_tasks() if name != PLAIN]
        return self.other_calls() + fewest_calls(self.problem, has_data=bool(taught))

    def chosen(self, index: int) -> Round:
        return Round.from_state(self.state(self.names(index)[0])["result"])

    @property
    def last(self) -> Round:
        """The latest round that is finished."""
        return self.chosen(self.rounds - 1) if self.rounds else Round.none()

    def evaluations(self, index: int) -> tuple[Floats, list[Evaluation]]:
        """A round's chosen points in physical units, and the tasks that simulate them.

        The extreme points have a task of their own, in which a crash does not stop the run.
        """
        chosen, (_, usual_name, extreme_name) = self.chosen(index), self.names(index)
        points = self.space.to_physical(chosen.normal.astype(float))
        extreme, keeps = is_extreme(chosen.purposes), self.problem.scope.has_goal
        tasks = [
            Evaluation(usual_name, points[~extreme], wants_named=keeps),
            Evaluation(extreme_name, points[extreme], {"extreme": True}, wants_named=keeps),
        ]
        return points, [task for task in tasks if len(task.points)]

    def simulations_of(self, index: int) -> Simulations:
        """Those of a finished round."""
        table = replace(
            self.table_of(list(self.names(index)[1:])), purpose=self.chosen(index).purposes
        )
        # Extreme points may have crashed before the job said what a crash means.
        side = CRASH_LEVELS.get(self.problem.on_failure)
        return table.counting_crashes_as(side and self.goal.sign * side)

    def known_tables(self) -> list[Simulations]:
        """The given simulations and those of all finished rounds, with their named outputs."""
        names = [name for index in range(self.rounds) for name in self.names(index)[1:]]
        return self.given_tables() + self.tables_of(names)

    def own_simulations(self) -> Simulations:
        return self.table_of([]).joined(*map(self.simulations_of, range(self.rounds)))

    def paid_for(self) -> Simulations:
        unfinished = self.table_of(sorted(filter(self.is_own_task, self.tasks)))
        return super().paid_for().joined(unfinished).distinct()

    def of_round(self, index: int) -> Known:
        levels = self.goal.sign * self.simulations_of(index).response
        return Known.of_round(index, self.chosen(index), levels)

    def known(self) -> Known:
        """The simulations of all finished rounds."""
        none = Known.given(self.table_of([]), self.space, self.goal.sign)
        return Known.joined(none, *map(self.of_round, range(self.rounds)))

    def latest_samples(self) -> list[int]:
        """The samples since the last round that only learnt, or that aimed somewhere else."""
        last, counted = self.last, list[int]()
        for index in reversed(range(self.rounds)):
            chosen = self.chosen(index)
            if chosen.sample is None or chosen.reached < last.reached:
                break
            if self.goal.thresholds and last.reached and chosen.level != last.level:
                break
            counted.insert(0, index)
        return counted

    @property
    def is_sampling(self) -> bool:
        """Whether the latest round was a sample, under this plan or else under an earlier one."""
        if not self.rounds:
            return self.inherited_sample() is not None
        return self.counted[-1:] == [self.rounds - 1]

    def levels_to_aim_at(self) -> tuple[float, ...]:
        """The thresholds' levels, the furthest last. For a quantile: its estimate, if any."""
        if self.goal.thresholds:
            levels = np.unique(self.goal.sign * np.array(self.goal.thresholds))
            places = np.linspace(0, len(levels) - 1, _MOST_AIMS).round().astype(int)
            return tuple(levels[np.unique(places)])
        sample = self.sample_of(self.counted) if self.is_sampling else None
        if sample and self.goal.probability and (self.last.reached or not self.rounds):
            return (sample.level_of(self.goal.probability),)
        return ()

    def share(self, index: int) -> float:
        """The weight of a round's sample in the estimate, which never depends on its outputs."""
        before = sum(len(self.chosen(earlier).purposes) for earlier in range(index))
        before += sum(map(len, self.given_tables()))
        chosen = self.chosen(index)
        error = math.hypot(1, _ERROR_BY_BLUR * chosen.distance * chosen.noise)
        error *= 1 + min(chosen.lack, _MOST_LACK)
        return max(1, chosen.sample_size) * before**_LATER_ROUNDS / error

    def sample_of(self, rounds: list[int]) -> WeightedSample | None:
        """The sample of these rounds. That of an earlier plan stands in for it, or joins it.

        It joins only if nothing was against it, and today's plan has had nothing more to learn.
        """
        inherited = self.inherited_sample()
        if not rounds:
            return inherited
        own, unbroken = self._own_sample(rounds), rounds[0] == 0 and self.chosen(0).reached
        if inherited and unbroken and not any(d.prevents_stopping for d in inherited.diagnostics):
            return inherited.pooled_with(own)
        return own

    def _own_sample(self, rounds: list[int]) -> WeightedSample:
        chosen = [self.chosen(index) for index in rounds]
        tables, unexpected = [], []
        for index, each in zip(rounds, chosen, strict=True):
            tables.append(own := self.simulations_of(index)[: each.sample_size])
            failing = self.goal.sign * own.response > each.level
            unexpected.append(failing & (each.margins[: len(own)] < -UNEXPECTED))
            if each.repeats:
                points = self.space.to_physical(each.repeats.normal.astype(float))
                outputs = self.goal.sign * each.repeats.levels
                tables.append(Simulations.of(points, outputs, purpose=Purpose.SAMPLE))
                unexpected.append(np.zeros(len(points), dtype=bool))
        shares = np.array([self.share(index) for index in rounds])
        sample = WeightedSample(
            [each.sample for each in chosen if each.sample],
            shares / shares.sum(),
            tables[0].joined(*tables[1:]),
            self.goal.sign,
            unexpected=np.concatenate(unexpected),
        )
        aimed = chosen[-1].levels if self.goal.target else ()
        return replace(sample, aims=tuple(exceedance(sample, level) for level in aimed))

    def inherited_sample(self) -> WeightedSample | None:
        """The sample that an earlier plan drew, unless the job's goal has moved since."""
        state = self.state(INHERITED)
        if "sample" not in state or state["target"] != self.goal.target:
            return None
        return WeightedSample.from_state(state["sample"])

    def inherit(self, journal: Simulations) -> dict[str, State]:
        """Plain draws are the same under every plan, and give a bound only while they are apart."""
        if [name for name in self.tasks if not name.startswith(EXISTING)] == [PLAIN]:
            return {PLAIN: self.state(PLAIN) | {"calls": self.tasks[PLAIN].calls}}
        return super().inherit(journal)

    def handed_on(self) -> State:
        """The sample, if it has reached the goal. Its doubts are in it, and go when it goes."""
        sample = self.weighted_sample()
        if not sample or (self.counted and not self.chosen(self.counted[-1]).reached):
            return {}
        return {"sample": sample.state(), "target": self.goal.target}
