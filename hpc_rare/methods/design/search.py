"""The rounds in which one surrogate learns a study's events over all its settings.

For a design, each round moves to the cheapest design that the surrogate allows, and simulates about
the boundaries there. For a sweep, it simulates about the boundary of each value. The study's
questions follow, and their answers come from the true model alone.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpc_rare.core import Goal, State
from hpc_rare.core.streams import stream
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.formulas.event import Event
from hpc_rare.formulas.formula import Formula
from hpc_rare.formulas.scope import OUTPUT, Scope
from hpc_rare.job.problem import Problem
from hpc_rare.methods.base.findings import EXISTING
from hpc_rare.methods.base.plan import Stages
from hpc_rare.methods.base.tasks import Computation, Evaluation
from hpc_rare.methods.design.frontier import Region, Trials
from hpc_rare.methods.design.names import AIM, CONCLUSION, SEARCH
from hpc_rare.methods.design.rounds import WHOLE_RANGE, Request, choose, conclude, lend
from hpc_rare.methods.study.response import Response
from hpc_rare.methods.study.task import QuestionTask

_ROUNDS = 8
"""The rounds of a design. The trust region needs four of them to shrink."""
_ROUNDS_OF_A_SWEEP = 5
"""A sweep has no optimum to follow."""
_FIRST_A_COORDINATE = 5
"""The first round has this many points for each input and variable."""
_MOST_FIRST = 0.4
"""But it takes at most this share of the search."""
_COARSE_ROUNDS = 5
"""A coarse model makes this many rounds first, which bring the search near the optimum."""
_COARSE_SHARE = 0.25
"""They take at most this share of the search's budget."""
_COARSE_A_COORDINATE = 20
"""One of them has no use for more points than these, for each input and variable."""
_AFTER_COARSE = 0.2
"""The fine model then starts in a region of this radius, since its own optimum lies elsewhere."""
_CALIBRATING_ROUNDS = 2
"""The points of these last rounds show the surrogate's bias."""


@dataclass
class _CoarseTrial(Evaluation):
    is_coarse = True

    @property
    def calls(self) -> int:
        return 0

    def state(self) -> State:
        return super().state() | {"coarse": np.full(len(self.points) * self.done, True)}


