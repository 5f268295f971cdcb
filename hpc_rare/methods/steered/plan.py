"""Importance sampling, steered by a surrogate that learns the order of the outputs.

The run goes in wide rounds. Each trains a network on the ranks of all outputs so far, and chooses
the next points with it. The first rounds only learn. The later ones are weighted samples, and go
on teaching the network too. The estimate is the weighted share of them in which the true model
failed, so a poor network makes the interval wider and leaves the estimate unbiased.

What it cannot see is a failure mode that neither the ranks nor the probes reveal.
"""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpc_rare.core import Progress, State
from hpc_rare.core.streams import stream
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.base.overlap import SHARE_OF_BUDGET, Overlap
from hpc_rare.methods.base.plan import Forecast, Method, Plan, Stages
from hpc_rare.methods.base.reuse import INHERITED
from hpc_rare.methods.base.tasks import Computation, Evaluation
from hpc_rare.methods.steered import panels
from hpc_rare.methods.steered.answer import SteeredFindings
from hpc_rare.methods.steered.keys import SteeredTable, fewest_calls
from hpc_rare.methods.steered.known import TOLERATED, Known
from hpc_rare.methods.steered.outputs import learns_outputs, targets
from hpc_rare.methods.steered.record import PLAIN, round_names
from hpc_rare.methods.steered.request import Request
from hpc_rare.methods.steered.round import Round
from hpc_rare.methods.steered.rounds import choose
from hpc_rare.surrogates.composite.system import System
from hpc_rare.surrogates.ranking.features import Features

_MOST_ROUNDS = 16
"""A budget is spent in at most this many rounds. More would gain little for their trainings."""
_FEWEST_ROUNDS = 5
"""Even a small budget needs these, to find the event and then to sample it."""
_ROUNDS_IF_TAUGHT = 3
"""A run that is lent what it has to learn needs only these."""
_WIDTH = 100
"""A round is a multiple of this where it can be, which keeps that many workers busy."""
_NARROWEST = 20
"""Fewer calls than these are left unspent, since so small a sample has no error of its own."""
_FIRST_AN_INPUT = 4
"""The first round has this many points for each input, from which a network can find a trend."""
_MOST_FIRST = 0.3
"""But it takes at most this share of the budget."""
_GRADIENT_BELOW = 7
"""A run begins with the gradient if it has fewer calls than this for each input."""
_FIRST_PROBES = 30
"""Its first round then has this many other points."""
_LINE = 70
"""The points along the gradient, which place the threshold to about a tenth of a deviation."""
_LEARNING = 0.3
"""The share of the budget that only learns."""
_LONGEST_LEARNING = 0.65
"""It grows to this while the event has not been reached, or while a mode is missing."""
_FEWEST_HITS = 3
"""A round has found the event if this many of the points that it aimed there have failed."""
_LAST_EXHAUSTED = 3
"""A run ends after this many rounds in a row that have found hardly any new state."""
_FIRST_HORIZON = 1500
"""With a goal's `cov`, the run plans for these calls, and doubles them whenever it gets there."""
_HORIZON_AN_INPUT = 20
"""With many inputs, it first plans for this many calls for each."""
_STEPS_A_ROOT = 12
"""A training has this many steps times the square root of the budget."""
_STEPS_IF_TAUGHT = 2000
"""A run that samples from its first round on has to learn all that it is lent before that."""
_RESTRAINT_IF_TAUGHT = 0.125
"""It begins with this share of the weight decay, since it has too few rounds to ease that off."""
_FEWEST_STEPS = 400
"""Fresh weights need these steps, however few the points."""


