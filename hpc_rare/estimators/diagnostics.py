"""Signs that the walks did not behave as the theory assumes, as figures and as warnings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from hpc_rare.estimators.pooling import DISAGREEING, Pooled
from hpc_rare.walks.batch import Batch


def diagnose(
    batches: Sequence[Batch], level: float, pooled: Pooled, ancestors: int, counts: np.ndarray
) -> tuple[dict[str, Any], list[str]]:
    """Diagnostics for the estimate at a level. `counts` is ``(batches that passed, walks)``."""
    rules = batches[0].rules
    size, events = rules.size, sum(batch.tally.events for batch in batches)
    proposed = sum(batch.tally.proposed for batch in batches)
    acceptance = sum(batch.tally.accepted for batch in batches) / proposed if proposed else None
    dispersion = float(counts.var(axis=1, ddof=1).mean() / counts.mean()) if counts.any() else None
    details = {
        "walks": size * len(batches),
        "batches": len(batches),
        "acceptance": acceptance,
        "ancestors": ancestors,
        "dispersion": dispersion,
        "variance_inflation": pooled.within / pooled.ideal if pooled.ideal else None,
        "batch_agreement": pooled.disagreement if len(batches) > 1 else None,
    }

    warnings = []
    if size < 100 and proposed and not rules.kernel.exact:
        warnings.append(
            f"A batch of {size} walks is too small for its estimate or its interval to be "
            "trusted. Use at least 100 walks a batch, and 1,000 if you can."
        )
    elif pooled.within > 1 or pooled.bias > pooled.error:
        warnings.append(
            f"Batches of {size} walks are small for this problem, so the estimate may be biased; "
            "the interval has been widened. Start a new run with a larger method.batch_size, "
            "or more method.steps."
        )
    if acceptance is not None and acceptance * proposed < 0.25 * events:
        warnings.append(
            f"Only {acceptance:.1%} of the moves were accepted, so new states mostly repeat old "
            "ones. Raise method.steps, and check that the model is free of noise."
        )
    if ancestors < 10 <= size and pooled.within > 2 * pooled.ideal:
        warnings.append(
            f"All the final states descend from {ancestors} of the first ones, so the walks may "
            "have lost part of the failure domain. Raise method.walks or method.steps."
        )
    poisson = rules.ties == "poisson" and dispersion is not None
    if poisson and dispersion and _overdispersed(dispersion, counts.size - len(counts)):
        warnings.append(
            f"The walks' counts vary {dispersion:.1f} times as much as a Poisson law allows, so "
            "the chains mix poorly. Raise method.steps."
        )
    if pooled.disagreement < DISAGREEING:
        warnings.append(
            "The batches disagree more than their own errors explain, as when some of them miss "
            "a failure mode; the interval has been widened. Start a new run with a larger "
            "method.batch_size, or more method.steps."
        )
    if lost := sum(batch.front <= level for batch in batches):
        warnings.append(
            f"{lost} of {len(batches)} batches never reached the event and count as 0. The output "
            "is probably flat on the way there: make the model return a margin that grows toward "
            "the event, or raise method.steps and method.batch_size."
        )
    if pooled.cov > 0.5:
        warnings.append(
            "With a coefficient of variation above 50%, the interval is itself rough. "
            "Raise method.walks."
        )
    return details, warnings


def _overdispersed(dispersion: float, freedom: int) -> bool:
    return dispersion > 1.25 and special.chdtrc(freedom, dispersion * freedom) < 1e-4
