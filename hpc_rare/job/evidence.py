"""What a job knows to have happened, as one event on which its probabilities are conditional.

A formula in `goal.given` is such an event already. Measurements become one as Straub 2011 shows.
With z their errors in standard deviations, the likelihood ``exp(-|z|^2 / 2)`` is the chance that
``|z|`` is below a Rayleigh variable, the *slack*. A study draws that variable as one more input.
"""

from collections.abc import Mapping
from dataclasses import replace

from hpc_rare.core import JobError
from hpc_rare.core.spelling import canonical
from hpc_rare.formulas.event import Event
from hpc_rare.formulas.formula import Formula
from hpc_rare.formulas.scope import SLACK, Scope
from hpc_rare.job.goal import GoalTable, Observation


def with_evidence(scope: Scope, goal: GoalTable, outputs: Mapping[str, int] | None) -> Scope:
    """Add the goal's evidence. `outputs` are as from `ModelTable.output_sizes`."""
    if not goal.has_evidence:
        return scope
    if scope.sweep:
        raise JobError("sweep: does not go with a formula in goal.given, or with goal.observed")
    sizes = scope.sizes | {canonical(name): size for name, size in (outputs or {}).items()}
    open_ended = outputs is None
    parts = []
    if goal.condition:
        parts.append(Event(goal.condition, "goal.given", sizes, open_ended, scope.limit_states))
    for index, each in enumerate(goal.observed or ()):
        place = f"goal.observed[{index}].formula"
        if (size := Formula(each.formula, place, sizes, open_ended).size) > 1:
            raise JobError(f"{place}: it gives {size:,} values for a point, and one was measured")
    if goal.observed:
        text = _within_slack(goal.observed)
        parts.append(Event(text, "goal.observed", sizes | {SLACK: 1}, open_ended, {}))
    return replace(scope, evidence=parts[0].both(parts[1]) if len(parts) > 1 else parts[0])


def _within_slack(observed: list[Observation]) -> str:
    errors = [f"((({each.formula}) - ({each.value!r})) / {each.std!r})" for each in observed]
    if len(errors) == 1:  # Two smooth margins are easier to learn than one with a kink.
        return f"-{SLACK} < {errors[0]} < {SLACK}"
    return f"sqrt({' + '.join(f'{error}**2' for error in errors)}) < {SLACK}"
