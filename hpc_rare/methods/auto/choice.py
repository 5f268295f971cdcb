"""Which method `auto` runs, and why. docs/validation.md has the figures behind these rules."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from hpc_rare.core import JobError
from hpc_rare.job.method import MethodTable
from hpc_rare.job.problem import Problem
from hpc_rare.methods.active_learning.answer import SIMULATIONS, simulations_name
from hpc_rare.methods.active_learning.keys import RAREST, KrigingTable
from hpc_rare.methods.base.findings import FINE
from hpc_rare.methods.base.reuse import INHERITED
from hpc_rare.methods.importance.keys import ImportanceTable
from hpc_rare.methods.multifidelity import keys as multifidelity
from hpc_rare.methods.multifidelity.record import coarse_calls, objection
from hpc_rare.methods.steered import keys as steered
from hpc_rare.methods.steered.record import PLAIN, round_names
from hpc_rare.methods.walks.answer import WalksFindings
from hpc_rare.methods.walks.keys import WalksTable

_FEW_INPUTS = 10
"""Up to this many inputs, kriging has the smaller error on a smooth model."""
_FEW_CALLS = 600
"""Up to this many calls, kriging keeps that advantage, and its fits are quick."""
_MOST_KRIGED = 20
"""Kriging is also tried on up to this many inputs, if nothing else is affordable."""
_CALLS_AN_INPUT = 3
"""Kriging takes at least this many calls for each input and one more."""
_MANY_INPUTS = 1000
"""With more inputs the usual budget is too small, so a job that gives none gets `walks`."""
_MANY_CALLS = 10**6
"""From here on the model must be cheap, and it no longer pays to learn from every call."""
_DISTINCT_SHARE = 0.5
"""Outputs are steps if less than this share of them are distinct."""
_FEWEST_OUTPUTS = 8
"""It takes at least this many outputs to tell that they are steps."""
_BATCH = 2000
"""The usual batch of `walks`. It is fixed here, since a resumed run must come to the same one."""
_PILOT = 4000
"""The largest pilot of `importance`. It is fixed here for the same reason."""

_NO_HELP = (
    "The coarse model did not help: {cause}. The result is that of the fine model alone. Check "
    "that the two take the same inputs and give the same outputs, or leave model.coarse out."
)


class Options(NamedTuple):
    """The keys of `auto` that it passes on."""

    calls: int | None
    modes: Literal["search", "trust"] | None
    data: str | None
    pending: int | None


class Choice(NamedTuple):
    keys: MethodTable
    reason: str
    warning: str = ""


def choose(options: Options, problem: Problem, tasks: Mapping[str, Any]) -> Choice:
    """The method for a job, given the tasks that its run has so far."""
    if not (cost := problem.coarse_cost):
        return _for_one_model(options, problem, tasks)
    calls = min(options.calls or steered.usual_calls(problem), steered.MOST_CALLS)
    begun = _has_begun(tasks, "steered") or _has_begun(tasks, "bmp")
    cause = objection(tasks) or multifidelity.why_not_coarse(problem, calls)
    if not (cause or begun):
        keys = multifidelity.MultifidelityTable(
            name="multifidelity", **options._replace(calls=calls)._asdict()
        )
        return Choice(keys, f"a coarse model can explore, at {cost:g} of a call")
    spent = math.ceil(cost * sum(coarse_calls(task.state()) for task in tasks.values()))
    alone = _for_one_model(options._replace(calls=max(1, calls - spent)), problem, tasks)
    cause = cause or "this run began without it"
    return alone._replace(warning=_NO_HELP.format(cause=cause))


def _has_begun(tasks: Mapping[str, Any], method: str) -> bool:
    """Whether "steered" or "bmp" has begun, under today's plan or under an earlier one."""
    first = round_names(0)[0] if method == "steered" else simulations_name(0)
    return first in tasks or (
        INHERITED in tasks and tasks[INHERITED].state().get("method") == method
    )


