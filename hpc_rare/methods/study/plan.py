"""The plan of a study: calibrate, and then run the job's method on one question after another."""

import functools

import numpy as np

from hpc_rare.core import Floats, JobError, Progress, State, Task
from hpc_rare.core.streams import stream
from hpc_rare.formulas.scope import Named
from hpc_rare.methods.base.plan import Forecast, Method, Plan, Stages
from hpc_rare.methods.base.tasks import Computation, Evaluation
from hpc_rare.methods.design.names import SEARCH
from hpc_rare.methods.design.search import Search
from hpc_rare.methods.registry import METHODS
from hpc_rare.methods.steered.keys import SteeredTable
from hpc_rare.methods.steered.outputs import learns_outputs
from hpc_rare.methods.study import panels
from hpc_rare.methods.study.agenda import (
    EVIDENCE,
    FIRST,
    FIRST_POINTS,
    MAIN,
    REACH,
    UNITS,
    Question,
)
from hpc_rare.methods.study.answer import StudyFindings
from hpc_rare.methods.study.record import plain_keys
from hpc_rare.methods.study.response import Response, calibrate
from hpc_rare.methods.study.shares import keys_for, search_budget, usual_keys
from hpc_rare.methods.study.task import SEPARATOR, QuestionTask

_FIRST_SPREAD = 1.5
"""The first points are a little wide, so that some come nearer to failing."""
_IRRELEVANT = 1e-6
"""Walks give only a bound on a limit state that is this many times rarer than the event."""


