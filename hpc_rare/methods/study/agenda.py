"""Which questions a study asks, and in what order."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpc_rare.core import State
from hpc_rare.formulas.event import Event
from hpc_rare.inputs.marginals import Normal
from hpc_rare.inputs.space import Column, Space
from hpc_rare.job.problem import CRASH_LEVELS
from hpc_rare.methods.base.findings import EXISTING, Findings
from hpc_rare.methods.base.keys import DataTable
from hpc_rare.methods.design.names import CONCLUSION, is_of_search
from hpc_rare.methods.study.response import Response

MAIN = "event"
"""The name of the goal's own question."""
EVIDENCE = "evidence"
"""The name of the question whose probability every other is divided by, if the job has evidence."""
UNITS = "units"
"""The task that calibrates the questions."""
FIRST = "first"
"""Stands for a question in the name of the simulations that serve that task."""
FIRST_POINTS = 8
"""Their number. A unit need only be right to a factor of two, which this many points give."""
REACH = f"{EXISTING}reach"
"""The stored task that says whether the swept constant reaches the simulator."""

_MOST_SIDES = 30
"""At most this many values of a sweep get a share of one sample. Those between them are near."""


class Question(NamedTuple):
    """One run of the job's method, with `state` as the name of its limit state, if it has one."""

    name: str
    response: Response
    state: str = ""

    @property
    def is_free(self) -> bool:
        """Whether it is about evidence on the inputs alone, and so needs no simulation."""
        event, scope = self.response.event, self.response.scope
        return self.name == EVIDENCE and not (event and event.names.intersection(scope.outputs))


@dataclass
class Agenda(Findings):
    """The questions that follow from a study's job, its calibration and its chosen design.

    Attributes
    ----------
    each_value : bool
        Whether a sweep's events proved not to be nested, and so were asked one by one.
    together : bool
        Whether the sample of the goal's own question answers the limit states or the sweep too.
    """

    each_value: bool = False
    together: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.scope = self.problem.scope
        self._questions: dict[tuple[bool, bool], list[Question]] = {}
        self.adopt_design()

    @property
    def conclusion(self) -> State:
        """What the search over the settings has found, once it is over."""
        return self.state(CONCLUSION).get("result", {})

    @property
    def is_searched(self) -> bool:
        return any(map(is_of_search, self.tasks))

    def adopt_design(self) -> None:
        """From here on, every question is about the design that the search has chosen."""
        if (asked := self.problem.optimization) and self.conclusion:
            pairs = zip(asked.variables, self.conclusion["design"], strict=True)
            self.problem = self.problem.at({each.name: each.typed(value) for each, value in pairs})
            self.scope, self.space = self.problem.scope, self.problem.space
            vars(self).pop("full_space", None)

    @property
    def reaches(self) -> bool:
        """Whether each value of the sweep needs simulations of its own."""
        return bool(self.scope.sweep) and self.state(REACH).get("reaches", False)

    @property
    def sweeps_a_law(self) -> bool:
        settings = self.problem.settings
        return bool(self.scope.sweep and settings and settings.change_laws)

    @cached_property
    def full_space(self) -> Space:
        """The inputs as the questions' methods see them: with the slack, if there is one."""
        if not self.scope.has_slack:
            return self.space
        columns = *self.space.columns, Column("measurement error", self.space.dimension)
        return replace(self.space, columns=columns, marginals=(*self.space.marginals, Normal()))

    def plain_responses(self) -> dict[str, Response]:
        """The goal's and each limit state's, before they are calibrated."""
        scope = self.scope
        states = {} if scope.sweep else scope.limit_states
        events: dict[str, Event | None] = {f"state-{i}": e for i, e in enumerate(states.values())}
        events[MAIN], no_value = scope.event, CRASH_LEVELS.get(self.problem.on_failure, np.nan)
        if (evidence := scope.evidence) is not None:
            events = {name: event and event.both(evidence) for name, event in events.items()}
            events[EVIDENCE] = evidence
        return {k: Response(scope, self.goal, v, no_value=no_value) for k, v in events.items()}

    def questions(self) -> list[Question]:
        """In the order in which they are asked. There are none before the calibration."""
        if not (found := self.state(UNITS).get("result")):
            return []
        if (kind := (self.each_value, self.together)) not in self._questions:
            self._questions[kind] = self._calibrated_questions(found)
        return self._questions[kind]

    def _calibrated_questions(self, found: State) -> list[Question]:
        responses = {
            k: replace(v, units=found[k]["units"]) for k, v in self.plain_responses().items()
        }
        main, sweep = responses.pop(MAIN), self.scope.sweep
        nested = []
        if "knots" in found[MAIN] and not (self.together and found[MAIN].get("doubtful")):
            values = tuple(sweep[index] for index in found[MAIN]["order"])
            nested = [Question(MAIN, replace(main, values=values, knots=found[MAIN]["knots"]))]
            if not self.each_value:
                return nested
        if sweep:
            each = [Question(f"value-{i}", replace(main, values=(v,))) for i, v in self._in_turn()]
            aimed = tuple(question.response.values[0] for question in each[:_MOST_SIDES])
            union = [Question(MAIN, replace(main, values=aimed))] * (self.together and not nested)
            return nested + each + union
        evidence = [Question(EVIDENCE, responses.pop(EVIDENCE))] if self.scope.evidence else []
        named = zip(responses.items(), self.scope.limit_states, strict=True)
        states = [Question(*item, state) for item, state in named if state != self.goal.event]
        # A surrogate learns the system best once it knows each smooth part. Walks for a part need
        # the system's probability, to tell when to give up.
        if isinstance(self.keys, DataTable):
            return [*evidence, *states, Question(MAIN, main)]
        return [*evidence, Question(MAIN, main), *states]

    @property
    def betas(self) -> dict[float, float]:
        """The reliability index that the search expects at each value of a sweep, if it does."""
        return dict(zip(sorted(self.scope.sweep), self.conclusion.get("betas", ()), strict=False))

    def _in_turn(self) -> list[tuple[int, float]]:
        """Where each value learns from those before it, the rarest events come last."""
        sweep, betas = self.scope.sweep, self.betas
        if betas and self.reaches:
            return sorted(enumerate(sweep), key=lambda item: betas[item[1]])
        return _ends_first(sweep)

    def side_questions(self) -> list[Question]:
        """Those that the sample of the goal's own question answers."""
        if not self.together:
            return []
        return [each for each in self.questions() if each.name not in (MAIN, EVIDENCE)]

    def aimed_sides(self) -> list[Question]:
        """Those of them that get a share of that sample. The ends of a sweep come first."""
        return self.side_questions()[:_MOST_SIDES]

    def place_of(self, question: Question) -> int:
        """How many questions are asked before this one."""
        return [each.name for each in self.questions()].index(question.name)


def _ends_first(sweep: tuple[float, ...]) -> list[tuple[int, float]]:
    """The sweep's values with their indices, in the order in which they are asked.

    Each is as far as possible from those before it. The two ends therefore come first, and every
    later value lies between two that are already known.
    """
    left, taken = sorted(enumerate(sweep), key=lambda item: item[1]), list[tuple[int, float]]()
    while left:
        gaps = [min((abs(value - other) for _, other in taken), default=0) for _, value in left]
        taken.append(left.pop(int(np.argmax(gaps))))
    return taken
