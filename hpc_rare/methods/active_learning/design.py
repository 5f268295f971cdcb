"""The next points to simulate, for a run of any method, by stepwise uncertainty reduction."""

from dataclasses import replace

import numpy as np

from hpc_rare.core import Floats, JobError
from hpc_rare.core.streams import stream
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.methods.active_learning.keys import KrigingTable, check_learnable
from hpc_rare.methods.base.findings import Findings
from hpc_rare.surrogates.learner import Iteration

_MOST_FITTED = 400
"""A run of another method can hold millions of points. This many are fitted in a few seconds."""


def next_points(findings: Findings, known: Simulations, count: int) -> Floats:
    """Up to `count` new points, given those that are known."""
    points, outputs = known.inputs, known.outputs
    check_learnable(findings.problem)
    keys = findings.keys if isinstance(findings.keys, KrigingTable) else KrigingTable(name="bmp")
    learner, criterion = keys.learner(findings.problem), keys.criterion or "j-gamma"
    learner = learner if keys is findings.keys else replace(learner, most_fitted=_MOST_FITTED)
    if not findings.goal.target:
        # A mean depends on every level, as far as the walks had to go.
        furthest = float(np.max(outputs[np.isfinite(outputs)], initial=0))
        learner = replace(learner, goal=replace(findings.goal, thresholds=(furthest,)))
        criterion = "i-gamma"
    rng = stream(findings.seed, f"design-{len(outputs)}")
    if not learner.can_fit(points, outputs):
        return learner.first_design(count, rng)
    outputs = np.where(np.isnan(outputs), np.inf, outputs)
    chosen = learner.take(Iteration(points, outputs, {}, criterion, count, rng))["points"]
    if not len(chosen):
        raise JobError("there is no point to propose: every likely one has been simulated")
    return chosen
