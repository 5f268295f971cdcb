"""A conditional probability, as the ratio of two estimates."""

import math

from hpc_rare.core import Answer


def ratio(joint: Answer, condition: Answer) -> Answer:
    """P[A | B] from estimates of P[A and B] and P[B] whose errors are uncorrelated.

    On the log scale each end of the interval combines the two distances that lead toward it. An
    upper bound on the first gives an upper bound. The diagnostics and details are the first's.
    """
    kept = joint.diagnostics, joint.details
    if not (joint.interval and condition.estimate and condition.interval and condition.interval[0]):
        return Answer(None, None, None, *kept)
    if not joint.estimate:
        return Answer(None, (0.0, min(1.0, joint.interval[1] / condition.interval[0])), None, *kept)
    estimate = joint.estimate / condition.estimate
    (down, up), (lower, higher) = (
        [abs(math.log(end / centre)) if end else math.inf for end in ends]
        for centre, ends in (
            (joint.estimate, joint.interval),
            (condition.estimate, condition.interval),
        )
    )
    low, high = (estimate * math.exp(y) for y in (-math.hypot(down, higher), math.hypot(up, lower)))
    cov = (
        None if joint.cov is None or condition.cov is None else math.hypot(joint.cov, condition.cov)
    )
    return Answer(min(1.0, estimate), (min(1.0, low), min(1.0, high)), cov, *kept)
