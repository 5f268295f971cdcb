"""How a study goes on when an earlier release's plan has begun it: each question by itself."""

from dataclasses import replace

import numpy as np

from hpc_rare.core import State
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.methods.base.findings import EXISTING
from hpc_rare.methods.base.keys import DataTable
from hpc_rare.methods.base.reuse import INHERITED, inherited_task
from hpc_rare.methods.design.names import SEARCH, is_of_search
from hpc_rare.methods.study.agenda import FIRST, UNITS, Question
from hpc_rare.methods.study.record import Questions
from hpc_rare.methods.study.response import Oddities
from hpc_rare.methods.study.task import SEPARATOR, oddities_of, question_outputs, wrapped


def inherit(study: Questions, journal: Simulations) -> dict[str, State]:
    """The calibration as it was, and what each question's own method hands on."""
    kept = [name for name in (*study.tasks_of(FIRST), UNITS) if name in study.tasks]
    kept += filter(is_of_search, study.tasks)
    tasks = {name: study.state(name) | {"calls": study.tasks[name].calls} for name in kept}
    loose = journal[journal.rows_in(_as_journalled(study, study.simulations_of(FIRST))) < 0]
    if len(searched := study.simulations_of(SEARCH)):
        inputs, settings = np.hsplit(searched.inputs, [study.space.dimension])
        loose = loose[loose.rows_in(replace(searched, inputs=inputs, settings=settings)) < 0]
    if study.scope.design:  # A coarse model has been run at other designs too.
        loose = loose[(loose.points == study.scope.at(loose.inputs)).all(axis=1)]
    questions = [question for question in study.questions() if study.part(question)]
    for question in questions:
        held = _handed_on(study, question, journal[:0]).get(INHERITED)
        if held is not None:
            own = _as_journalled(study, Simulations.from_state(held), question)
            loose = loose[loose.rows_in(own) < 0]

    # What no task holds was under way, for its value of the sweep or else for the last question.
    paid = [question for question in study.questions() if not question.is_free]
    last = [question for question in questions if not question.is_free][-1:] or paid[:1]
    for question in study.questions():
        rows = np.full(len(loose), any(question.name == each.name for each in last))
        if study.reaches:
            rows = loose.settings[:, 0] == question.response.values[0] if len(loose) else rows
        for name, state in _handed_on(study, question, loose[rows]).items():
            tasks[f"{question.name}{SEPARATOR}{name}"] = _wrapped(
                study, question, name, state, journal
            )
    return tasks


def _handed_on(study: Questions, question: Question, loose: Simulations) -> dict[str, State]:
    """The tasks of a question's method, given these further rows of the journal."""
    loose = study.with_slack(replace(loose, settings=np.empty((len(loose), 0))))
    outputs = question_outputs(
        question.response, loose.inputs, loose.response, study.named_of(loose)
    )
    loose = Simulations.of(loose.inputs, outputs[0], coarse=loose.coarse)
    if (part := study.part(question)) is not None:
        return {k: v for k, v in part.inherit(loose).items() if not k.startswith(EXISTING)}
    return inherited_task(loose) if isinstance(study.keys, DataTable) else {}


def _as_journalled(
    study: Questions, table: Simulations, question: Question | None = None
) -> Simulations:
    """A question's simulations, with the points that the model was called with."""
    values = question.response.values if question else ()
    inputs = table.inputs[:, : study.space.dimension]
    points = study.scope.at(inputs, values[0] if len(values) == 1 else None)
    return replace(table, inputs=inputs, settings=points[:, study.space.dimension :])


def _wrapped(
    study: Questions, question: Question, name: str, state: State, journal: Simulations
) -> State:
    if name != INHERITED:
        whole = f"{question.name}{SEPARATOR}{name}"
        return study.state(whole) | {"calls": study.tasks[whole].calls}
    named = _as_journalled(study, Simulations.from_state(state), question).with_named(journal).named
    oddities = Oddities.total(oddities_of(study.state(n)) for n in study.tasks_of(question.name))
    return wrapped(state | {"named": dict(named)}, {}, oddities) | {"calls": state["calls"]}
