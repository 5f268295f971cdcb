"""Design values and partial factors, as codes of practice use them.

The design point of a mode is its likeliest failure. Beyond a plane at the distance β, failures have
their mean at φ(β) / Φ(-β) in the same direction. The design point is taken from the mean of a
mode's failures by that relation, so it needs no gradient.
"""

import numpy as np
from scipy import special, stats

from hpc_rare.core import Floats, JobError, reliability_index
from hpc_rare.formulas.scope import Scope
from hpc_rare.inputs.marginals import Marginal
from hpc_rare.inputs.space import Column, Conditional, Space
from hpc_rare.job.job import Job
from hpc_rare.methods.form.answer import FormFindings
from hpc_rare.reading.causes import own_findings
from hpc_rare.reading.run import Run

_CONCENTRATED = 0.7
"""A mode whose mean is nearer than this share of a plane's is spread about the origin."""
_MOST_NOISE = 0.25
"""A mode has no design point if its mean is less certain than this, in standard deviations."""
_DRAWS = 100_000
"""The characteristic value of a conditional input is taken from this many draws."""
_MOST_VALUES = 10_000_000
"""They are fewer if they would have more values than this."""
_COLUMNS = "input", "alpha", "design_value", "characteristic", "partial_factor", "mode", "beta"


def design_values(run: Run) -> dict[str, np.ndarray]:
    """A row for each input, in each mode that has a design point. The modes count from 1."""
    job, rows = run.job, list[tuple[object, ...]]()
    space, scope, fractiles = job.space, job.scope, job.labels.characteristics
    if scope.evidence is not None or job.goal.given is not None or scope.sweep:
        raise JobError("design values are for one probability, with no evidence and no sweep")
    for mode, (point, beta) in _design_points(run).items():
        for column in scope.given_inputs:
            scores, law = _at_point(space, scope, column, point[None])
            values, typical = law(scores)[0], _characteristic(run.job, column)
            for label, score, *own in zip(column.labels, scores[0], values, typical, strict=True):
                factor = _partial_factor(fractiles.get(column.name, 0.5) - 0.5 or score, *own)
                rows.append((label, 0 - score / beta, *own, factor, mode, beta))
    if not rows:
        raise JobError("there is no design point: the failures are too few, or lie all around")
    return dict(zip(_COLUMNS, map(np.array, zip(*rows, strict=True)), strict=True))


def _design_points(run: Run) -> dict[int, tuple[Floats, float]]:
    """That of each mode in standard normal space, with its reliability index."""
    job, result = run.job, run.result()
    if isinstance(form := own_findings(run.findings), FormFindings) and form.design_points:
        found = (form.design_points[row] for row in form.counted())
        return {n: (np.array(f["point"]), f["index"]) for n, f in enumerate(found, 1) if f["index"]}
    if not result.estimate and not job.goal.probability:
        raise JobError(
            "design values need an estimate, and this run has none, or has seen no failure"
        )
    probability = job.goal.probability or (job.goal.quantity == "probability" and result.estimate)
    if not probability or probability >= 0.5:
        raise JobError("design values need a run with a probability below one half, or a quantile")
    points = {}
    for number, mode in enumerate(run.modes(), 1):
        if mode.noise > _MOST_NOISE:
            continue
        beta = reliability_index(probability * mode.share)
        point = mode.centre * beta * stats.norm.sf(beta) / stats.norm.pdf(beta)
        if job.scope.is_stochastic:  # The model's own noise has the rest of the distance.
            points[number] = point, beta
        elif (distance := float(np.linalg.norm(point))) > _CONCENTRATED * beta:
            points[number] = point, distance
    return points


def _characteristic(job: Job, column: Column) -> Floats:
    """The quantile of an input's law as a whole, even if that law depends on other inputs."""
    space, field = job.space, job.scope.fields.get(column.name)
    if (fractile := job.labels.characteristics.get(column.name)) is None:
        return np.full(len(column.labels), np.nan)
    law = field.marginal if field else space.marginals[space.columns.index(column)]
    if not isinstance(law, Conditional):
        return law(np.full(len(column.labels), special.ndtri(fractile)))
    shape = min(_DRAWS, _MOST_VALUES // job.scope.columns[-1].span.stop), space.dimension
    points = space.to_physical(np.random.default_rng(0).standard_normal(shape))
    return np.quantile(job.scope.widen(job.scope.at(points))[:, column.span], fractile, axis=0)


def _at_point(space: Space, scope: Scope, column: Column, point: Floats) -> tuple[Floats, Marginal]:
    """An input's scores at a ``(1, d)`` point of standard normal space, and its law there."""
    scores, physical = space.scores(point), space.to_physical(point)
    if (field := scope.fields.get(column.name)) is None:
        return scores[:, column.span], space.law_at(space.columns.index(column), physical)
    terms = next(each for each in space.columns if each.name == field.terms)
    law = field.marginal
    law = law.given(scope.at(physical)) if isinstance(law, Conditional) else law
    return field.expansion.scores(scores[:, terms.span]), law


def _partial_factor(side: float, value: float, characteristic: float) -> float:
    """An action is multiplied by it, and a resistance is divided by it.

    `side` is positive if high values are the unfavourable ones. They make an action if they are
    further from 0.
    """
    if not value * characteristic > 0:
        return np.nan
    return value / characteristic if side * value > 0 else characteristic / value
