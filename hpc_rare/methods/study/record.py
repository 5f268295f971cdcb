"""The findings of each of a study's questions, and the simulations that they start from."""

import hashlib
import itertools
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np

from hpc_rare.core import State
from hpc_rare.core.streams import stream
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.formulas.scope import Named
from hpc_rare.job.data import in_support
from hpc_rare.job.problem import Problem
from hpc_rare.methods.base.findings import EXISTING, Findings
from hpc_rare.methods.base.keys import DataTable
from hpc_rare.methods.base.tasks import Stored
from hpc_rare.methods.design.names import AIM, CONCLUSION, SEARCH
from hpc_rare.methods.registry import METHODS
from hpc_rare.methods.study.agenda import FIRST, MAIN, REACH, UNITS, Agenda, Question
from hpc_rare.methods.study.task import SEPARATOR, question_outputs
from hpc_rare.surrogates.kriging.sweep import Neighbours
from hpc_rare.surrogates.kriging.system import Parts

_SEED_STEP = 1_000_003
"""The questions' seeds lie this far apart, so that runs with neighbouring seeds share none."""
_SWEEP_SPAN = 6.0
"""A sweep is taken to span this many standard deviations, about as far as the inputs go."""
_MOST_KRIGED = 12
"""A system with more margins than these is kriged as one, since each needs a fit of its own."""
_MOST_LEVELS = 8
"""Of a sweep whose events are nested, a surrogate need aim at only this many values."""
_FREE_COV = 0.02
"""The error of the evidence's probability, where that needs no simulation."""


class Asked(TypedDict):
    """What is stored of a question that has begun. `floor` is as in `Problem`."""

    keys: State
    floor: float
    record: State
    done: bool