class Steered(Plan):
    """Spends the budget, or less if the goal's `cov` is met first."""

    findings: SteeredFindings

    def stages(self) -> Stages[None]:
        findings = self.findings
        self._budget = self.keys.budget(findings.problem)
        self._spent, findings.rounds, findings.counted = 0.0, 0, []
        # Simulations that another plan left half done are partly paid for, so they are finished.
        states = {name: findings.state(name) for name in findings.other_tasks()}
        yield [
            Evaluation(name, state["points"], wants_named=findings.problem.scope.has_goal)
            for name, state in states.items()
            if "note" in state
        ]
        self._spent = findings.other_calls()
        if not (yield from self._begin()):
            return
        overlap = self._overlap = Overlap(self, self._learn, any_order=False)
        for index in itertools.count():
            # A round that was begun is finished, though the budget or the goal have since changed.
            if begun := findings.state(self._first_task(index)).get("result"):
                yield from overlap.catch_up(self._learnt_before(begun, index))
            elif not (yield from self._wait_for_turn()):
                return
            if not (yield from self._choose(index, bool(begun))):
                return
            points, tasks = findings.evaluations(index)
            self._spent += len(points)
            yield from overlap.start(index, points, tasks)

    def _first_task(self, index: int) -> str:
        return round_names(index)[0]

    def _learnt_before(self, begun: State, index: int) -> int:
        """The number of rounds that were known when this one was chosen."""
        return int(begun.get("after", index))

    def _begin(self) -> Stages[bool]:
        """Take in the earlier simulations, and return whether there are to be any rounds."""
        findings = self.findings
        if round_names(0)[0] not in self.tasks and self._budget < findings.fewest_calls():
            yield from self._draw_plainly()
            return False
        given, inherited = findings.given(), findings.state(INHERITED).get("calls", 0)
        self._opens = inherited < fewest_calls(findings.problem, has_data=False)
        self._opens &= not findings.problem.is_taught
        if self._opens:  # An opening that was left half done counts as data.
            given = replace(given, purpose=np.zeros_like(given.purpose))
        self._known = Known.given(given, self.space, self.goal.sign)
        return True

    def _choose(self, index: int, is_begun: bool) -> Stages[bool]:
        """Choose the points of a round, and return whether there are any to simulate."""
        if not is_begun:
            yield [Computation(round_names(index)[0], choose, self._request(index))]
        return True

    @cached_property
    def _features(self) -> Features:
        return Features(self.space)

    def _learn(self, index: int) -> None:
        findings = self.findings
        self._known = Known.joined(self._known, findings.of_round(index))
        findings.rounds = index + 1
        findings.counted = findings.latest_samples() or findings.counted

    def _wait_for_turn(self) -> Stages[bool]:
        """Wait until the next round can be chosen, and return whether there is to be one."""
        yield from self._overlap.make_room(self._room(self._horizon()))
        if not self._is_finished():
            return True
        yield from self._overlap.drain()
        return not self._is_finished()

    def _room(self, horizon: int) -> int:
        """The most points that may be pending while a round is chosen."""
        # The two rounds that open with a gradient are of no use until they have come in.
        opening = self.findings.rounds < 2 and self._opens_with_gradient()
        return 0 if opening else self._most_pending(horizon) - self._width(horizon)

    def _opens_with_gradient(self) -> bool:
        begun = self.findings.state(round_names(0)[0]).get("result")
        if self.findings.problem.scope.is_stochastic:  # Its twins have that purpose.
            return False
        return bool(begun) and Purpose.GRADIENT in self.findings.chosen(0).purposes

    def _draw_plainly(self) -> Stages[None]:
        """Spend a budget that is too small for any round on plain draws, which give a bound.

        This is done only once. If the budget is raised and is still too small, the new calls are
        saved until there are enough.
        """
        if self.goal.quantity == "probability" and not self._spent:
            normal = stream(self.seed, PLAIN).standard_normal((self._budget, self.space.dimension))
            yield [Evaluation(PLAIN, self.space.to_physical(normal))]
            self._spent = self._budget

    def _is_finished(self) -> bool:
        findings = self.findings
        latest = range(findings.rounds)[-_LAST_EXHAUSTED:]
        exhausted = sum(findings.chosen(index).exhausted for index in latest) == _LAST_EXHAUSTED
        return exhausted or findings.is_precise() or self._budget - self._spent < self._narrowest()

    def _narrowest(self) -> float:
        """The least cost of a round."""
        return _NARROWEST

    def _horizon(self) -> int:
        """The number of calls that the rounds are planned for."""
        if self.goal.cov is None:
            return self._budget
        horizon = self._first_horizon()
        while horizon < self._spent + self._narrowest():
            horizon *= 2
        return min(horizon, self._budget)

    def _first_horizon(self) -> int:
        return max(_FIRST_HORIZON, _HORIZON_AN_INPUT * self.space.dimension)

    def _most_pending(self, horizon: int) -> int:
        usual = horizon * self.findings.problem.by_arrival
        wanted = usual if self.keys.pending is None else self.keys.pending
        most = min(wanted, int(SHARE_OF_BUDGET * horizon))
        return most if most > self._plain_width(horizon) else 0

    def _plain_width(self, horizon: int) -> int:
        fewest = _ROUNDS_IF_TAUGHT if self.findings.problem.is_taught else _FEWEST_ROUNDS
        widths = max(1, math.ceil(horizon / _MOST_ROUNDS / _WIDTH))
        return min(widths * _WIDTH, max(1, horizon // fewest))

    def _width(self, horizon: int) -> int:
        """Rounds that overlap are narrower, since each knows less of the ones before it."""
        width = self._plain_width(horizon)
        return width // 2 if self._most_pending(horizon) else width

    def _request(self, i: int) -> Request:
        """What round `i` is to do: how many points it has, and whether it learns or samples."""
        findings, known, dimension = self.findings, self._known, self.space.dimension
        horizon, last = self._horizon(), findings.chosen(i - 1) if i else Round.none()
        count, left, given = (
            self._width(horizon),
            int(horizon - self._spent),
            np.sum(known.rounds < 0),
        )
        few_calls = horizon + given < _GRADIENT_BELOW * dimension
        few_calls &= bool(self.goal.target)  # A mean has no boundary for a gradient to lead to.
        few_calls &= not (scope := findings.problem.scope).is_stochastic
        first = self._opens and not i
        gradient = bool(first and few_calls and left >= dimension + 3 * self._plain_width(horizon))
        if gradient:
            count = dimension + _FIRST_PROBES
        elif i == 1 and self._opens_with_gradient():
            count = _LINE
        elif first:
            wanted = min(_FIRST_AN_INPUT * dimension - given, _MOST_FIRST * left)
            count = min(count * max(1, round(wanted / count)), max(1, left // 2))
        else:
            count = left // max(1, round(left / count))

        made = len(known.levels) + self._overlap.pending
        progress = (made + count / 2) / (made + max(left, 1))
        unsettled = self._is_unsettled()
        sampling = progress >= (_LONGEST_LEARNING if unsettled else _LEARNING)
        sampling |= count == left or last.exhausted
        steps = max(_FEWEST_STEPS, round(_STEPS_A_ROOT * math.sqrt(horizon)))
        if findings.problem.is_taught and not i:
            steps, last = _STEPS_IF_TAUGHT, replace(last, restraint=_RESTRAINT_IF_TAUGHT)
        searching, rng = self.keys.searches(findings.problem), stream(self.seed, round_names(i)[0])
        aim = findings.levels_to_aim_at(), self.goal.probability
        kind = self._opens, gradient, self.goal.quantity == "mean"
        return Request(
            self._features,
            known,
            last,
            findings.rounds,
            count,
            *aim,
            sampling,
            searching,
            steps,
            rng,
            *kind,
            system=self._system(aim[0]),
            sides_are_levels=findings.problem.targets_are_levels,
            reuses=not scope.is_stochastic,
            noisy_draws=int((1 - _LEARNING) * horizon) * scope.is_stochastic,
            has_inputs=bool(scope.given_inputs),
            is_taught=findings.problem.is_taught,
            guesses=len(findings.data()) if findings.problem.has_guesses else 0,
        )

    def _system(self, levels: tuple[float, ...]) -> System | None:
        problem = self.findings.problem
        if not (learns_outputs(problem) and (events := targets(problem, levels))):
            return None
        return System.of(problem.scope, self.space, events, self.findings.known_tables())

    def _is_unsettled(self) -> bool:
        """Whether the network has still to find the event, or may lack some of its modes."""
        if not self.goal.target or self.findings.problem.scope.is_stochastic:
            return False
        if not (last := self.findings.last).directions:
            return bool(self._overlap.points)
        known = self.findings.of_round(self.findings.rounds - 1)
        aimed = known.levels[known.made_for(Purpose.BOUNDARY, Purpose.SAMPLE)]
        hits = np.count_nonzero(aimed > last.level) + len(
            last.repeats.levels if last.repeats else ()
        )
        missed = not last.reached or hits < (1 if last.sample else _FEWEST_HITS)
        return bool(missed) or self.findings.missing_mode(self._known) > TOLERATED

    def progress(self) -> Progress:
        doing = "sampling" if self.findings.is_sampling else "learning"
        text = f"{doing}, in round {self.findings.rounds + 1}"
        return Progress(min(1.0, self._spent / self._budget), text)

    def forecast(self, probability: float) -> Forecast:
        calls, dimension = self._horizon(), self.space.dimension
        # A point is kept in both spaces, and a round keeps its network.
        a_round = 5e3 + 650 * dimension
        disk = calls * (12 * dimension + 50) + calls / self._width(calls) * a_round
        rounds = max(1, self._most_pending(calls) // self._width(calls))
        return Forecast(calls, disk, rounds, self._width(calls), True, "method.pending")


STEERED = Method(SteeredTable, SteeredFindings, Steered, panels.draw, revision=2)
