"""The probability that the simulator crashes, where a crash is the event.

A solver that does not converge gives kriging nothing to fit. A support vector machine therefore
learns the region of crashes from the side that each simulation is on, and gets simulations of its
own along the edge of that region. The event's probability is then::

    P[crash] + P[output in the event, and no crash]

The machine's error is taken from the width of its margin, and from how far its last simulations
moved the estimate: one close pair of points makes the whole margin thin, even where the edge is
hardly known. Both are only rough measures.
"""

import math
from dataclasses import replace

import numpy as np

from hpc_rare.core import Answer, Code, Diagnostic, Floats, Goal, State
from hpc_rare.core.streams import resample
from hpc_rare.estimators.intervals import critical_value
from hpc_rare.surrogates.learner import Iteration, Learner
from hpc_rare.surrogates.svm.learner import ClassifierLearner

_CRASHED = Goal("probability", 1, (0.5,))
"""The classifier sees the output 1 for a crash, and 0 otherwise."""
_DRAWS = 50_000
"""The size of the final importance sample."""
_STATES = 1000
"""The size of the sample of crashes that is kept."""
_LEAST_ERROR = 0.03
"""The margin counts as one standard error to each side. It says nothing of the edge between
simulations, so this relative error is added, which is what trials with a thin margin showed."""
_NOISE_ALLOWED = 3.0
"""Two estimates may differ by this many of their sampling errors before the edge has moved."""
_ROUGH = 0.25
"""A result warns if the crashes add more than this to its coefficient of variation."""
_CRASHES_AN_INPUT = 5
"""A result also warns below this many crashes for each input and one more, since those may show
only a piece of the edge."""


def _classifier(learner: Learner, outputs: Floats) -> tuple[ClassifierLearner, Floats]:
    crashed = (learner.goal.sign * outputs == np.inf).astype(float)
    return ClassifierLearner(space=learner.space, goal=_CRASHED, rarity=learner.rarity), crashed


def learn_crashes(learner: Learner, last: State, request: Iteration) -> State:
    """An iteration of the classifier, after the `last` one. It returns what `Learner.take` does."""
    classifier, crashed = _classifier(learner, request.outputs)
    fit = classifier.take(replace(request, outputs=crashed, last=last))
    before, after = last.get("estimate", 0.0), fit["estimate"]
    moved = abs(math.log(after / before)) if before and after else 1.0
    fit["drift"] = max(0.0, moved - _NOISE_ALLOWED * fit["noise"])
    return fit | {"cov": max(fit["cov"], fit["drift"])}


def estimate_crashes(learner: Learner, last: State, failures: Floats, request: Iteration) -> State:
    """Estimate the probability of a crash from the final classifier.

    Returns the `estimate` of the probability of a crash with its `low` and `high` ends, a sample of
    `states` that crash, and the `overlap`: the share of kriging's ``(n, d)`` `failures` that do.
    It also says whether it had too `few` crashes to go by.
    """
    classifier, crashed = _classifier(learner, request.outputs)
    fitted = learn_crashes(learner, last, replace(request, count=1))
    machine = classifier.surrogate(request.points, crashed, fitted)
    sample = classifier.candidates(machine, fitted, _DRAWS, request.rng).sample
    high, estimate, low = (sample.probability(decision) for decision in (-1, 0, 1))
    states = sample.normal[resample(sample.weight * (sample.mean > 0), _STATES, request.rng)]
    overlap = float(np.mean(machine.predict(failures)[0] > 0)) if len(failures) else 0.0
    ends = {"low": low, "high": high, "noise": math.hypot(sample.sampling_cov(0), fitted["drift"])}
    few = bool(crashed.sum() < _CRASHES_AN_INPUT * (learner.space.dimension + 1))
    return {"estimate": estimate, **ends, "states": states, "overlap": overlap, "few": few}


def with_crashes(answer: Answer, crashes: State, confidence: float) -> Answer:
    """Kriging's answer for a probability, which may have no estimate, with the crashes added."""
    kept, own = 1 - crashes["overlap"], answer.estimate or 0.0
    if not (estimate := min(1.0, kept * own + crashes["estimate"])):
        return answer
    margins = [crashes[end] - crashes["estimate"] for end in ("low", "high")]
    errors = np.hypot(margins, math.hypot(crashes["noise"], _LEAST_ERROR) * crashes["estimate"])
    reach = kept * np.abs(np.subtract(answer.interval or (0, 0), own))
    below, above = np.hypot(reach, critical_value(confidence) * errors).tolist()
    cov = math.hypot(kept * own * (answer.cov or 0), errors.mean()) / estimate
    warnings = list(answer.diagnostics) if kept * own > crashes["estimate"] / 10 else []
    if crashes["few"] or errors.mean() > _ROUGH * estimate:
        warnings.append(
            Diagnostic(
                Code.UNLEARNT_CRASHES,
                "The region of crashes is only roughly known. Raise method.calls.",
            )
        )
    details = {**answer.details, "crash_probability": crashes["estimate"]}
    low = max(estimate - below, crashes["low"] ** 2 / max(estimate, crashes["high"]))
    return Answer(estimate, (low, min(1.0, estimate + above)), cov, warnings, details)
