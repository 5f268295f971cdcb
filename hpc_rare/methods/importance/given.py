"""Importance sampling from laws that the user gives (Walter 2016, section 1.2).

Each input that `method.proposal` names is drawn from that law in place of its own. Let z be the
standard normal behind such a draw, and u(z) the normal score of the same value under the input's
own law. The input then multiplies the weight by ``φ(u) u'(z) / φ(z)``, which needs no density. A
discrete input multiplies it by the ratio of the two probabilities of its value.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_rare.core import Code, Diagnostic, Floats, JobError, State
from hpc_rare.core.spelling import suggestion
from hpc_rare.inputs.marginals import (
    EXTREME_SCORE,
    Marginal,
    discrete_law,
    log_tail,
    score_at,
    support,
)
from hpc_rare.inputs.space import Column
from hpc_rare.job.inputs import read_inputs
from hpc_rare.job.problem import Problem

_HALF_STEP = 1e-4
"""Half the width of the difference that gives u'."""
_OUTSIDE = EXTREME_SCORE - 1
"""A value with a larger score than this is outside the input's own support."""

_NARROWER = Diagnostic(
    Code.PROPOSAL,
    "method.proposal.{name} never draws part of that input's range, so any failures there are "
    "left out. Give it a law that reaches as far as the input's own.",
)


def _log_masses(law: Marginal, values: Floats) -> tuple[Floats, Floats]:
    """The log probability of each value under a discrete law, and a score that gives it."""
    low, high = (score_at(law, values, inclusive=end) for end in (False, True))
    near, far = np.where(low + high > 0, (low, high), (-high, -low))
    with np.errstate(divide="ignore"):
        masses = log_tail(near) + np.log(-np.expm1(log_tail(far) - log_tail(near)))
    return masses, np.where(low < high, (low + high) / 2, 0)


@dataclass(frozen=True)
class GivenProposal:
    """For each input that is drawn otherwise: its column, its own law, and that of its draws.

    `tables` has the laws as plain data, from which they can be read again.
    """

    dimension: int
    laws: list[tuple[Column, Marginal, Marginal]]
    tables: State

    @classmethod
    def read(cls, given: dict[str, Any], problem: Problem) -> "GivenProposal":
        space, laws, tables = problem.space, [], {}
        places = {column.name: index for index, column in enumerate(space.columns)}
        for name, table in given.items():
            if name not in places or name in problem.scope.fields:
                raise JobError(f"method.proposal.{name}: is no input{suggestion(name, places)}")
            try:
                inputs = read_inputs({name: table}, problem.scope.constants, problem.folder)
            except JobError as error:
                raise JobError(str(error).replace("inputs.", "method.proposal.", 1)) from None
            column, own = space.columns[places[name]], space.marginals[places[name]]
            (drawn,), copies = inputs.space.marginals, range(space.dimension)[column.span]
            tied = places[name] in space.conditional or None in map(space.independent_law, copies)
            if tied or bool(discrete_law(own)) != bool(discrete_law(drawn)):
                raise JobError(
                    f"method.proposal.{name}: only an input that is independent of the others can "
                    "have one, and the two laws must be both continuous or both discrete"
                )
            laws.append((column, own, drawn))
            tables[name] = inputs.tables[name]
        return cls(space.dimension, laws, tables)

    def cautions(self) -> list[Diagnostic]:
        """A warning for each input whose draws cover less than its own range."""
        warnings = []
        for column, own, drawn in self.laws:
            (own_low, own_high), (low, high) = support(own), support(drawn)
            skips = False
            if law := discrete_law(own):
                masses = [_log_masses(each, law.values)[0] for each in (own, drawn)]
                skips = bool(np.any(np.isfinite(masses[0]) & np.isinf(masses[1])))
            if skips or low > own_low or high < own_high:
                warnings.append(_NARROWER.format(name=column.name))
        return warnings

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Points of the inputs' standard normal space, ``(count, d)``, and their log weights.

        A value that the input cannot take has no weight, and is replaced by its median.
        """
        normal, logs = rng.standard_normal((count, self.dimension)), np.zeros(count)
        for column, own, drawn in self.laws:
            z = normal[:, column.span]
            if discrete_law(own):
                values, places = np.unique(drawn(z), return_inverse=True)
                (masses, scores), proposed = _log_masses(own, values), _log_masses(drawn, values)[0]
                logs += np.sum((masses - proposed)[places], axis=1)
                normal[:, column.span] = scores[places]
                continue
            low, u, high = (score_at(own, drawn(z + h)) for h in (-_HALF_STEP, 0, _HALF_STEP))
            inside = np.maximum(np.abs(low), np.abs(high)) < _OUTSIDE
            with np.errstate(divide="ignore"):
                slopes = np.log(np.where(inside, high - low, 0) / (2 * _HALF_STEP))
            logs += np.sum(slopes + (z**2 - u**2) / 2, axis=1)
            normal[:, column.span] = np.where(inside, u, 0)
        return normal, logs
