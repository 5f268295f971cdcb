"""A study's questions, and the answer that is put together from theirs."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hpc_rare.core import (
    Answer,
    Code,
    Diagnostic,
    Floats,
    Goal,
    Ints,
    JobError,
    State,
    reliability_index,
)
from hpc_rare.formulas.scope import Named
from hpc_rare.job.problem import Problem
from hpc_rare.methods.base.findings import EXISTING, NO_ESTIMATE_YET, Findings
from hpc_rare.methods.base.keys import DataTable
from hpc_rare.methods.base.tasks import Stored
from hpc_rare.methods.registry import METHODS
from hpc_rare.methods.study.response import Response
from hpc_rare.methods.study.task import SEPARATOR, question_outputs
from hpc_rare.surrogates.kriging.sweep import Neighbours
from hpc_rare.surrogates.kriging.system import Parts

MAIN, UNITS, FIRST = "event", "units", "first"
"""The names of the goal's own question, of the task that calibrates, and of its simulations."""
REACH = f"{EXISTING}reach"
"""The stored task that says whether the swept constant reaches the simulator."""
_SEED_STEP = 1_000_003
"""The questions' seeds lie this far apart, so that runs with neighbouring seeds share none."""
_SWEEP_SPAN = 6.0
"""A sweep is taken to span so many standard deviations, which is about as far as the inputs go."""
_MOST_KRIGED = 12
"""A system with more margins than these is kriged as one, since each needs a fit of its own."""

_UNNESTED = Diagnostic(
    Code.ROUGH,
    "The sweep took its events to be nested, but {count:,} points fail at one value and not at a "
    "milder one. Its probabilities may be too low. Run each value by itself.",
)
_UNAFFORDABLE = Diagnostic(
    Code.SMALL_BUDGET, "method.calls does not pay for the probability of each limit state as well."
)


class Question(NamedTuple):
    """One run of the job's method, with `state` as the name of its limit state, if it has one."""

    name: str
    response: Response
    state: str = ""


