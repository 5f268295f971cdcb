"""What can be said of a fitted law before a run."""

import numpy as np

from hpc_rare.core import Code, Diagnostic
from hpc_rare.inputs.marginals import Marginal, log_tail, score_at

_REJECTED = 1.5
"""A fit is poor above this Anderson-Darling statistic. With fitted parameters, a right law exceeds
it in under 1% of samples (D'Agostino and Stephens 1986)."""
_REJECTED_EXPONENTIAL = 2.2
"""The same for the exponential law, which has only one parameter to fit."""


def describe_fit(law: dict, marginal: Marginal, measured: list[float], probability: float) -> str:
    """The fitted parameters, and how far an event of this probability lies beyond the data."""
    from scipy import special

    numbers = ", ".join(
        f"{k} = {v:.5g}" for k, v in law.items() if k not in ("distribution", "size")
    )
    low, high = marginal(special.ndtri(probability) * np.array([1.0, -1.0]))
    return (
        f"{law['distribution']} with {numbers}\n"
        f"from {len(measured):,} measurements, "
        f"which run from {min(measured):.5g} to {max(measured):.5g}\n"
        f"a probability of {probability:g} lies at {low:.5g} or {high:.5g}, which is "
        f"{1 / probability / (len(measured) + 1):,.0f} times rarer than they can show"
    )


def poor_fit(name: str, law: dict, marginal: Marginal, measured: list[float]) -> list[Diagnostic]:
    """A warning, if the measurements reject the law that was fitted to them."""
    scores, count = score_at(marginal, np.sort(measured)), len(measured)
    logs = log_tail(-scores) + log_tail(scores[::-1])
    statistic = -count - (2 * np.arange(count) + 1) @ logs / count
    limit = _REJECTED_EXPONENTIAL if law["distribution"] == "exponential" else _REJECTED
    warning = Diagnostic(
        Code.POOR_FIT,
        f"inputs.{name}: a {law['distribution']} law fits its measurements poorly "
        f"(Anderson-Darling {statistic:.1f}, against at most {limit}). Look for stray values, or "
        "try another law.",
    )
    return [warning] if statistic > limit else []
