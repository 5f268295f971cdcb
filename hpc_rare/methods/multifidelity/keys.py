"""The keys that `auto` passes on when there is a coarse model, and the budgets that suit one."""

import math

from hpc_rare.job.problem import Problem
from hpc_rare.methods.steered.keys import SteeredTable, fewest_calls

_DEAREST = 0.25
"""The highest useful cost of a coarse call, in fine calls. Exploring takes several times as many
calls as a run on one model does, so a dearer coarse model would save nothing."""
_FEWEST_FINE = 80
"""The least budget pays for this many fine calls."""
_EXPLORATIONS = 2
"""It also pays for this many times the coarse calls that `steered` would need by itself."""
_KRIGED_AN_INPUT = 15
"""Kriging is trusted with this many calls for each input and one more."""


class MultifidelityTable(SteeredTable):
    """`calls` is the cost of both models together, in calls of the fine one."""

    def shortfall(self, problem: Problem, probability: float) -> str:
        """These keys are chosen only for a budget that suits them."""
        return ""


def fewest_with_coarse(problem: Problem) -> int:
    """The least budget with which `auto` uses the coarse model, in fine calls."""
    exploring = _EXPLORATIONS * fewest_calls(problem, has_data=False)
    return _FEWEST_FINE + math.ceil(2 * exploring * problem.coarse_cost)


def fewest_alone(problem: Problem) -> int:
    """The least budget with which `auto` can go on without the coarse model."""
    dimension, steered = problem.space.dimension, fewest_calls(problem, has_data=True)
    return min(steered, _KRIGED_AN_INPUT * (dimension + 1))


def why_not_coarse(problem: Problem, calls: int) -> str:
    """What rules the coarse model out before any call, if anything does."""
    if problem.coarse_cost > _DEAREST:
        return f"it costs more than {_DEAREST:g} of a call"
    fewest = fewest_with_coarse(problem)
    return f"using it takes a budget of at least {fewest:,} calls" if calls < fewest else ""