@dataclass
class StudyFindings(Findings):
    """`asked` has, for each question that has begun: its `keys`, `floor`, `record` and `done`.

    `each_value` is set if a sweep's events proved not to be nested, and so were asked one by one.
    """

    asked: dict[str, State] = field(default_factory=dict)
    each_value: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.scope, self.parts = self.problem.scope, dict[str, Findings]()

    def record(self) -> State:
        for name, part in self.parts.items():
            self.asked[name] |= {"record": part.record(), "done": part.done}
        return super().record()

    @property
    def reaches(self) -> bool:
        """Whether each value of the sweep needs simulations of its own."""
        return self.state(REACH).get("reaches", False)

    def plain_responses(self) -> dict[str, Response]:
        """The goal's and each limit state's, before they are calibrated."""
        scope = self.scope
        states = {} if scope.sweep else scope.limit_states
        events = {f"state-{i}": event for i, event in enumerate(states.values())}
        return {k: Response(scope, self.goal, v) for k, v in (events | {MAIN: scope.event}).items()}

    def questions(self) -> list[Question]:
        """In the order in which they are asked. There are none before the calibration."""
        if not (found := self.state(UNITS).get("result")):
            return []
        responses = {
            k: replace(v, units=found[k]["units"]) for k, v in self.plain_responses().items()
        }
        main, sweep = responses.pop(MAIN), self.scope.sweep
        nested = []
        if "knots" in found[MAIN]:
            values = tuple(sweep[index] for index in found[MAIN]["order"])
            nested = [Question(MAIN, replace(main, values=values, knots=found[MAIN]["knots"]))]
            if not self.each_value:
                return nested
        if sweep:
            return nested + [
                Question(f"value-{i}", replace(main, values=(v,))) for i, v in _ends_first(sweep)
            ]
        named = zip(responses.items(), self.scope.limit_states, strict=True)
        states = [Question(*item, state) for item, state in named if state != self.goal.event]
        # A surrogate learns the system best once it knows each smooth part. Walks for a part need
        # the system's probability, to tell when to give up.
        first = isinstance(self.keys, DataTable)
        return [*states, Question(MAIN, main)] if first else [Question(MAIN, main), *states]

    def place_of(self, question: Question) -> int:
        """How many questions are asked before this one."""
        return [each.name for each in self.questions()].index(question.name)

    def problem_of(self, question: Question, floor: float = 0.0) -> Problem:
        response, goal = question.response, replace(self.goal, event="")
        if response.knots is not None:
            goal = replace(goal, sign=1, thresholds=tuple(response.knots.tolist()))
        event, parts = response.event, self._neighbours(question)
        if not parts and event and response.knots is None:
            kriged_by_margin = event.is_smooth and 1 < event.size <= _MOST_KRIGED
            parts = Parts({}, event.deciding) if kriged_by_margin else None
        return replace(self.problem, goal=goal, floor=floor, parts=parts)

    def _neighbours(self, question: Question) -> Any:
        """The simulations for the earlier values of a sweep that reaches the model, if any."""
        if not self.reaches:
            return None
        earlier = self.questions()[: self.place_of(question)]
        found = [
            (state["points"], state["outputs"], [each.response.values[0]] * len(state["outputs"]))
            for each in earlier
            for state in self._evaluations(each.name, "inner")
        ]
        if not found:
            return None
        points, outputs, values = map(np.concatenate, zip(*found, strict=True))
        offsets = _SWEEP_SPAN * (values - question.response.values[0]) / np.ptp(self.scope.sweep)
        return Neighbours(points[sound := np.isfinite(outputs)], outputs[sound], offsets[sound])

    def _evaluations(self, question: str, part: str) -> list[State]:
        """The `inner` states, or the `named` outputs, of a question's finished evaluations."""
        names = sorted(name for name in self.tasks if name.startswith(question + SEPARATOR))
        return [state[part] for state in map(self.state, names) if "outputs" in state["inner"]]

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
        keys = method.keys(**asked["keys"])
        keys = keys.model_copy(update={key: getattr(self.keys, key) for key in _code(self.keys)})
        seed = self.seed + _SEED_STEP * self.place_of(question)
        given = keys, problem, seed, tasks, asked["done"]
        self.parts[question.name] = method.findings(*given, **asked["record"])
        return self.parts[question.name]

    def note_margins(self, question: Question, problem: Problem, state: State) -> None:
        """Give a system's surrogate the margins behind the outputs of a task."""
        if isinstance(problem.parts, Parts) and "outputs" in (inner := state["inner"]):
            points, response = inner["points"], question.response
            margins = response.margins(points, state["named"], response.values[0])
            problem.parts.margins.update(zip(map(np.ndarray.tobytes, points), margins, strict=True))

    def _data(self) -> list[State]:
        return [self.state(n) for n in self.tasks if n.startswith(EXISTING) and n != REACH]

    def shared(self, before: Question | None = None) -> tuple[Floats, Named]:
        """The simulations that serve any question: the job's data, and those of earlier ones."""
        sources = [(state["points"], state.get("named", {})) for state in self._data()]
        earlier = self.questions()[: self.place_of(before)] if before else []
        for name in (FIRST, *(each.name for each in earlier)):
            inner, named = (self._evaluations(name, part) for part in ("inner", "named"))
            sources += zip((state["points"] for state in inner), named, strict=True)
        points = np.vstack([np.empty((0, self.space.dimension)), *(each for each, _ in sources)])
        return points, {
            name: np.concatenate(
                [[], *(got.get(name, np.full(len(at), np.nan)) for at, got in sources)]
            )
            for name in {*self.scope.outputs, *(name for _, got in sources for name in got)}
        }

    def shares(self, question: Question) -> bool:
        """Whether a question starts from simulations that were made before it."""
        usable = isinstance(self.keys, DataTable) and not self.reaches
        return usable and len(self.shared(question)[0]) > 0

    def _shared_with(self, question: Question, problem: Problem) -> dict[str, Stored]:
        if not self.shares(question):
            return {}
        (points, named), scope = self.shared(question), self.scope
        own = scope.response(scope.widen(scope.at(points)), named)
        data_count = sum(len(state["points"]) for state in self._data())
        crashed, given = np.isnan(own), np.arange(len(own)) < data_count
        # A crash that counts as a failure does so for every question. One in the job's data is on
        # an unknown side, which the method allows for. Any other says nothing of this question.
        counted = crashed & ~given & (self.problem.on_failure == "event")
        own, rows = np.where(counted, self.goal.sign * np.inf, own), ~crashed | counted | given
        points, named = points[rows], {name: values[rows] for name, values in named.items()}
        outputs = question_outputs(question.response, points, own[rows], named)[0]
        other = any(state.get("other_model") for state in self._data())
        state = {"points": points, "outputs": outputs, "other_model": other, "calls": 0}
        state["own_crashes"] = int(counted.sum())
        self.note_margins(question, problem, {"inner": state, "named": named})
        name = EXISTING + hashlib.sha256(points.tobytes() + outputs.tobytes()).hexdigest()[:8]
        return {name: Stored(name, state)}

    def answer(self, goal: Goal) -> Answer:
        if not self.is_own(goal):
            raise JobError(
                "this run's job has an event or a sweep; ask it for another event with --event"
            )
        answers = {question.name: self._answer_to(question) for question in self.questions()}
        if not answers:
            return NO_ESTIMATE_YET
        answer = self._swept(answers) if self.scope.sweep else self._with_states(answers)
        details = answer.details | _index(answer, goal)
        if self.keys.name == "auto" and self.asked:
            details = {"method": next(iter(self.asked.values()))["keys"]["name"]} | details
        return replace(answer, details=details)

    def _answer_to(self, question: Question) -> Answer:
        if (part := self.part(question)) is None:
            return Answer(diagnostics=[_UNAFFORDABLE]) if self.done else NO_ESTIMATE_YET
        return part.answer(part.goal)

    def _with_states(self, answers: dict[str, Answer]) -> Answer:
        by_state = {question.state: answers[question.name] for question in self.questions()}
        main, rows = answers[MAIN], {}
        diagnostics = list(main.diagnostics)
        for name in self.scope.limit_states:
            rows[name] = _row(own := by_state.get(name, main)) | _index(own, self.goal)
            if self.done and own is not main:
                diagnostics += _about(_limit_state(name), own)
        details = ({"limit_states": rows} if rows else {}) | main.details
        return replace(main, details=details).warned(*diagnostics)

    def _swept(self, answers: dict[str, Answer]) -> Answer:
        """A row for each value, and as the estimate that of the rarest, or else of the last."""
        swept, sweep = self.scope.swept, self.scope.sweep
        if MAIN in answers and not self.each_value:
            main, values = answers[MAIN], self.questions()[0].response.values
            only_the_rarest = [_row(Answer())] * (len(values) - 1) + [_row(main)]
            found = main.details.get("thresholds") or only_the_rarest
            rows = {
                value: {k: v for k, v in row.items() if k != "threshold"}
                for value, row in zip(values, found, strict=True)
            }
            chosen, diagnostics = values[-1], list(main.diagnostics)
            if count := self.unnested():
                diagnostics.insert(0, _UNNESTED.format(count=count))
        else:
            each = {value: answers[f"value-{index}"] for index, value in enumerate(sweep)}
            rows = {value: _row(answer) for value, answer in each.items()}
            chosen = sweep[-1]
            if self.goal.quantity == "probability":
                chosen = min(sweep, key=lambda value: each[value].estimate or np.inf)
            main = each[chosen]
            diagnostics = [d for v in sweep for d in _about(f"At {swept} = {v:g}", each[v])]
            diagnostics += [note for note in main.diagnostics if note.is_note]
        table = [{swept: value, **rows[value]} for value in sweep]
        details = {k: v for k, v in main.details.items() if k != "thresholds"}
        details = {"estimate_at": {swept: chosen}, "sweep": table, **details}
        return replace(main, diagnostics=diagnostics, details=details)

    def unnested(self) -> int:
        """The number of points at which a sweep's events were not nested."""
        return sum(self.state(name).get("unnested", 0) for name in self.tasks)

    def main(self) -> Findings:
        """The findings of the goal's own question, which in a sweep is that of the estimate."""
        begun = [q for q in self.questions() if not q.state and q.name in self.asked]
        if len(begun) > 1:
            value = self.answer(self.goal).details["estimate_at"][self.scope.swept]
            begun = [question for question in begun if question.response.values == (value,)]
        if not begun or (part := self.part(begun[-1])) is None:
            raise JobError("this study has not yet begun on its event")
        return part

    def samples(self) -> tuple[Floats, Floats]:
        """None, since its tasks hold margins. The journal has the model's own outputs."""
        return np.empty((0, self.scope.width)), np.empty(0)

    def failures(self, level: float) -> tuple[Floats, Floats]:
        return (main := self.main()).failures(main.goal.level)

    def families(self, level: float) -> Ints | None:
        return (main := self.main()).families(main.goal.level)

    def uses_chains(self, level: float) -> bool:
        return (main := self.main()).uses_chains(main.goal.level)

    def curve(self) -> dict[str, Floats]:
        if not (self.scope.sweep and (rows := self.answer(self.goal).details.get("sweep"))):
            raise JobError("an event has no tail curve; `goal.formula` with a threshold has one")
        ends = [row["interval"] or (np.nan, np.nan) for row in rows]
        columns = self.scope.sweep, [row["estimate"] for row in rows], *np.transpose(ends)
        names = self.scope.swept, self.goal.quantity, "low", "high"
        return {
            name: np.array(each, dtype=float) for name, each in zip(names, columns, strict=True)
        }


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


def _code(keys: Any) -> list[str]:
    """The keys that may hold the user's functions, which a record cannot."""
    return [key for key in ("kernel", "sampler") if getattr(keys, key, None) is not None]


def plain_keys(keys: Any) -> State:
    return keys.model_dump(exclude_defaults=True, exclude=set(_code(keys)))


def _limit_state(name: str) -> str:
    """How a diagnostic names the limit state that it concerns."""
    return f"For {name}"


def _about(question: str, answer: Answer) -> list[Diagnostic]:
    """An answer's warnings, as those of one part of a study."""
    warnings = (each for each in answer.diagnostics if not each.is_note)
    return [each if each == _UNAFFORDABLE else each.about(question) for each in warnings]


def _row(answer: Answer) -> State:
    return {"estimate": answer.estimate, "interval": answer.interval, "cov": answer.cov}


def _index(answer: Answer, goal: Goal) -> State:
    """The reliability index of a probability."""
    p = answer.estimate or 0
    return {"beta": reliability_index(p)} if goal.quantity == "probability" and 0 < p < 1 else {}
