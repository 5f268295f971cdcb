"""Whether a probability meets its target."""

from collections.abc import Sequence

from hpc_rare.core.diagnostic import Code, Diagnostic

MET, MISSED, TOO_CLOSE, NOT_KNOWN = "met", "missed", "too close to tell", "not known"


_FAR_BELOW = 1e-3
"""An interval that ends below this share of its target meets it, even if it is a rough one."""
_ALSO_DOUBTFUL = {
    *(Code.UNFINISHED, Code.UNCODED, Code.EXTRAPOLATED, Code.POOR_MIXING, Code.APPROXIMATION),
    *(Code.PROPOSAL, Code.FLAT_OUTPUT, Code.NOISY_MODEL, Code.MISREAD_OUTPUT, Code.RARE_VALUE),
}
"""These cast doubt on an interval, besides those that keep a run from stopping."""


def verdict(interval: Sequence[float] | None, target: float, doubts: Sequence[Diagnostic]) -> str:
    """A target is met if the whole interval lies below it, and nothing casts doubt on that."""
    if interval is None:
        return NOT_KNOWN
    if interval[0] > target:
        return MISSED
    if interval[1] > target:
        return TOO_CLOSE
    is_far = interval[1] < _FAR_BELOW * target
    serious = {d.code for d in doubts if d.prevents_stopping or d.code in _ALSO_DOUBTFUL}
    return NOT_KNOWN if serious - ({Code.ROUGH} if is_far else set()) else MET


def worst(verdicts: Sequence[str]) -> str:
    """The verdict on several targets together."""
    return min(verdicts, key=(MISSED, NOT_KNOWN, TOO_CLOSE, MET).index)