@dataclass
class Questions(Agenda):
    """The record of a study. `asked` has each question that has begun, by name."""

    asked: dict[str, Asked] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.parts: dict[str, Findings] = {}

    def record(self) -> State:
        for name, part in self.parts.items():
            self.asked[name].update({"record": part.record(), "done": part.done})
        return super().record()

    def with_slack(self, table: Simulations) -> Simulations:
        """Simulations of the job's own inputs, with a slack drawn for each if there is one."""
        if not self.scope.has_slack:
            return table
        scores = stream(self.seed, "slack").standard_normal(len(table))
        return replace(table, inputs=np.column_stack([table.inputs, scores]))

    def problem_of(self, question: Question, floor: float = 0.0) -> Problem:
        response, goal = question.response, replace(self.goal, event="")
        if response.knots is not None:
            goal = replace(goal, sign=1, thresholds=tuple(response.knots.tolist()))
        elif response.is_margin:
            goal = replace(goal, sign=1, thresholds=(0.0,))
        if question.is_free:
            goal = replace(goal, cov=min(_FREE_COV, (goal.cov or 1) / 2))
        elif self.scope.evidence and goal.cov:  # The errors of a ratio's two parts add in squares.
            goal = replace(goal, cov=goal.cov / 2**0.5)
        event, parts = response.event, self._neighbours(question)
        if not parts and event and len(response.values) == 1:
            kriged_by_margin = event.is_smooth and 1 < event.size <= _MOST_KRIGED
            kriged_by_margin &= not self.state(UNITS).get("result", {}).get(MAIN, {}).get("arrays")
            parts = Parts({}, event.deciding) if kriged_by_margin else None
        space, is_lent = self.full_space, bool(self._lent(question))
        if self.sweeps_a_law:
            space = self.problem.at({self.scope.swept: response.values[0] or 0}).space
        problem = replace(self.problem, goal=goal, space=space, floor=floor, parts=parts)
        is_taught = is_lent and bool(self.scope.sweep)
        problem = replace(problem, optimization=None, is_taught=is_taught, has_guesses=is_lent)
        return replace(problem, swept_value=response.values[0], **self._targets(question))

    def _targets(self, question: Question) -> State:
        """The events that a surrogate of the outputs aims at, as keys of `Problem`."""
        response, sides = question.response, self.aimed_sides() if question.name == MAIN else []
        if response.knots is not None and len(response.values) > 1:
            places = np.linspace(len(response.values) - 1, 0, _MOST_LEVELS).round().astype(int)
            values = dict.fromkeys(response.values[place] for place in places)
            return {"targets": tuple(replace(response, values=(v,)).target for v in values)}
        if not response.is_margin:
            return {}
        targets = response.target, *(side.response.target for side in sides)
        return {"targets": targets, "targets_are_levels": False}

    def _neighbours(self, question: Question) -> Any:
        """The simulations for the earlier values of a sweep that reaches the model, if any."""
        if not self.reaches or self.sweeps_a_law or self.is_searched:
            return None
        earlier = self.questions()[: self.place_of(question)]
        if not (tables := [self.simulations_of(each.name) for each in earlier]):
            return None
        table, sizes = Simulations.joined(*tables), list(map(len, tables))
        values = np.repeat([each.response.values[0] or 0 for each in earlier], sizes)
        offsets = _SWEEP_SPAN * (values - question.response.values[0]) / np.ptp(self.scope.sweep)
        sound = table.sound
        return (
            Neighbours(table.inputs[sound], table.response[sound], offsets[sound])
            if len(table)
            else None
        )

    def tasks_of(self, question: str) -> list[str]:
        return sorted(name for name in self.tasks if name.startswith(question + SEPARATOR))

    def simulations_of(self, question: str) -> Simulations:
        """A question's finished evaluations of the job's own model, with their named outputs."""
        states = (s for s in map(self.state, self.tasks_of(question)) if "outputs" in s["inner"])
        tables = (Simulations.from_state({"named": s["named"]} | s["inner"]) for s in states)
        table = Simulations.empty(self.full_space.dimension).joined(*tables)
        return table[~table.coarse]

    def part(self, question: Question) -> Findings | None:
        """The findings of a question, if it has begun."""
        if question.name in self.parts or question.name not in self.asked:
            return self.parts.get(question.name)
        asked, prefix = self.asked[question.name], question.name + SEPARATOR
        method, problem = METHODS[asked["keys"]["name"]], self.problem_of(question, asked["floor"])
        tasks: dict[str, Any] = self._shared_with(question, problem)
        for name in (name for name in self.tasks if name.startswith(prefix)):
            state, inner = self.state(name), name.removeprefix(prefix)
            tasks[inner] = Stored(inner, state["inner"] | {"calls": self.tasks[name].calls})
            self.note_margins(question, problem, state)
        keys, code = method.keys(**asked["keys"]), [] if question.is_free else _code(self.keys)
        keys = keys.model_copy(update={key: getattr(self.keys, key) for key in code})
        seed = self.seed + _SEED_STEP * self.place_of(question)
        given = keys, problem, seed, tasks, asked["done"]
        self.parts[question.name] = method.findings(*given, **asked["record"])
        return self.parts[question.name]

    def note_margins(self, question: Question, problem: Problem, state: State) -> None:
        """Give a system's surrogate the margins behind the outputs of a task."""
        if isinstance(problem.parts, Parts) and "outputs" in (inner := state["inner"]):
            table, response = (
                Simulations.from_state({"named": state["named"]} | inner),
                question.response,
            )
            table = table[~table.coarse]
            found = response.margins(table.inputs, self.named_of(table), response.values[0])
            margins = np.hstack(found)
            keys = map(np.ndarray.tobytes, table.inputs)
            problem.parts.margins.update(zip(keys, margins, strict=True))

    def named_of(self, table: Simulations) -> Named:
        """A table's named outputs, with NaN for any that the formulas need and it lacks."""
        return dict.fromkeys(self.scope.outputs, np.full(len(table), np.nan)) | dict(table.named)

    def _lent(self, question: Question | None) -> list[State]:
        """Earlier simulations, as a surrogate has moved them to a question's setting."""
        task = AIM + question.name if self.scope.sweep and question else CONCLUSION
        if not (lent := self.state(task).get("result", {}).get("lent")):
            return []
        return [{"named": {}} | lent | {"outputs": np.zeros(len(lent["points"]))}]

    def _data(self, question: Question | None = None) -> list[State]:
        data = [self.state(n) for n in self.tasks if n.startswith(EXISTING) and n != REACH]
        if not (self.problem.optimization or self.is_searched):
            return data
        if self.state(REACH).get("reaches"):
            return self._lent(question)
        table = self.simulations_of(SEARCH).joined(*map(Simulations.from_state, data))
        table = replace(table, inputs=table.inputs[:, : self.space.dimension])
        return [table[table.sound & in_support(self.space, table.inputs)].state()]

    def _lenders(self, question: Question | None) -> list[str]:
        """The earlier questions whose simulations are of the same model as this one's."""
        earlier = self.questions()[: self.place_of(question)] if question else []
        return [] if self.reaches and question else [FIRST, *(each.name for each in earlier)]

    def shared(self, before: Question | None = None) -> Simulations:
        """The simulations that serve any question: the job's data, and those of earlier ones."""
        data = Simulations.empty(self.space.dimension).joined(
            *map(Simulations.from_state, self._data(before))
        )
        return self.with_slack(data).joined(*map(self.simulations_of, self._lenders(before)))

    def shares(self, question: Question) -> bool:
        """Whether a question starts from simulations that were made before it."""
        usable, earlier = isinstance(self.keys, DataTable), self._lenders(question)
        own = (self.state(n)["inner"] for n in self.tasks if n.partition(SEPARATOR)[0] in earlier)
        states = itertools.chain(self._data(question), own)
        return usable and not question.is_free and any(len(s.get("outputs", ())) for s in states)

    def _shared_with(self, question: Question, problem: Problem) -> dict[str, Stored]:
        if not self.shares(question):
            return {}
        table, scope = self.shared(question), self.scope
        inputs = table.inputs[:, : self.space.dimension]
        values, data = question.response.values, self._data(question)
        value = values[0] if self.reaches or self.sweeps_a_law else None
        if scope.has_goal:
            own = scope.response(scope.widen(scope.at(inputs, value)), self.named_of(table))
        else:
            own = next(iter(table.named.values()), table.outputs)
        data_count = sum(len(state["points"]) for state in data)
        crashed, given = np.isnan(own), np.arange(len(own)) < data_count * (not problem.has_guesses)
        # A crash that counts as a failure does so for every question. One in the job's data is on
        # an unknown side, which the method allows for. Any other says nothing of this question.
        counted = crashed & ~given & (self.problem.on_failure == "event")
        own, rows = np.where(counted, self.goal.sign * np.inf, own), ~crashed | counted | given
        if self.sweeps_a_law:
            rows &= in_support(problem.space, inputs)
        points, named = table.inputs[rows], self.named_of(table[rows])
        outputs = question_outputs(question.response, points, own[rows], named)[0]
        other = any(state.get("other_model") for state in data)
        state = {"points": points, "outputs": outputs, "other_model": other, "calls": 0}
        state |= {"own_crashes": int(counted.sum()), "named": named}
        self.note_margins(question, problem, {"inner": state, "named": named})
        name = EXISTING + hashlib.sha256(points.tobytes() + outputs.tobytes()).hexdigest()[:8]
        return {name: Stored(name, state)}


def _code(keys: Any) -> list[str]:
    """The keys that may hold the user's functions, which a record cannot."""
    return [key for key in ("kernel", "sampler") if getattr(keys, key, None) is not None]


def plain_keys(keys: Any) -> State:
    return keys.model_dump(exclude_defaults=True, exclude=set(_code(keys)))
