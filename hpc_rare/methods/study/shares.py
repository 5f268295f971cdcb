"""How a study divides the job's budget among its questions, and which keys each one gets."""

import math

from hpc_rare.core import JobError, State
from hpc_rare.job.method import MethodTable
from hpc_rare.methods.active_learning.keys import KrigingTable
from hpc_rare.methods.auto.keys import AutoTable
from hpc_rare.methods.base.keys import DataTable
from hpc_rare.methods.multifidelity.keys import fewest_with_coarse
from hpc_rare.methods.multifidelity.record import coarse_calls
from hpc_rare.methods.steered.keys import SteeredTable, fewest_calls
from hpc_rare.methods.study.answer import StudyFindings
from hpc_rare.methods.study.record import EVIDENCE, FIRST, MAIN, Question
from hpc_rare.methods.study.task import SEPARATOR
from hpc_rare.methods.walks.keys import WalksTable

_FOR_LIMIT_STATES = 0.5
"""The share of a budget that the limit states divide among them. The event has the rest."""
_MOST_FOR_LIMIT_STATES = 0.7
"""The limit states may take up to this share, so that each has enough for an estimate."""
_FOR_EVIDENCE = 0.25
"""The share of a budget for the evidence, which is seldom as rare as the event."""
_TRUSTED_AN_INPUT = 10
"""Kriging warns below this many simulations for each input and one more."""
_END_WEIGHT = 4
"""Kriging gives each end of a sweep this many times the calls of a value between them."""


def usual_keys(findings: StudyFindings) -> MethodTable:
    """The job's keys, with `auto` decided once for all the questions where that matters."""
    keys, values = findings.keys, len(findings.scope.sweep) * findings.reaches
    if not isinstance(keys, AutoTable) or findings.problem.coarse_cost:
        return keys
    each = keys.calls
    if each and values > 2:
        each = max(1, _END_WEIGHT * each // (values + 2 * (_END_WEIGHT - 1)))
    chosen = keys.model_copy(update={"calls": each}).first_choice(findings.problem).keys
    # Left to itself, `auto` would take a share for a small budget, and krige thousands of data.
    decided = isinstance(chosen, SteeredTable) or (values and isinstance(chosen, KrigingTable))
    return chosen if decided else keys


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
    earlier = {FIRST, *(each.name for each in questions[:place])}
    tasks = [t for name, t in findings.tasks.items() if name.partition(SEPARATOR)[0] in earlier]
    left = budget - sum(task.calls for task in tasks)
    if cost := findings.problem.coarse_cost:
        left -= math.ceil(cost * sum(coarse_calls(task.state()["inner"]) for task in tasks))
    if findings.together and question.name == MAIN:
        return left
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
