"""How a run's probability depends on the parameters of its inputs' laws.

This is the score function method: the derivative of log p by a parameter is the mean, over a sample
of the event, of the derivative of the inputs' log density. A parameter that moves an end of the
support adds a term for the probability that crosses that end.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from hpc_rare.core import Floats, Ints, JobError
from hpc_rare.estimators.sensitivity import density_at_zero, with_interval
from hpc_rare.inputs.marginals import score_of_tails
from hpc_rare.inputs.space import Space
from hpc_rare.job.conditional import FormulaLaw
from hpc_rare.job.job import Job
from hpc_rare.job.law import in_scipy, read_law
from hpc_rare.methods.base.findings import Findings
from hpc_rare.reading.fields import derivative_terms

_FEWEST_STATES = 50
"""With fewer failure states than this, there are no derivatives."""
_MOST_STATES = 50_000
"""With more failure states than this, they are thinned."""
_STEP = 1e-5
"""The finite difference in a parameter, as a share of its value or of its law's spread."""
_SCORE_STEP = 1e-4
"""The finite difference in a normal score."""
_UNKNOWN_KINSHIP = 2.0
"""Intervals are widened by this factor if the states come from chains of unknown ancestry."""
_GAPS = 1.0, 1e-4
"""The density is taken at these two distances, in steps, from an end of the support. If it still
rises from the first to the second, it is taken to be infinite at that end."""
_LOCATIONS = "mean", "loc", "shift", "lower", "upper", "mode"
"""The parameters that are in the input's own units, and may be near 0."""


class ScipyLaw:
    """An input's law as SciPy has it, with its truncation. The parameters may be arrays."""

    def __init__(self, name: str, law: str, parameters: dict[str, Any]):
        left = dict(parameters)
        family, arguments, _ = in_scipy(name, law, left)
        self.scipy = getattr(stats, family)(**arguments)
        self.is_discrete, self._is_cut = hasattr(self.scipy.dist, "pmf"), bool(left)
        low, high = self.scipy.support()
        self.ends = (
            np.maximum(low, left.get("lower", low)),
            np.minimum(high, left.get("upper", high)),
        )
        self._mass = self._between(self.ends[0] - self.is_discrete, self.ends[1]) if left else 1.0

    def _between(self, low: Any, high: Any) -> Floats:
        below, above = self.scipy.cdf, self.scipy.sf
        return np.where(below(low) < 0.5, below(high) - below(low), above(low) - above(high))

    def log_density(self, values: Floats) -> Floats:
        logs = (self.scipy.logpmf if self.is_discrete else self.scipy.logpdf)(values)
        return logs - np.log(self._mass)

    def tails(self, values: Floats) -> tuple[Floats, Floats]:
        """The probabilities below and above these values."""
        low, high = self.ends
        return self._between(low, values) / self._mass, self._between(values, high) / self._mass

    def scores(self, values: Floats) -> Floats:
        return score_of_tails(*np.log(self.tails(values)))


class Sensitivity:
    """The derivatives that a sample of the event gives. Raises JobError if there is none."""

    def __init__(self, job: Job, findings: Findings, level: float):
        if job.problem.own_kernel is not None:
            raise JobError(f"there are no derivatives with {job.problem.because}")
        if job.scope.evidence is not None:
            raise JobError("there are no derivatives of a probability that is given evidence")
        points = findings.failures(level)[0]
        if len(points) < _FEWEST_STATES:
            raise JobError("this run has no sample of the event to take derivatives from")
        groups: Any = findings.families(level)
        self._widening = 1.0
        if groups is None:
            # A resampled state is related to its own copies.
            groups, self._widening = points, _UNKNOWN_KINSHIP if findings.uses_chains(level) else 1
        rows = slice(None, None, 1 + len(points) // _MOST_STATES)
        self._job, self.points = job, points[rows]
        self._groups: Ints = np.unique(groups[rows], axis=0, return_inverse=True)[1].ravel()
        is_tied = job.space.copula is not None or job.space.ties
        self._scores = job.space.own_scores(self.points) if is_tied else self.points
        self._pulls = _copula_slopes(job.space, self._scores)

    def table(self, lacking: float = 0.0) -> dict[str, np.ndarray]:
        """A row for each parameter that has a derivative.

        The sample may lack the share `lacking` of the event. Each interval then allows for a
        part of that size which does not depend on the parameter.
        """
        rows, confidence = [], self._job.goal.confidence
        for name in self._job.laws:
            for key, terms in self.terms(name):
                slope, low, high = with_interval(terms, self._groups, confidence, self._widening)
                kept = 1 - lacking
                rows.append((name, key, slope, min(low, kept * low), max(high, kept * high)))
        if not rows:
            raise JobError("none of this job's laws has a parameter with a derivative")
        names = "input", "parameter", "derivative", "low", "high"
        return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))

    def _through_pearson(self, name: str, key: str, step: float) -> Floats | float:
        """The copula that gives a linear correlation changes with the shapes of its laws."""
        job, index = self._job, list(self._job.laws).index(name)
        paired = {label for *pair, _ in job.dependence.pearson for label in pair}
        column = job.space.columns[index]
        if paired.isdisjoint([column.name, *column.labels]):
            return 0.0
        logs, marginals = [], list(job.space.marginals)
        for value in job.laws[name][key] + np.array([-step, step]):
            marginals[index] = read_law(name, job.laws[name] | {key: value})[1]
            copula = job.dependence.tied(
                replace(job.space, marginals=tuple(marginals)), job.scope.fields
            ).copula
            assert copula is not None
            normal = np.linalg.solve(copula.factor, self._scores[:, copula.coordinates].T)
            logs.append(-np.sum(normal**2, axis=0) / 2 - np.log(np.diag(copula.factor)).sum())
        return (logs[1] - logs[0]) / (2 * step)

    def terms(self, name: str) -> Iterator[tuple[str, Floats]]:
        """Each parameter of an input, with ``(n,)`` terms whose mean is the derivative."""
        job, index = self._job, list(self._job.laws).index(name)
        kind = job.laws[name]["distribution"]
        if kind in ("discrete", "histogram", "table", "python-object"):
            return
        span, marginal = job.space.columns[index].span, job.space.marginals[index]
        if name in job.scope.fields:
            if not self._pulls[:, span].any():
                yield from derivative_terms(job, name, self.points[:, span])
            return
        numbers = parameters = parameters_of(job, name)
        if isinstance(marginal, FormulaLaw):
            parameters = marginal.values(self.points)
            numbers = {key: value for key, value in parameters.items() if not np.ndim(value)}
        for key in (key for key in numbers if math.isfinite(numbers[key])):
            with contextlib.suppress(ValueError), np.errstate(all="ignore"):
                laws = varied_laws(job, name, parameters, key)
                terms = _terms(*laws, self.points[:, span], self._pulls[:, span])
                terms = terms + self._through_pearson(name, key, laws[1])
                if np.isfinite(terms).all():
                    yield key, terms