class Study(Plan):
    findings: StudyFindings

    def stages(self) -> Stages[None]:
        findings = self.findings
        self._question: Question | None = None
        self._plan: Plan | None = None
        self._search: Search | None = None
        if budget := search_budget(findings):
            self._search = search = Search(findings.problem, self.tasks, self.seed, budget)
            yield from search.stages()
            # Kriging would take lent simulations for true ones.
            is_steered = isinstance(usual_keys(findings), SteeredTable)
            yield [search.conclusion(lends=is_steered and findings.state(REACH)["reaches"])]
            findings.adopt_design()
        yield from self._calibrate()
        findings.together = self._may_go_together()
        sides = {question.name for question in findings.side_questions()}
        yield from self._ask([each for each in findings.questions() if each.name not in sides])
        # A budget has been spent by now, so such a run can only warn.
        if findings.oddities().unnested and not getattr(self.keys, "calls", None):
            findings.each_value, findings.together = True, False
            yield from self._ask(findings.questions()[1:])

    def _may_go_together(self) -> bool:
        """Whether one sample can answer the limit states, or a sweep that is not nested."""
        findings, problem = self.findings, self.findings.problem
        if findings.reaches or findings.sweeps_a_law:
            return False
        if problem.coarse_cost or not learns_outputs(problem):
            return False
        if self.goal.quantity != "probability" or len(self.goal.thresholds) > 1:
            return False
        # An earlier release asked each by itself, and a run that it began goes on in that way.
        begun = {name.partition(SEPARATOR)[0] for name in self.tasks if SEPARATOR in name}
        is_steered = isinstance(usual_keys(findings), SteeredTable)
        return (
            is_steered
            and begun <= {FIRST, SEARCH, EVIDENCE, MAIN}
            and len(findings.scope.sweep) != 1
        )

    def _ask(self, questions: list[Question]) -> Stages[None]:
        findings = self.findings
        for place, question in enumerate(questions):
            if self._search is not None and findings.betas:
                values = [each.response.values[0] or 0 for each in questions]
                tables = (findings.simulations_of(each.name) for each in questions[:place])
                earlier = list(zip(values, tables, strict=False))
                yield [self._search.loan(question.name, values[place], earlier)]
            if (keys := keys_for(findings, question)) is None:
                continue
            main = findings.parts.get(MAIN) if question.state else None
            floor = _IRRELEVANT * (main.answer(main.goal).estimate or 0) if main else 0.0
            findings.asked[question.name] = {
                "keys": plain_keys(keys),
                "floor": floor,
                "record": {},
                "done": False,
            }
            self._question, self._plan = question, METHODS[keys.name].plan(findings.part(question))
            wrap = functools.partial(
                QuestionTask, question.name, response=question.response, is_free=question.is_free
            )
            yield from self.follow(self._plan, wrap, lambda task: task.inner)

    def tell(self, task: Task) -> None:
        if isinstance(task, QuestionTask) and self._plan is not None and self._question is not None:
            self._plan.tasks[task.inner.name] = task.inner
            if task.named or isinstance(task.inner, Evaluation):
                self.findings.note_margins(
                    self._question, self._plan.findings.problem, task.state()
                )
        super().tell(task)

    def _calibrate(self) -> Stages[None]:
        """Find the margins' units and a sweep's order, from the job's data or a few simulations."""
        findings, responses = self.findings, self.findings.plain_responses()
        may_nest = self._may_nest()
        needed = may_nest or any(each.event and each.event.size > 1 for each in responses.values())
        has_data = len(findings.shared()) > len(findings.simulations_of(FIRST))
        simulates = needed and not has_data and UNITS not in self.tasks and self.keys.needs_model
        evaluation = Evaluation("points", self._first_points(), {"extreme": True})
        first = QuestionTask(FIRST, evaluation, responses[MAIN])
        if simulates or first.name in self.tasks:
            first.inner.restore(findings.state(first.name).get("inner", first.inner.state()))
            yield [first]
        known = (table := findings.shared()).inputs, findings.named_of(table)
        yield [Computation(UNITS, _calibration, responses, *known, may_nest)]

    def _first_points(self) -> Floats:
        rng, kernel = stream(self.seed, FIRST), self.findings.problem.own_kernel
        if kernel is not None:
            return kernel.to_physical(kernel.draw(rng, FIRST_POINTS))
        normal = rng.standard_normal((FIRST_POINTS, self.findings.full_space.dimension))
        return self.findings.full_space.to_physical(_FIRST_SPREAD * normal)

    def _may_nest(self) -> bool:
        """Whether one run for several thresholds could answer the whole sweep."""
        findings, sweep = self.findings, self.findings.scope.sweep
        if len(sweep) < 2 or findings.reaches or findings.sweeps_a_law:
            return False
        if len(self.goal.thresholds) != 1:
            return False
        nested = Response(findings.scope, self.goal, None, knots=np.arange(2.0))
        try:
            self.keys.settled(findings.problem_of(Question(MAIN, nested)))
        except JobError:
            return False
        return self.goal.quantity == "probability"

    def progress(self) -> Progress:
        if self._search is not None and not self.findings.conclusion:
            spent = self._search.spent
            subject = "the design" if self.findings.scope.design else "all values of the sweep"
            return Progress(
                spent / self.keys.calls, f"learning {subject}, after {spent:,.0f} calls"
            )
        if self._plan is None or self._question is None:
            return Progress(None, "finding the sizes of the margins")
        names, (share, text) = [q.name for q in self.findings.questions()], self._plan.progress()
        names = [name for name in names if name in (MAIN, EVIDENCE) or not self.findings.together]
        whole = (names.index(self._question.name) + (share or 0)) / len(names)
        values, scope = self._question.response.values, self.findings.scope
        about = f"{scope.swept} = {values[0]:g}" if scope.sweep and len(values) == 1 else ""
        about = "the evidence" if self._question.name == EVIDENCE else self._question.state or about
        return Progress(whole if share else None, f"for {about}, {text}" if about else text)

    def forecast(self, probability: float) -> Forecast:
        findings, scope = self.findings, self.findings.scope
        method, problem = METHODS[self.keys.name], findings.problem
        one = method.plan(method.findings(self.keys, problem, self.seed, {}, False))
        each = one.forecast(probability)
        count = 1 if self._may_nest() else len(scope.sweep) or 1 + len(scope.limit_states)
        count += scope.evidence is not None
        count = 1 if getattr(self.keys, "calls", None) else count
        return each._replace(calls=count * each.calls, disk_bytes=count * each.disk_bytes)


def _calibration(
    responses: dict[str, Response], inputs: Floats, named: Named, may_nest: bool
) -> State:
    return {name: calibrate(each, inputs, named, may_nest) for name, each in responses.items()}


def method_for(name: str, is_study: bool) -> Method:
    """The method of this name, or the study that puts its questions by that method."""
    method = METHODS[name]
    if not is_study:
        return method
    return method._replace(findings=StudyFindings, plan=Study, panels=panels.draw)