def _for_one_model(options: Options, problem: Problem, tasks: Mapping[str, Any]) -> Choice:
    if problem.scope.is_stochastic:
        calls = min(options.calls or steered.usual_calls(problem), steered.MOST_CALLS)
        noisy = steered.SteeredTable(name="steered", **options._replace(calls=calls)._asdict())
        return Choice(noisy, "it can learn the chance of failure of a stochastic model")
    cause = steered.why_not_steered(problem)
    has_no_budget = (options.calls, options.data, options.pending) == (None, None, None)
    is_large = problem.goal.quantity == "mean" or problem.space.dimension > _MANY_INPUTS
    if cause or (is_large and has_no_budget):
        walks = WalksTable(name="walks", batch_size=_BATCH, modes=options.modes)
        reason = (
            f"no other method takes {cause}" if cause else "without a budget, walks go furthest"
        )
        return Choice(walks.settled(problem), reason)

    dimension, goal = problem.space.dimension, problem.goal
    calls = options.calls or steered.usual_calls(problem)
    learning = options.data or tasks.keys() & {
        round_names(0)[0],
        simulations_name(0),
        PLAIN,
        INHERITED,
    }
    walking = any(name.startswith(WalksFindings.reusable) for name in tasks)
    one_probability = goal.quantity == "probability" and len(goal.thresholds) == 1
    if calls >= _MANY_CALLS and one_probability and (walking or not learning):
        sampler = ImportanceTable(name="importance", calls=calls, walks=_PILOT, modes=options.modes)
        return Choice(sampler.settled(problem), "so many calls need no surrogate, nor any data")

    shared: dict[str, Any] = {"modes": options.modes, "pending": options.pending}
    keys = steered.SteeredTable(
        name="steered", calls=min(calls, steered.MOST_CALLS), data=options.data, **shared
    )
    budget = f"{calls:,} calls with {dimension:,} input{'s' * (dimension > 1)}"
    sampling = f"{budget} are enough to sample the model itself"
    if calls > steered.MOST_CALLS:
        sampling += f", and it takes at most {keys.calls:,}"
    # Calls made so far: beside a coarse model, as plain draws, and by kriging.
    paired = sum(task.calls for name, task in tasks.items() if name.startswith(FINE))
    spent = paired + (tasks[PLAIN].calls if PLAIN in tasks else 0)
    kriged = sum(len(tasks[n].state()["points"]) for n in tasks if n.startswith(SIMULATIONS))
    kriged += tasks[INHERITED].calls if INHERITED in tasks else 0
    fewest = steered.fewest_calls(problem, has_data=bool(options.data or kriged or paired))
    affordable = calls - spent - kriged >= fewest
    small = dimension <= _FEW_INPUTS and calls <= _FEW_CALLS and goal.quantity != "mean"
    if affordable and small and problem.scope.reads_arrays and not _has_begun(tasks, "bmp"):
        return Choice(keys, "each element of an array is simpler than kriging would find the whole")
    if affordable and small and are_steps(tasks):
        return Choice(keys, "the first outputs take few values, which kriging cannot follow")
    if _has_begun(tasks, "steered") or (affordable and not small):
        return Choice(keys, sampling)
    if _can_krige(problem, calls - spent, bool(options.data)):
        kriging = KrigingTable(name="bmp", calls=calls - spent, **shared)
        return Choice(kriging, f"kriging makes the most of {budget}")
    if goal.quantity == "mean" and not affordable:
        raise JobError(f"method.calls: this mean needs at least {fewest:,} for these inputs")
    return Choice(keys, sampling if affordable else f"{budget} allow only plain draws")


def _can_krige(problem: Problem, calls: int, has_data: bool) -> bool:
    if problem.goal.quantity == "mean" and problem.goal.target:
        return False
    dimension = problem.space.dimension
    enough = has_data or calls >= _CALLS_AN_INPUT * (dimension + 1)
    return enough and dimension <= _MOST_KRIGED and (problem.goal.probability or 1) >= RAREST


def are_steps(tasks: Mapping[str, Any]) -> bool:
    """Whether kriging's first design has shown counts, answers of yes or no, or a flat output."""
    first = tasks.get(simulations_name(0))
    outputs = first.state().get("outputs", []) if first else []
    count = len(outputs)
    return count >= _FEWEST_OUTPUTS and len(np.unique(outputs)) < _DISTINCT_SHARE * count