def parameters_of(job: Job, name: str) -> dict[str, Any]:
    return {k: v for k, v in job.laws[name].items() if k not in ("distribution", "size")}


def varied_laws(
    job: Job, name: str, parameters: dict[str, Any], key: str
) -> tuple[list[ScipyLaw], float]:
    """The law, and the laws a step below and above it in one parameter, and that step."""
    kind = job.laws[name]["distribution"]
    law, value = ScipyLaw(name, kind, parameters), parameters[key]
    spread = float(np.median(law.scipy.ppf(0.75) - law.scipy.ppf(0.25)))
    step = _STEP * (spread if key in _LOCATIONS and spread else abs(value) or 1)
    varied = [ScipyLaw(name, kind, parameters | {key: value + s}) for s in (-step, step)]
    return [law, *varied], step


def _terms(laws: list[ScipyLaw], step: float, values: Floats, pulls: Floats) -> Floats:
    """The ``(n,)`` terms for one parameter. Raises ValueError if it has no derivative.

    `laws` and `step` are from `varied_laws`. `values` are the input's, ``(n, k)``, and `pulls` are
    the slopes of the copulas' log density by its normal scores.
    """
    law, before, after = laws
    terms = (after.log_density(values) - before.log_density(values)) / (2 * step)
    speeds = [np.nan_to_num((after.ends[s] - before.ends[s]) / (2 * step)) for s in (0, 1)]
    if any(map(np.any, speeds)):
        if law.is_discrete or pulls.any():
            raise ValueError("a lattice, or a copula's density at an end, has no derivative")
        terms = np.where(np.isfinite(terms), terms, 0)  # The step has passed those few values.
    elif pulls.any():
        if law.is_discrete:
            raise ValueError("a copula does not act on a discrete input through its score")
        terms = terms + pulls * (after.scores(values) - before.scores(values)) / (2 * step)
    for side, speed in enumerate(speeds):
        if np.any(speed):
            near, nearer = (
                np.exp(law.log_density(law.ends[side] + (1 - 2 * side) * gap * step))
                for gap in _GAPS
            )
            if np.any(nearer > (1 + _STEP**0.5) * near):
                raise ValueError("the density is infinite at this end")
            flux = (2 * side - 1) * speed * nearer
            edge = np.column_stack(list(map(density_at_zero, law.tails(values)[side].T)))
            terms = terms + flux * edge
    return terms.sum(axis=1)


def _copula_slopes(space: Space, scores: Floats) -> Floats:
    """The gradient of the log of the copulas' density, at ``(n, d)`` scores."""
    slopes = np.zeros_like(scores)
    if (copula := space.copula) is not None:
        tied = scores[:, copula.coordinates]
        slopes[:, copula.coordinates] = (
            tied - np.linalg.solve(copula.factor @ copula.factor.T, tied.T).T
        )
    for tie in space.ties:
        tied, steps = tie.signs * scores[:, tie.coordinates], _SCORE_STEP * np.eye(len(tie.signs))
        for coordinate, sign, step in zip(tie.coordinates, tie.signs, steps, strict=True):
            ahead, behind = (_log_copula(tie.transform, tied + s) for s in (step, -step))
            slopes[:, coordinate] = sign * (ahead - behind) / (2 * _SCORE_STEP)
    return slopes


def _log_copula(transform: Any, scores: Floats) -> Floats:
    """Up to a constant. The Rosenblatt transform is triangular, so its diagonal is its Jacobian."""
    logs = (scores**2 - transform.normal(scores) ** 2).sum(axis=1) / 2
    for index, step in enumerate(_SCORE_STEP * np.eye(scores.shape[1])):
        rise = transform.normal(scores + step) - transform.normal(scores - step)
        logs += np.log(np.maximum(rise[:, index], 1e-300))
    return logs
