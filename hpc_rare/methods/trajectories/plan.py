"""Increasing walks over trajectories, within a budget of segments.

A small pilot finds how rare the event is, and what a trajectory costs. The population that gives
the estimate is sized from that, and shrinks or grows on the way to fit the budget. Every
trajectory is a task of its own, so those of a generation run side by side.

The states of a finished generation are deleted, so a resumed run must take the same course. It
therefore spends each budget that it has ever had in turn, and a raised one starts a new population.
"""

import math
from collections.abc import Callable

import numpy as np

from hpc_rare.core import Floats, Progress
from hpc_rare.core.streams import stream
from hpc_rare.methods.base.plan import Forecast, Method, Plan, Stages
from hpc_rare.methods.base.tasks import Stored
from hpc_rare.methods.trajectories.answer import BUDGETS, TrajectoryFindings, draw
from hpc_rare.methods.trajectories.keys import FEWEST_WALKS, MOST_WALKS, TrajectoryTable
from hpc_rare.methods.trajectories.population import CUT_SHARE, Member, Population
from hpc_rare.methods.trajectories.score import Score
from hpc_rare.methods.trajectories.task import Trajectory, name_of
from hpc_rare.models.segments import PLACE

STATES_A_WALK = 4
"""For a forecast of the disk, a living trajectory is taken to keep this many states."""
_USUAL_WALKS = 400
"""The population of a job that gives neither `calls` nor `walks`."""
_SCOUTS = 16
"""These plain trajectories show how the coordinate moves within a horizon."""
_PILOT = 24
"""The size of the pilot."""
_PILOT_SHARE = 0.15
"""It takes at most this share of the budget."""
_USUAL_DEPTH = 16.0
"""Minus the log of the probability, if the pilot has not got so far."""
_SPARE = 1.12
"""A population is sized for this many times the cost that is foreseen."""
_GROWTH = 1.25
"""If it proves cheaper than that, it may grow by this factor in a generation."""
_MOST_GROWTH = 3
"""It grows by at most this factor in all, which bounds the disk."""
_LEAST_DEPTH_LEFT = 1.5
"""Until it has reached the event, it is taken to have at least this far to go."""
_DEEPEST = 230.0
"""It gives up at a probability of 1e-100."""
_WORTH_ANOTHER = 0.3
"""A further population is begun if this share of the budget is left, as after it has been raised
by half."""
_A_GENERATION = -math.log(1 - CUT_SHARE)