class Search:
    """Spends `budget` calls on a problem's settings, as a part of a study with these `tasks`."""

    def __init__(self, problem: Problem, tasks: Mapping[str, Any], seed: int, budget: int):
        assert problem.settings is not None
        self._problem, self._tasks, self._seed, self.budget = problem, tasks, seed, budget
        scope, variables = problem.scope.jointly(), problem.settings.variables
        self._response = Response(scope, problem.goal, scope.event)
        scope, events = _events(scope, problem)
        whole = np.full(len(variables), WHOLE_RANGE)
        self._region = Region(scope, problem.settings.joint()[0], variables, events, whole, whole)
        self.spent = 0.0

    def stages(self) -> Stages[None]:
        """A round that has begun is finished as it was chosen, whatever the budget is now."""
        self._rounds: list[tuple[State, Simulations]] = []
        for index in itertools.count():
            count, is_coarse = self._size(index)
            aim, name = f"{AIM}{index:04d}", f"{index:04d}"
            if aim not in self._tasks and (count < 1 or CONCLUSION in self._tasks):
                return
            yield [Computation(aim, choose, self._request(index, count, is_coarse))]
            chosen = self._tasks[aim].state()["result"]
            kind = _CoarseTrial if is_coarse else Evaluation
            trial = kind(name, chosen["points"], {"extreme": True})
            task = QuestionTask(SEARCH, trial, self._response)
            if task.name in self._tasks:
                trial.restore(self._tasks[task.name].state()["inner"])
            yield [task]
            self._rounds.append((chosen, table_of(self._tasks[task.name].state())))
            self.spent += len(chosen["points"]) * (self._problem.coarse_cost if is_coarse else 1)

    def conclusion(self, lends: bool) -> Computation:
        request = self._request(len(self._rounds), 0, is_coarse=False)
        return Computation(CONCLUSION, conclude, request, lends)

    def loan(
        self, question: str, value: float, earlier: Sequence[tuple[float, Simulations]]
    ) -> Computation:
        """What a value of the sweep learns from the search, and from the `earlier` values."""
        request, inputs = self._request(len(self._rounds), 0, is_coarse=False), self._region.inputs
        tables = (
            replace(t, inputs=np.insert(t.inputs[:, :inputs], inputs, own, axis=1))
            for own, t in earlier
        )
        table = request.trials.table.joined(*map(self._as_taught, tables))
        trials = Trials(table, np.full(len(table), -1), np.zeros(len(table)))
        return Computation(AIM + question, lend, replace(request, trials=trials), value)

    @property
    def _coarse_rounds(self) -> int:
        return _COARSE_ROUNDS * bool(self._problem.coarse_cost)

    def _size(self, index: int) -> tuple[int, bool]:
        """The points of a round, and whether they are for the coarse model."""
        coordinates, left = self._region.space.dimension, int(self.budget - self.spent)
        if index < self._coarse_rounds:
            affordable = _COARSE_SHARE * self.budget / self._problem.coarse_cost / _COARSE_ROUNDS
            return max(1, int(min(affordable, _COARSE_A_COORDINATE * coordinates))), True
        rounds = _ROUNDS if self._problem.optimization else _ROUNDS_OF_A_SWEEP
        even = math.ceil(left / max(1, rounds - index + self._coarse_rounds))
        if index == self._coarse_rounds:
            wanted = _FIRST_A_COORDINATE * coordinates - len(self._data())
            return max(even, int(min(wanted, _MOST_FIRST * left))), False
        return even, False

    def _data(self) -> Simulations:
        states = (task.state() for name, task in self._tasks.items() if name.startswith(EXISTING))
        tables = [Simulations.from_state(state) for state in states if "points" in state]
        return Simulations.empty(self._region.space.dimension).joined(*tables)

    def _request(self, index: int, count: int, is_coarse: bool) -> Request:
        region, centres = self._region, {}
        if self._rounds:
            last = self._rounds[-1][0]
            region = replace(region, centre=last["centre"], radii=last["radii"])
            centres = last.get("centres", {})
        if index == self._coarse_rounds > 0:
            region = replace(region, radii=np.maximum(region.radii, _AFTER_COARSE))
        # The first points of the fine model are chosen with the coarse one's surrogate.
        by_coarse = is_coarse or index == self._coarse_rounds > 0
        rounds = self._rounds[0 if by_coarse else self._coarse_rounds :]
        data = self._data()[: 0 if by_coarse else None]
        table = data.joined(*(table for _, table in rounds))
        aims, weights = np.full(len(table), -1), np.zeros(len(table))
        if latest := [chosen for chosen, _ in rounds[-_CALIBRATING_ROUNDS:]]:
            own = np.concatenate([chosen["aims"] for chosen in latest])
            aims[-len(own) :] = own
            weights[-len(own) :] = np.concatenate([chosen["weights"] for chosen in latest])
        trials = Trials(self._as_taught(table), aims, weights)
        rng = stream(self._seed, f"{AIM}{index:04d}")
        return Request(region, trials, self._problem.optimization, centres, count, rng)

    def _as_taught(self, table: Simulations) -> Simulations:
        """With the outputs under the names that the events use, and crashes on the side above."""
        if self._problem.scope.has_goal:
            sign = 1 if self._response.is_margin else self._problem.goal.sign
            return replace(table, response=sign * table.response)
        return replace(
            table, response=self._problem.goal.sign * table.response, named={OUTPUT: table.outputs}
        )


def table_of(state: State) -> Simulations:
    return Simulations.from_state({"named": state["named"]} | state["inner"])


def _events(scope: Scope, problem: Problem) -> tuple[Scope, tuple[Event, ...]]:
    """The event of each target, and a scope that knows the outputs behind them."""
    goal: Goal = problem.goal
    if not scope.has_goal:
        scope = replace(scope, formula=Formula(OUTPUT, "goal", scope.sizes, open_ended=True))
    event = scope.event
    if event is None:
        assert scope.formula is not None
        event = Event.beyond(scope.formula, goal.sign, goal.sign * goal.level)
    names = problem.optimization.targets if problem.optimization else [""]
    return scope, tuple(scope.limit_states[name] if name else event for name in names)
