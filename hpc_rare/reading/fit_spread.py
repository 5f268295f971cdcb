"""The uncertainty of a probability that comes from fitting laws to a finite set of measurements.

The fitted parameters are taken as normal, with the inverse of their Fisher information as the
covariance. The reliability index is usually almost linear in them, which gives the interval. That
fails if the fitted input leads to a minor failure mode that can grow. So the failure states are
also reweighted to the parameters at the upper end, and the higher of the two upper ends is used.
"""

import contextlib
import math

import numpy as np
from scipy import special, stats

from hpc_rare.core import Floats, State, reliability_index
from hpc_rare.estimators.intervals import critical_value
from hpc_rare.job.job import Job
from hpc_rare.methods.base.findings import Findings
from hpc_rare.reading.sensitivity import ScipyLaw, Sensitivity, parameters_of, varied_laws

_QUADRATURE_POINTS = 4000


def fit_details(job: Job, findings: Findings, estimate: float) -> State:
    """Where the event lies beside the measurements, and the range of p that they leave open."""
    found, fits = Sensitivity(job, findings, job.goal.level), job.fits()
    columns = dict(zip(job.laws, job.space.columns, strict=True))
    values = {n: found.points[:, columns[n].span] for n in fits if n not in job.scope.fields}
    rows = {name: _beside(fits[name][2], values[name]) for name in values}
    if len(rows) < len(fits) or not 0 < estimate < 1:
        return {"fits": rows or None}

    variance, directions = 0.0, {}
    for name in fits:
        slopes = {key: terms.mean() for key, terms in found.terms(name)}
        information = len(fits[name][2]) * _information(job, name, list(slopes))
        direction = np.linalg.solve(information, list(slopes.values()))
        variance += direction @ list(slopes.values())
        directions[name] = dict(zip(slopes, direction, strict=True))
    reach = critical_value(job.goal.confidence, min(len(fit[2]) for fit in fits.values()) - 1)
    index = reliability_index(estimate)
    half = reach * math.sqrt(variance) * estimate / stats.norm.pdf(index)
    low, high = special.ndtr([-index - half, half - index]).tolist()
    with contextlib.suppress(ValueError, ZeroDivisionError), np.errstate(all="ignore"):
        step = reach / math.sqrt(variance)
        logs = sum(_log_ratios(job, name, directions[name], step, values[name]) for name in fits)
        high = max(high, min(1.0, estimate * float(np.nan_to_num(np.exp(logs).mean()))))
    return {"fits": rows, "fit_interval": (low, high)}


def _beside(measured: list[float], failing: Floats) -> State:
    """How an input's values in the event compare with the range of its measurements."""
    low, high = min(measured), max(measured)
    return {
        "measurements": len(measured),
        "lowest": low,
        "highest": high,
        "failure_median": float(np.median(failing)),
        "share_beyond": float(np.mean((failing < low) | (failing > high))),
    }


def _log_ratios(job: Job, name: str, direction: State, step: float, values: Floats) -> Floats:
    """How much likelier each failure state is, once the parameters have taken this step."""
    kind, fitted = job.laws[name]["distribution"], parameters_of(job, name)
    moved = {key: value + step * direction.get(key, 0) for key, value in fitted.items()}
    before, after = (ScipyLaw(name, kind, each).log_density(values) for each in (fitted, moved))
    return (after - before).sum(axis=1)


def _information(job: Job, name: str, keys: list[str]) -> Floats:
    """Fisher's information of one measurement."""
    shares, scores = (np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS, []
    for key in keys:
        (law, before, after), step = varied_laws(job, name, parameters_of(job, name), key)
        values = law.scipy.ppf(shares)
        scores.append((after.log_density(values) - before.log_density(values)) / (2 * step))
    return np.atleast_2d(np.cov(scores))
