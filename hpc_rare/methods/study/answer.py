"""The answer of a study, which is put together from those of its questions."""

from dataclasses import dataclass, replace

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
from hpc_rare.evidence.ratio import ratio
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.methods.base.findings import NO_ESTIMATE_YET, Findings
from hpc_rare.methods.design.answer import with_design
from hpc_rare.methods.steered.answer import SteeredFindings
from hpc_rare.methods.study import inheritance
from hpc_rare.methods.study.agenda import EVIDENCE, MAIN, Question
from hpc_rare.methods.study.consistency import reconciled
from hpc_rare.methods.study.record import Questions
from hpc_rare.methods.study.response import Oddities
from hpc_rare.methods.study.sides import side_answers
from hpc_rare.methods.study.task import oddities_of

_UNNESTED = Diagnostic(
    Code.ROUGH,
    "The sweep took its events to be nested, but {count:,} points fail at one value and not at a "
    "milder one. Its probabilities may be too low. Run each value by itself.",
)
_UNAFFORDABLE = Diagnostic(
    Code.SMALL_BUDGET, "method.calls does not pay for the probability of each limit state as well."
)


_NO_VALUE = Diagnostic(
    Code.CRASHES,
    "At {count:,} points a formula had no value for a part of the sweep. They were counted there "
    "as {side!r}. The result is only as good as that choice.",
)


