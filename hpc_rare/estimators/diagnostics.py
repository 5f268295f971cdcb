"""Signs that the walks did not behave as the theory assumes, as figures and as warnings.

With a perfect sampler, each walk's count of events is Poisson, so that its variance equals its
mean (Walter 2016, chapter 3), and independent batches agree within their errors. The checks here
look for departures from that. None of them can see a failure mode that no walk entered.
"""

from collections.abc import Sequence

from scipy import special

from hpc_rare.core import Code, Diagnostic, Ints, State
from hpc_rare.estimators.pooling import DISAGREEING, Pooled
from hpc_rare.walks.batch import Batch
from hpc_rare.walks.kernels import Branching

_FEWEST_WALKS = 100
"""The approximations behind the interval need a batch of at least this many walks."""
_MOST_VARIANCE = 1
"""They also need the variance of the logarithm of a batch's estimate to be below this."""
_ROUGH_COV = 0.5
"""Above this coefficient of variation, the interval is itself rough."""
_LEAST_MOVES = 0.25
"""With fewer accepted moves for each event than this, most states are copies."""
_FEWEST_ANCESTORS = 10
"""A batch that descends from fewer ancestors than this may bring a warning."""
_INFLATED = 2
"""Few ancestors are normal in a deep run, so they bring a warning only if the variance is also this
many times the ideal."""
_LUCKY_PATHS = 6
"""If paths have this many times the ideal variance, a few lucky ones carry their estimate."""
SETTLED_PATHS = 0.15
"""A run has then met enough of those only if its coefficient of variation is below this."""
_MOST_DISPERSION = 1.25
"""Counts are overdispersed only if their dispersion exceeds this, which is enough to matter."""
_DISPERSION_CHANCE = 1e-4
"""The chance of such a dispersion must also be below this, so that it is not luck."""
_HEAVY_INDEX = 1.15
"""A tail index is estimated roughly, so one below this may well be 1."""


def diagnose(
    batches: Sequence[Batch], level: float, pooled: Pooled, ancestors: int, counts: Ints
) -> tuple[State, list[Diagnostic]]:
    """The details and the warnings that go with the estimate at a level.

    `pooled`, `ancestors` and `counts` are what `probability.pool_at` returns for that level.
    """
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
    if size < _FEWEST_WALKS and proposed and not rules.kernel.exact:
        warnings.append(
            Diagnostic(
                Code.POOR_MIXING,
                f"A batch of {size} walks is too small for its estimate or its interval to be "
                f"trusted. Use at least {_FEWEST_WALKS} walks a batch, and 1,000 if you can.",
            )
        )
    elif pooled.within > _MOST_VARIANCE or pooled.bias > pooled.error:
        warnings.append(
            Diagnostic(
                Code.POOR_MIXING,
                f"Batches of {size} walks are small for this problem, so the estimate may be "
                "biased; the interval has been widened. Start a new run with a larger "
                "method.batch_size, or more method.steps.",
            )
        )
    if acceptance is not None and acceptance * proposed < _LEAST_MOVES * events:
        warnings.append(
            Diagnostic(
                Code.POOR_MIXING,
                f"Only {acceptance:.1%} of the moves were accepted, so new states mostly repeat "
                "old ones. Raise method.steps, and check that the model is free of noise.",
            )
        )
    if ancestors < _FEWEST_ANCESTORS <= size and pooled.within > _INFLATED * pooled.ideal:
        warnings.append(
            Diagnostic(
                Code.POOR_MIXING,
                f"All the final states descend from {ancestors} of the first ones, so the walks "
                "may have lost part of the failure domain. Raise method.walks or method.steps.",
            )
        )
    is_lucky = pooled.within > _LUCKY_PATHS * pooled.ideal and pooled.cov > SETTLED_PATHS
    if isinstance(rules.kernel, Branching) and is_lucky:
        warnings.append(
            Diagnostic(
                Code.POOR_MIXING,
                "Few of the paths that get high can go on to the event, so the estimate is more "
                "often low than high, and its interval may be too narrow. Raise method.walks "
                f"until the coefficient of variation is below {SETTLED_PATHS:.0%}.",
            )
        )
    if rules.ties == "poisson" and dispersion and _overdispersed(dispersion, counts):
        warnings.append(
            Diagnostic(
                Code.POOR_MIXING,
                f"The walks' counts vary {dispersion:.1f} times as much as a Poisson law allows, "
                "so the chains mix poorly. Raise method.steps.",
            )
        )
    if pooled.disagreement < DISAGREEING:
        warnings.append(
            Diagnostic(
                Code.POOR_MIXING,
                "The batches disagree more than their own errors explain, as when some of them "
                "miss a failure mode; the interval has been widened. Start a new run with a "
                "larger method.batch_size, or more method.steps.",
            )
        )
    if lost := sum(batch.front <= level for batch in batches):
        warnings.append(
            Diagnostic(
                Code.FLAT_OUTPUT,
                f"{lost} of {len(batches)} batches never reached the event and count as 0. The "
                "output is probably flat on the way there: make the model return a margin that "
                "grows toward the event, or raise method.steps and method.batch_size.",
            )
        )
    if pooled.cov > _ROUGH_COV:
        warnings.append(
            Diagnostic(
                Code.ROUGH,
                f"With a coefficient of variation above {_ROUGH_COV:.0%}, the interval is itself "
                "rough. Raise method.walks.",
            )
        )
    return details, warnings


def _overdispersed(dispersion: float, counts: Ints) -> bool:
    """Test the counts' variance over their mean against the chi-squared law."""
    freedom = counts.size - len(counts)
    chance = special.chdtrc(freedom, dispersion * freedom)
    return dispersion > _MOST_DISPERSION and chance < _DISPERSION_CHANCE


def tail_warnings(index: float | None) -> list[Diagnostic]:
    """A warning, if a tail ``P[Y > y] ~ y^-index`` has no finite variance or no finite mean."""
    if index is None or index >= 2:
        return []
    if index < _HEAVY_INDEX:
        return [
            Diagnostic(
                Code.HEAVY_TAIL,
                f"The tail index is about {index:.2f}. At 1 or less the mean is infinite, and "
                "near 1 neither the estimate nor its interval can be trusted.",
            )
        ]
    return [
        Diagnostic(
            Code.HEAVY_TAIL,
            f"The tail index is about {index:.2f}, so the output's variance is likely infinite. "
            "Plain sampling would be unreliable; the walks' variance is finite for any index "
            "above 1.",
        )
    ]
