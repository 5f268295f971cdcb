"""The failure modes of a run: the share, the name and the typical inputs of each."""

from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats, Ints, JobError, State
from hpc_rare.inputs.scores import rough_scores
from hpc_rare.inputs.space import Space, labels
from hpc_rare.job.job import Job
from hpc_rare.methods.base.findings import Findings
from hpc_rare.modes.grouping import grouped
from hpc_rare.reading.causes import Causes, causes_of
from hpc_rare.reading.fields import positions

_FEWEST_STATES = 12
"""Fewer different failures than these show no modes."""
_MOST_STATES = 4000
"""A larger sample is thinned to about this."""
_MOST_VALUES = 2_000_000
"""So is one with more values than this, which bounds the time."""
_LEAST_SHARE = 0.005
"""A smaller mode would be shown as 0%, and is not listed."""
_SHOWN_IN_ORDER = 8
"""A longer point has its most unusual inputs first."""
_MOST_DRIVERS = 4
"""A mode is described by at most this many inputs."""
_LEAST_MOVE = 0.4
"""Each of them moves by at least this many standard deviations."""
_CLEAR = 2.5
"""All but the first also move by this many standard errors."""
_LEAST_BESIDE_FIRST = 0.2
"""Each also moves by this share of the first one's move."""


@dataclass(frozen=True)
class Mode:
    """A group of points.

    Attributes
    ----------
    share : float
        Its part of all the points, by weight.
    name : str
        What fails in it, if that is known.
    centre, scores : (d,)
        Its mean in standard normal space, and the mean of each input's own score.
    point : (d,)
        The median of each input, in physical units.
    noise : float
        The standard error of the mean of an input that plays no part in it.
    """

    share: float
    name: str
    centre: Floats
    scores: Floats
    point: Floats
    noise: float

    def drivers(self, job: Job) -> list[State]:
        """The inputs that move most.

        A field is given where it is most unusual, and many copies that move alike by their mean.
        """
        space, scope = job.space, job.scope
        moves, found = self.scores.copy(), list[tuple[float, State]]()
        points = np.vstack([self.point, space.to_physical(np.zeros((1, space.dimension)))])
        columns = {column.name: column for column in space.columns}
        values = scope.values(scope.widen(scope.at(points)), {}) if scope.fields else {}
        for name, field in scope.fields.items():
            terms = moves[columns[field.terms].span]
            place = int(np.abs(field.expansion.basis @ terms).argmax())
            pair = field(values, 2)[:, place].tolist()
            where = {"position": positions(job, name)[place].round(12).tolist()}
            found.append((float(np.linalg.norm(terms)), _driver(f"{name}[{place}]", *pair) | where))
            terms[:] = 0
        for name in scope.hidden:
            moves[columns[name].span] = 0
        for column in space.columns:
            own = moves[column.span]
            if len(own) > _MOST_DRIVERS and abs(own.mean()) > max(own.std(), _LEAST_MOVE / 2):
                means = points[:, column.span].mean(axis=1).tolist()
                found.append((float(np.linalg.norm(own)), _driver(f"{column.name}[all]", *means)))
                own[:] = 0
        names = labels(space.columns)
        for index in np.argsort(-np.abs(moves), kind="stable")[:_MOST_DRIVERS]:
            found.append((abs(moves[index]), _driver(names[index], *points[:, index].tolist())))
        found.sort(key=lambda each: -each[0])
        chance = min(_CLEAR * self.noise, found[0][0])
        least = max(_LEAST_MOVE, _LEAST_BESIDE_FIRST * found[0][0], chance)
        moved = (each for move, each in found if move >= least and each["value"] != each["usual"])
        return list(moved)[:_MOST_DRIVERS]

    def details(self, job: Job) -> State:
        """The mode as a result has it."""
        point = list(zip(labels(job.space.columns), self.point.tolist(), strict=True))
        if len(point) > _SHOWN_IN_ORDER:
            point = [point[index] for index in np.argsort(-np.abs(self.scores), kind="stable")]
        own = {"share": self.share, "name": self.name, "drivers": self.drivers(job)}
        return own | {
            "point": {name: value for name, value in point if name not in job.scope.hidden}
        }


def _driver(label: str, value: float, usual: float) -> State:
    return {"input": label, "value": value, "usual": usual}


def failure_modes(job: Job, findings: Findings, level: float) -> list[Mode]:
    """The modes of the event above a level, the largest first. Raises JobError without a sample."""
    if job.problem.own_kernel is not None:
        raise JobError(f"failure modes are not listed with {job.problem.because}")
    if doubt := findings.failures_doubt():
        raise JobError(doubt)
    points, outputs = findings.failures(level)
    step = 1 + max(len(points) // _MOST_STATES, points.size // _MOST_VALUES)
    points, rows, counts = np.unique(points[::step], axis=0, return_index=True, return_counts=True)
    # Discrete inputs may have only a few failing states, which a sample then has many times.
    if counts.sum() < _FEWEST_STATES:
        raise JobError("this run has too few failures to tell their modes")
    crashed = ~np.isfinite(outputs[::step][rows]) & (job.model.on_failure == "event")
    return modes_of(job.space, points, counts, causes_of(job, findings, points, counts, crashed))


def modes_of(space: Space, points: Floats, weights: Ints, causes: Causes) -> list[Mode]:
    """Sort ``(n, d)`` different points by their causes, and then by where they lie."""
    scores, modes = rough_scores(space, points), []
    normal = space.normal(scores)
    for (own,) in (np.nonzero(causes.groups == kind) for kind in np.unique(causes.groups)):
        groups = grouped(normal[own])
        for rows in (own[groups == group] for group in np.unique(groups)):
            shares = weights[rows] / weights[rows].sum()
            whole = np.repeat(points[rows], weights[rows], axis=0)
            median = np.quantile(whole, 0.5, axis=0, method="inverted_cdf")
            share, name = float(len(whole) / weights.sum()), causes.name(rows, shares)
            means = shares @ normal[rows], shares @ scores[rows]
            modes.append(Mode(share, name, *means, median, float(np.linalg.norm(shares))))
    return sorted((m for m in modes if m.share >= _LEAST_SHARE), key=lambda mode: -mode.share)
