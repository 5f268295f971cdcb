"""What can be told before a run: likely slips, and a budget that will give no estimate."""

import numpy as np

from hpc_rare.core import Code, Diagnostic
from hpc_rare.core.spelling import canonical
from hpc_rare.inputs.space import Space
from hpc_rare.job.job import Job
from hpc_rare.methods.base.plan import Plan
from hpc_rare.methods.steered.keys import fewest_calls, why_not_steered
from hpc_rare.models.command import Command
from hpc_rare.models.model import Doubts, Model

USUAL_PROBABILITY = 1e-6
"""The guess at the answer, where the user gives none."""
_CLEARLY_SHORT = 2
"""A forecast of the calls is good to this factor, so only a larger shortfall gets a warning."""
_DRAWS = 12
"""This many draws show roughly how much an input varies."""


def setup_doubts(model: Model, space: Space) -> Doubts:
    """Reasons to distrust a model that show in its files, by kind."""
    if not isinstance(model.simulator, Command) or (scope := model.scope) is None:
        return {}
    normal = np.random.default_rng(0).standard_normal((_DRAWS, space.dimension))
    doubts = model.simulator.doubts(scope.widen(scope.at(space.to_physical(normal))))
    used = scope.behind(model.simulator.uses | scope.asked) | scope.in_laws | set(scope.hidden)
    if unused := [c.name for c in scope.point_columns if canonical(c.name) not in used]:
        doubts["unused"] = Diagnostic(
            Code.LIKELY_SLIP,
            f"No token or formula uses the input {', '.join(unused):.300}, so it has no effect. "
            f"Its token is {{{{{unused[0]}}}}}.",
        )
    return doubts


def shortfalls(job: Job, plan: Plan, probability: float) -> list[Diagnostic]:
    """A warning that names a method which fits, if this job is unlikely to give an estimate."""
    cause, cap = job.method.shortfall(job.problem, probability), job.run.max_calls
    is_budgeted = job.problem.course and getattr(job.method, "calls", None)
    if (
        not (cause or is_budgeted)
        and cap
        and (calls := plan.forecast(probability).calls) > _CLEARLY_SHORT * cap
    ):
        cause = (
            f"`{job.method.name}` needs about {calls:,.0f} calls if the probability is "
            f"{job.goal.probability or probability:g}, and run.max_calls will stop it at {cap:,}."
        )
    if not cause or job.method.name == "auto" or job.problem.course or why_not_steered(job.problem):
        return [Diagnostic(Code.SMALL_BUDGET, cause)] if cause else []
    remedy = (
        'method.name = "auto" keeps to method.calls, and can give an estimate from '
        f"{fewest_calls(job.problem, has_data=False):,} or more."
    )
    return [Diagnostic(Code.SMALL_BUDGET, f"{cause} {remedy}")]
