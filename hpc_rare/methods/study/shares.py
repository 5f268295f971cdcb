"""How a study divides the job's budget among its questions, and which keys each one gets."""

import math
from dataclasses import replace

from hpc_rare.core import JobError, State
from hpc_rare.job.method import MethodTable
from hpc_rare.methods.active_learning.keys import KrigingTable
from hpc_rare.methods.auto.keys import AutoTable
from hpc_rare.methods.base.keys import DataTable
from hpc_rare.methods.design.names import SEARCH
from hpc_rare.methods.multifidelity.keys import fewest_with_coarse
from hpc_rare.methods.multifidelity.record import coarse_calls
from hpc_rare.methods.steered.keys import SteeredTable, fewest_calls
from hpc_rare.methods.study.agenda import EVIDENCE, FIRST, FIRST_POINTS, MAIN, UNITS, Question
from hpc_rare.methods.study.answer import StudyFindings
from hpc_rare.methods.study.task import SEPARATOR
from hpc_rare.methods.walks.keys import WalksTable
from hpc_rare.surrogates.composite.system import MOST_INPUTS

_FOR_LIMIT_STATES = 0.5
"""The share of a budget that the limit states divide among them. The event has the rest."""
_MOST_FOR_LIMIT_STATES = 0.7
"""The limit states may take up to this share, so that each has enough for an estimate."""
_FOR_EVIDENCE = 0.25
"""The share of a budget for the evidence, which is seldom as rare as the event."""
_TRUSTED_AN_INPUT = 10
"""Kriging warns below this many simulations for each input and one more."""
_FOR_A_CHECK = 0.5
"""The share of a design's budget that checks it on the true model."""
_FOR_A_KRIGED_CHECK = 0.4
"""That share, if the inputs and the calls are so few that kriging makes the check."""
_FEW_INPUTS, _FEW_CALLS = 10, 1000
"""Up to these."""
_FOR_A_SWEEP = 0.27
"""The share of a sweep's budget from which all its values learn."""
_SEARCH_A_COORDINATE = 6
"""A search needs this many calls for each input and variable, and one more."""
_END_WEIGHT = 4
"""Kriging gives each end of a sweep this many times the calls of a value between them."""


