"""What a result says of its design."""

from dataclasses import replace

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, State, probability_of
from hpc_rare.core.verdict import MET, verdict, worst
from hpc_rare.job.optimize import THE_EVENT, Optimization
from hpc_rare.report.page import RED, Page

_INFEASIBLE = Diagnostic(
    Code.INFEASIBLE,
    "No design within the bounds was found to meet the target, and this is the safest one. Widen "
    "the bounds that are active, or lower the target.",
)
_UNLEARNT = Diagnostic(
    Code.FLAT_OUTPUT,
    "The search could learn nothing, since its simulations crashed or all gave the same output. "
    "This design is only the middle of the bounds. Let the model give a margin, not a yes or no.",
)


def with_design(answer: Answer, asked: Optimization, found: State) -> Answer:
    """The check's answer, with the design that the search has `found`, and the verdict on it."""
    design, states = found["design"], answer.details.get("limit_states", {})
    targets = {}
    for name, beta in asked.targets.items():
        interval = answer.interval if name == THE_EVENT else states.get(name, {}).get("interval")
        doubts = [d for d in answer.diagnostics if d.concerns(name)]
        own = verdict(interval, probability_of(beta), doubts)
        targets[name or "event"] = {"beta": beta, "verdict": own}
    pairs = zip(asked.variables, design, strict=True)
    details = {
        "optimum": {variable.name: variable.typed(value) for variable, value in pairs},
        "objective": float(asked.costs(design[None])[0]) if asked.cost else None,
        "verdict": worst([str(each["verdict"]) for each in targets.values()]),
        "targets": targets,
        "active": _active(asked, found) if found["is_learnt"] else [],
    }
    answer = replace(answer, details=details | answer.details)
    if not found["is_learnt"]:
        return answer.warned(_UNLEARNT)
    has_missed = not found["is_feasible"] and details["verdict"] != MET
    return answer.warned(_INFEASIBLE) if has_missed else answer


def _active(asked: Optimization, found: State) -> list[str]:
    """The limits that hold the design where it is."""
    targets = zip(asked.targets, found["active_targets"], strict=True)
    bounds = zip(asked.variables, found["active_bounds"], strict=True)
    constraints = zip(asked.constraints, found["active_constraints"], strict=True)
    return [
        *(f"target of {name or 'the event'}" for name, is_active in targets if is_active),
        *(f"{'upper' if side > 0 else 'lower'} bound of {v.name}" for v, side in bounds if side),
        *(each.text for each, is_active in constraints if is_active),
    ]


def draw(asked: Optimization, found: State, page: Page) -> None:
    """The least cost for the targets near the job's own, as the surrogate has it."""
    if len(shifts := found.get("shifts", ())) < 2:
        return
    betas = set(asked.targets.values())
    own = betas.pop() if len(betas) == 1 else 0.0
    label = asked.cost.text if asked.cost else asked.variables[0].name
    axes = page.panel("The price of safety", "target β" if own else "change of each target β")
    axes.set_ylabel(f"{label:.50}", parse_math=False)
    axes.plot(own + shifts, found["costs"], "o-", label="the best design, on the surrogate")
    chosen = np.flatnonzero(shifts == 0)
    axes.plot(own + shifts[chosen], found["costs"][chosen], "o", color=RED, label="the chosen one")