@dataclass
class StudyFindings(Questions):
    def inherit(self, journal: Simulations) -> dict[str, State]:
        return inheritance.inherit(self, journal)

    def answer(self, goal: Goal) -> Answer:
        if not self.is_own(goal):
            raise JobError(
                "this run's job has an event or a sweep; ask it for another event with --event"
            )
        answers = {question.name: self._answer_to(question) for question in self.questions()}
        if self.side_questions() and isinstance(main := self.parts.get(MAIN), SteeredFindings):
            answers |= side_answers(self, main)
        if not answers:
            return NO_ESTIMATE_YET
        if (evidence := answers.pop(EVIDENCE, None)) is not None:
            answers = {name: ratio(joint, evidence) for name, joint in answers.items()}
            own = answers[MAIN].with_details({"evidence": _row(evidence)})
            answers[MAIN] = own.warned(*own.diagnostics, *_about("For the evidence", evidence))
        answer = self._swept(answers) if self.scope.sweep else self._with_states(answers)
        details = answer.details | _index(answer, goal)
        paid = [q.name for q in self.questions() if q.name in self.asked and not q.is_free]
        if self.keys.name == "auto" and paid:
            details = {"method": self.asked[paid[0]]["keys"]["name"]} | details
        answer, asked = replace(answer, details=details), self.problem.optimization
        return with_design(answer, asked, self.conclusion) if asked else answer

    def setting(self) -> dict[str, float]:
        """The design, or the value of the sweep, that the estimate is for."""
        if self.scope.design:
            return self.scope.design
        return self.answer(self.goal).details.get("estimate_at", {}) if self.sweeps_a_law else {}

    def _answer_to(self, question: Question) -> Answer:
        if (part := self.part(question)) is None:
            return Answer(diagnostics=[_UNAFFORDABLE]) if self.done else NO_ESTIMATE_YET
        return part.answer(part.goal)

    def _with_states(self, answers: dict[str, Answer]) -> Answer:
        by_state = {q.state: answers[q.name] for q in self.questions() if q.state}
        main, rows = answers[MAIN], {}
        by_state = reconciled(self.goal.event, main, by_state) if by_state else {}
        for name in self.scope.limit_states:
            rows[name] = _row(own := by_state.get(name, main)) | _index(own, self.goal)
        # A warning about the whole holds for its parts too, and is not repeated for them.
        own_warnings = _about_each("For ", by_state if self.done else {})
        diagnostics = [*main.diagnostics]
        diagnostics += [each for each in own_warnings if each.about("") not in main.diagnostics]
        details = ({"limit_states": rows} if rows else {}) | main.details
        return replace(main, details=details).warned(*diagnostics)

    def _swept(self, answers: dict[str, Answer]) -> Answer:
        """A row for each value, and as the estimate that of the rarest, or else of the last."""
        swept, sweep = self.scope.swept, self.scope.sweep
        if MAIN in answers and not (self.each_value or self.side_questions()):
            main, values = answers[MAIN], self.questions()[0].response.values
            only_the_rarest = [_row(Answer())] * (len(values) - 1) + [_row(main)]
            found = main.details.get("thresholds") or only_the_rarest
            rows = {
                value: {k: v for k, v in row.items() if k != "threshold"}
                for value, row in zip(values, found, strict=True)
            }
            chosen, diagnostics = values[-1], list(main.diagnostics)
            unnested, undefined = self.oddities()
            if undefined and self.problem.on_failure != "stop":
                diagnostics.insert(
                    0, _NO_VALUE.format(count=undefined, side=self.problem.on_failure)
                )
            if unnested:
                diagnostics.insert(0, _UNNESTED.format(count=unnested))
        else:
            each = {value: answers[f"value-{index}"] for index, value in enumerate(sweep)}
            rows = {value: _row(answer) for value, answer in each.items()}
            chosen = sweep[-1]
            if self.goal.quantity == "probability":
                chosen = min(sweep, key=lambda value: each[value].estimate or np.inf)
            main = each[chosen]
            diagnostics = _about_each(f"At {swept} = ", {f"{v:g}": each[v] for v in sweep})
            diagnostics += [note for note in main.diagnostics if note.is_note]
            if self.together:
                union = answers[MAIN]
                main = replace(main, details=union.details)
                diagnostics += [each for each in union.diagnostics if each not in diagnostics]
        table = [{self.swept_column: value, **rows[value]} for value in sweep]
        details = {k: v for k, v in main.details.items() if k != "thresholds"}
        details = {"estimate_at": {swept: chosen}, "sweep": table, **details}
        if self.goal.quantity == "probability" and all(row["interval"] for row in table):
            ordered = sorted(table, key=lambda row: row["estimate"] or 0)
            details["over_the_sweep"] = {"least": ordered[0], "greatest": ordered[-1]}
        return replace(main, diagnostics=diagnostics, details=details)

    @property
    def swept_column(self) -> str:
        """The name of the swept constant in a table, which must not be one of the table's own."""
        own = *_row(Answer()), self.goal.quantity, "low", "high"
        return f"constant {name}" if (name := self.scope.swept).lower() in own else name

    def oddities(self) -> Oddities:
        return Oddities.total(oddities_of(self.state(name)) for name in self.tasks)

    def main(self) -> Findings:
        """The findings of the goal's own question, which in a sweep is that of the estimate."""
        begun = [q for q in self.questions() if not q.state and q.name in self.asked]
        begun = [question for question in begun if question.name != EVIDENCE]
        if len(begun) > 1 and not self.together:
            value = self.answer(self.goal).details["estimate_at"][self.scope.swept]
            begun = [question for question in begun if question.response.values == (value,)]
        if not begun or (part := self.part(begun[-1])) is None:
            raise JobError("this study has not yet begun on its event")
        return part

    def failures(self, level: float) -> tuple[Floats, Floats]:
        """In a sweep that is answered from one sample, they are those of any of its values."""
        points, margins = (main := self.main()).failures(main.goal.level)
        return points[:, : self.space.dimension], margins

    def families(self, level: float) -> Ints | None:
        return (main := self.main()).families(main.goal.level)

    def uses_chains(self, level: float) -> bool:
        return (main := self.main()).uses_chains(main.goal.level)

    def curve(self) -> dict[str, Floats]:
        if not (self.scope.sweep and (rows := self.answer(self.goal).details.get("sweep"))):
            raise JobError("an event has no tail curve; `goal.formula` with a threshold has one")
        ends = [row["interval"] or (np.nan, np.nan) for row in rows]
        columns = self.scope.sweep, [row["estimate"] for row in rows], *np.transpose(ends)
        names = self.swept_column, self.goal.quantity, "low", "high"
        return {
            name: np.array(each, dtype=float) for name, each in zip(names, columns, strict=True)
        }


def _about_each(opening: str, answers: dict[str, Answer]) -> list[Diagnostic]:
    """The warnings of several parts. One that many of them have is given once, with their names."""
    names: dict[Diagnostic, list[str]] = {}
    for name, answer in answers.items():
        for each in _about("", answer):
            names.setdefault(each, []).append(name)
    return [d if d == _UNAFFORDABLE else d.about(opening + ", ".join(names[d])) for d in names]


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