class Trajectories(Plan):
    findings: TrajectoryFindings

    def stages(self) -> Stages[None]:
        keys, findings, course = self.keys, self.findings, self.findings.problem.course
        assert course is not None
        budgets = [*findings.state(BUDGETS).get("budgets", ())]
        budgets += [keys.calls or math.inf] * (budgets[-1:] != [keys.calls or math.inf])
        self.tasks[BUDGETS] = Stored(BUDGETS, {"budgets": np.array(budgets, float), "calls": 0})
        self._course, self._budget = course, budgets[0]
        self._spent = self._begun = self._first_running = 0
        self._population, self._running = Population([]), dict[int, Member]()
        self._depth, self._length = _USUAL_DEPTH, float(course.horizon or 1)
        self._score, findings.ledgers = Score(self.goal.level, course, []), []
        self._largest = self._foreseen_size()
        if course.horizon:
            yield from self._run(self._first_members(_SCOUTS, "scouts"), is_kept=False)
            paths = [self.tasks[name_of(number)].outputs for number in range(_SCOUTS)]
            self._score = Score(self.goal.level, course, list(map(np.array, paths)))
        if self._budget < math.inf and not keys.walks:
            yield from self._climb(0)
        for self._budget in budgets:
            while not findings.ledgers or self._wants_another():
                yield from self._climb(1 + len(findings.ledgers))
                findings.ledgers.append(self._population.ledger())
        self._population = Population([])

    def _wants_another(self) -> bool:
        cov = self.findings.answer(self.goal).cov
        if self.goal.cov and cov and cov <= self.goal.cov:
            return False
        if self._budget == math.inf:
            return bool(self.goal.cov and cov)
        left = self._budget - self._spent
        is_enough = self._affordable(left, 0, is_first=True) >= FEWEST_WALKS
        return is_enough and left > _WORTH_ANOTHER * self._budget

    def _climb(self, index: int) -> Stages[None]:
        """Run a population to its end. The first one is the pilot."""
        limit = self._budget if index else self._spent + _PILOT_SHARE * self._budget
        self._population, sizes = Population([]), list[int]()
        while not self._population.ending:
            if not (size := self._size(sizes, limit - self._spent, is_pilot=not index)):
                self._population.ending = "unaffordable"
                break
            if sizes:
                rng = stream(self.seed, f"branches-{index}-{len(sizes)}")
                new = self._population.branches(size, rng)
            else:
                self._population = Population(new := self._first_members(size, f"inputs-{index}"))
                self._population.members = []
            sizes, self._largest = [*sizes, size], max(self._largest, size)
            self._population.members += yield from self._run(new)
            self._population.cut()
        has_reached, depth = self._population.ending == "reached", self._population.depth
        self._depth = depth if has_reached else max(self._depth, depth + _LEAST_DEPTH_LEFT)

    def _affordable(self, left: float, depth: float, is_first: bool) -> float:
        """The size of a population at this depth that would end within the calls that are left."""
        generations = max(_LEAST_DEPTH_LEFT, self._depth - depth) / _A_GENERATION
        first = (self._course.horizon or self._length) * is_first
        return left / (first + generations * CUT_SHARE * self._length)

    def _size(self, sizes: list[int], left: float, is_pilot: bool) -> int:
        """The size of a population's next generation, which is 0 if it must stop."""
        population, is_first = self._population, not sizes
        wanted = (
            _PILOT
            if is_pilot
            else self.keys.walks or (MOST_WALKS if self._budget < math.inf else _USUAL_WALKS)
        )
        size = min(wanted, _GROWTH * sizes[-1], _MOST_GROWTH * sizes[0]) if sizes else wanted
        if not is_pilot:
            size = min(
                size, max(FEWEST_WALKS, self._affordable(left / _SPARE, population.depth, is_first))
            )
        # No trajectory may be begun that the budget might not finish.
        longest = self._course.horizon or _SPARE * self._length
        size = min(size, len(population.members) + left / longest)
        is_stuck = size < len(population.members) + 1 and size < FEWEST_WALKS
        return 0 if is_stuck or population.depth > _DEEPEST else max(int(size), int(is_first))

    def _first_members(self, count: int, label: str) -> list[Member]:
        normal = stream(self.seed, label).standard_normal((count, self.space.dimension))
        inputs = self.space.to_physical(normal)[:, : -len(PLACE) - 1]
        return [Member(family, own) for family, own in enumerate(inputs)]

    def _run(self, members: list[Member], is_kept: bool = True) -> Stages[list[Member]]:
        """Run each from its record, or else from the start, and return it with its new records."""
        ended = [member for member in members if member.height == math.inf]
        # The longest go first, so that the workers end together.
        members = [member for member in members if member.height < math.inf]
        members.sort(key=lambda member: member.records[0].time if member.records else 0)
        self._first_running, self._begun = self._begun, self._begun + len(members)
        self._running, self._is_kept = dict(enumerate(members, self._first_running)), is_kept
        yield [self._trajectory(number, member) for number, member in self._running.items()]
        calls = sum(self.tasks[name_of(number)].calls for number in self._running)
        if members and (members[0].records or not self._course.horizon):
            self._length = max(1.0, (self._length + calls / len(members)) / 2)
        members, self._spent = list(map(self._so_far, self._running)), self._spent + calls
        self._running, self._first_running = {}, self._begun
        return ended + members

    def _trajectory(self, number: int, member: Member) -> Trajectory:
        _, parent, start = member.records[0] if member.records else (0, 0, 0)
        inputs = np.append(member.inputs, stream(self.seed, name_of(number)).standard_normal())
        return Trajectory(number, inputs, parent, start, self.goal.level, self._course)

    def _so_far(self, number: int) -> Member:
        """A running member, with the records of the segments that have come in."""
        member, state = self._running[number], self.findings.state(name_of(number))
        coordinates: Floats = state.get("coordinates", np.empty(0))
        times = state.get("start", 0) + 1 + np.arange(len(coordinates))
        return member.extended(number, state.get("start", 0), self._score(coordinates, times))

    def needed_states(self) -> Callable[[int, int], bool]:
        """A test of whether a state can still be needed, by its trajectory and its segments.

        A resumed run may not yet have replayed all of its journal, so any state that lies ahead
        of what the plan knows is needed too.
        """
        running = list(map(self._so_far, self._running)) * self._is_kept
        members = *self._population.members, *running
        kept = {(r.number, r.time) for m in members for r in m.records if r.score < math.inf}
        tasks = {number: self.tasks.get(name_of(number)) for number in self._running}
        ahead = {n: math.inf if t and t.done else t.time if t else 0 for n, t in tasks.items()}
        begun = math.inf if self.done else self._begun
        return lambda n, time: (n, time) in kept or n >= begun or time >= ahead.get(n, math.inf)

    @property
    def living(self) -> int:
        """The largest population so far, or that which is foreseen."""
        return self._largest

    def _foreseen_size(self) -> int:
        affordable = (
            self._affordable(self._budget / _SPARE, 0, True)
            if self._budget < math.inf
            else _USUAL_WALKS
        )
        return self.keys.walks or int(np.clip(affordable, FEWEST_WALKS, MOST_WALKS))

    def progress(self) -> Progress:
        share = self._spent / (self.keys.calls or math.inf)
        return Progress(share or None, f"branching, with {self._spent:,} segments learnt from")

    def forecast(self, probability: float) -> Forecast:
        size, depth = self._foreseen_size(), -math.log(probability)
        calls = size * self._length * (1 + depth / _A_GENERATION * CUT_SHARE / 2)
        calls = self.keys.calls or calls
        return Forecast(calls, 60 * calls, round(CUT_SHARE * size), 1, key="method.calls")


TRAJECTORIES = Method(TrajectoryTable, TrajectoryFindings, Trajectories, draw)