def usual_keys(findings: StudyFindings) -> MethodTable:
    """The job's keys, with `auto` decided once for all the questions where that matters."""
    keys, values = findings.keys, len(findings.scope.sweep) * findings.reaches
    if not isinstance(keys, AutoTable) or findings.problem.coarse_cost:
        return keys
    each = keys.calls
    if findings.problem.optimization and each:
        each -= search_budget(findings)
    if each and values > 2:
        each = max(1, _END_WEIGHT * each // (values + 2 * (_END_WEIGHT - 1)))
    chosen = keys.model_copy(update={"calls": each}).first_choice(findings.problem).keys
    # Left to itself, `auto` would take a share for a small budget, and krige thousands of data.
    decided = isinstance(chosen, SteeredTable) or (values and isinstance(chosen, KrigingTable))
    return chosen if decided else keys


def search_budget(findings: StudyFindings) -> int:
    """The calls with which one surrogate first learns all the study's settings, if it does."""
    problem, calls = findings.problem, getattr(findings.keys, "calls", None) or 0
    dimension, values = problem.space.dimension, len(findings.scope.sweep)
    if problem.optimization:
        if dimension <= _FEW_INPUTS and calls <= _FEW_CALLS:
            check = max(int(_FOR_A_KRIGED_CHECK * calls), _TRUSTED_AN_INPUT * (dimension + 1))
        else:
            check = max(int(_FOR_A_CHECK * calls), fewest_calls(problem, has_data=False))
        least = _SEARCH_A_COORDINATE * (dimension + len(problem.optimization.variables) + 1)
        if calls < check + least:
            raise JobError(f"method.calls: this design needs at least {check + least:,}")
        return calls - check
    settings, goal = problem.settings, findings.goal
    is_fit = findings.reaches and values > 2 and goal.quantity == "probability" and calls
    is_fit = is_fit and dimension <= MOST_INPUTS and not problem.coarse_cost
    is_fit = is_fit and not problem.scope.is_stochastic
    # A run that an earlier release began goes on with each value by itself.
    is_fit = is_fit and (findings.is_searched or UNITS not in findings.tasks)
    if not (is_fit and isinstance(usual_keys(findings), SteeredTable)):
        return 0
    spare = calls - values * fewest_calls(replace(problem, is_taught=True), has_data=True)
    budget = min(int(_FOR_A_SWEEP * calls), spare - FIRST_POINTS)
    is_enough = budget >= _SEARCH_A_COORDINATE * (dimension + 2)
    return budget if is_enough and settings and settings.can_be_joined else 0


def keys_for(findings: StudyFindings, question: Question) -> MethodTable | None:
    """A question's keys. It is None for a limit state that the budget cannot pay for."""
    if question.is_free:
        return WalksTable(name="walks").settled(findings.problem_of(question))
    keys, update = usual_keys(findings), State()
    if isinstance(keys, DataTable):
        update = {"data": "shared" if findings.shares(question) else None}
        update |= {"data_output": None, "sheet": None}
    if budget := getattr(findings.keys, "calls", None):
        update["calls"] = max(1, _share(findings, keys, question, budget))
    try:
        return type(keys).read("method", dict(keys) | update).settled(findings.problem_of(question))
    except JobError as error:
        if question.state:
            return None
        share = f"This study can give {update.get('calls', 0):,} of its calls to one question."
        raise JobError(f"{error} {share}" if budget else error) from None


def _share(findings: StudyFindings, keys: MethodTable, question: Question, budget: int) -> int:
    """The calls for a question. What earlier ones have left unspent goes to the later ones."""
    questions, place = findings.questions(), findings.place_of(question)
    earlier = {FIRST, SEARCH, *(each.name for each in questions[:place])}
    tasks = [t for name, t in findings.tasks.items() if name.partition(SEPARATOR)[0] in earlier]
    left = budget - sum(task.calls for task in tasks)
    if cost := findings.problem.coarse_cost:
        left -= math.ceil(cost * sum(coarse_calls(task.state()["inner"]) for task in tasks))
    if findings.together and question.name == MAIN:
        return left
    if findings.betas:
        return _share_by_rarity(findings, questions[place:], left)
    if findings.scope.sweep:
        ends = 2 * (findings.reaches and isinstance(keys, KrigingTable))
        weights = [_END_WEIGHT if index < ends else 1 for index in range(place, len(questions))]
        return left * weights[0] // sum(weights)
    states = sum(bool(each.state) for each in questions)
    rest = 1 - _FOR_EVIDENCE if any(q.name == EVIDENCE and not q.is_free for q in questions) else 1
    share = int(_FOR_LIMIT_STATES * rest * budget / states) if states else 0
    if question.name == MAIN:
        return left - share * sum(bool(each.state) for each in questions[place:])
    known, least = len(findings.shared(question)), 0
    if findings.problem.coarse_cost:
        least = fewest_with_coarse(findings.problem)
    elif isinstance(keys, SteeredTable):
        least = fewest_calls(findings.problem, bool(known))
    elif isinstance(keys, AutoTable | KrigingTable):
        least = _TRUSTED_AN_INPUT * (findings.space.dimension + 1) - known
    if question.name == EVIDENCE:
        return min(max(int(_FOR_EVIDENCE * budget), least), left // 2)
    spare = left - int((1 - _MOST_FOR_LIMIT_STATES) * budget)
    return min(max(share, least), spare) if isinstance(keys, DataTable) else min(share, left)


def _share_by_rarity(findings: StudyFindings, questions: list[Question], left: int) -> int:
    """The calls for the first of some values of a sweep. A sample's error grows as its β does."""
    needs = [1 + findings.betas[each.response.values[0] or 0] ** 2 for each in questions]
    problem = findings.problem_of(questions[0])
    least = min(left // len(needs), fewest_calls(problem, has_data=problem.is_taught))
    return least + int((left - least * len(needs)) * needs[0] / sum(needs))
