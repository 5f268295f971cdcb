"""When a run learns the model's outputs themselves, and what their surrogate learns from."""

from collections.abc import Sequence

import numpy as np

from hpc_rare.core import Bools
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.formulas.event import Event, Target
from hpc_rare.job.problem import Problem
from hpc_rare.methods.steered.cliff import Edge
from hpc_rare.methods.steered.opening import DIFFERENCE
from hpc_rare.methods.steered.request import Request
from hpc_rare.surrogates.composite.composite import Composite, Lesson
from hpc_rare.surrogates.composite.regression import Rows
from hpc_rare.surrogates.composite.system import MOST_INPUTS

_MOST_FITTED = 4000
"""The regression takes this many of the latest points, which bounds its time."""
_FEWEST_FITTED = 8
"""It needs at least this many."""
_ROWS_AN_INPUT = 1.5
"""With this many for each input it leaves the gradient out, in which rounding is magnified."""
_SPREAD_POWER = 4
"""A wide point counts for less by this power of its spread, as the squared error of a fit grows."""


def learns_outputs(problem: Problem) -> bool:
    """Whether the job has formulas that a surrogate of the outputs can be put through."""
    has_formulas = problem.scope.has_goal and bool(problem.goal.target)
    return (
        has_formulas and not problem.scope.is_stochastic and problem.space.dimension <= MOST_INPUTS
    )


def targets(problem: Problem, levels: Sequence[float]) -> Sequence[Target]:
    """The events to aim at, the goal's first, where a run aims at these rising levels."""
    if problem.targets or problem.scope.formula is None:
        return problem.targets
    sign, finite = problem.goal.sign, [level for level in levels[::-1] if np.isfinite(level)]
    events = (Event.beyond(problem.scope.formula, sign, sign * level) for level in finite)
    return [Target(event, (problem.swept_value,)) for event in events]


def composite_for(request: Request, held: Bools) -> Composite | None:
    """The surrogate of the outputs, if there are enough of them to learn from."""
    if (system := request.system) is None:
        return None
    known, crashed = request.known, request.known.levels == np.inf
    whole = np.isfinite(known.levels)
    for values in system.outputs.values():
        whole &= np.isfinite(values).all(axis=1)
    if len(fitted := np.flatnonzero(whole & known.teaching)[-_MOST_FITTED:]) < _FEWEST_FITTED:
        return None
    differences = np.flatnonzero(known.made_for(Purpose.GRADIENT) & (known.rounds >= 0))
    differences = differences[whole[differences] & whole[differences[:1]].all()]
    if len(fitted) > _ROWS_AN_INPUT * known.normal.shape[1]:
        differences = differences[:0]
    weights = np.maximum(1, known.spreads[fitted]).astype(float) ** -_SPREAD_POWER
    taught = known.teaching & ~held
    edge = Edge.fitted(known.normal[taught], crashed[taught], tested=False)
    rows = Rows(fitted, weights, differences, DIFFERENCE)
    lesson = Lesson(known.normal, rows, held, crashed, edge, request.steps)
    return Composite(system, request.features, lesson, request.rng)
