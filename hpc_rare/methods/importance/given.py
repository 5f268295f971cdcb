"""Importance sampling from laws that the user gives (Walter 2016, section 1.2).

Each input that `method.proposal` names is drawn from that law in place of its own. Let z be the
standard normal behind such a draw, and u(z) the normal score of the same value under the input's
own law. The input then multiplies the weight by ``φ(u) u'(z) / φ(z)``, which needs no density.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_rare.core import Code, Diagnostic, Floats, JobError, State
from hpc_rare.core.spelling import suggestion
from hpc_rare.inputs.marginals import EXTREME_SCORE, Marginal, discrete_law, score_at, support
from hpc_rare.inputs.space import Column
from hpc_rare.job.inputs import read_inputs
from hpc_rare.job.problem import Problem

_HALF_STEP, _OUTSIDE = 1e-4, EXTREME_SCORE - 1
"""Half the width of the difference that gives u'. A value with a larger score than the second
figure is outside the input's own support."""

_NARROWER = Diagnostic(
    Code.PROPOSAL,
    "method.proposal.{name} never draws part of that input's range, so any failures there are "
    "left out. Give it a law that reaches as far as the input's own.",
)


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
            if tied or discrete_law(own) or discrete_law(drawn):
                raise JobError(
                    f"method.proposal.{name}: only a continuous input that is independent of the "
                    "others can have one, and it must be continuous too"
                )
            laws.append((column, own, drawn))
            tables[name] = inputs.tables[name]
        return cls(space.dimension, laws, tables)

    def cautions(self) -> list[Diagnostic]:
        """A warning for each input whose draws cover less than its own range."""
        warnings = []
        for column, own, drawn in self.laws:
            (own_low, own_high), (low, high) = support(own), support(drawn)
            if low > own_low or high < own_high:
                warnings.append(_NARROWER.format(name=column.name))
        return warnings

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Points of the inputs' standard normal space, ``(count, d)``, and their log weights.

        A value that the input cannot take has no weight, and is replaced by its median.
        """
        normal, logs = rng.standard_normal((count, self.dimension)), np.zeros(count)
        for column, own, drawn in self.laws:
            z = normal[:, column.span]
            low, u, high = (score_at(own, drawn(z + h)) for h in (-_HALF_STEP, 0, _HALF_STEP))
            inside = np.maximum(np.abs(low), np.abs(high)) < _OUTSIDE
            with np.errstate(divide="ignore"):
                slopes = np.log(np.where(inside, high - low, 0) / (2 * _HALF_STEP))
            logs += np.sum(slopes + (z**2 - u**2) / 2, axis=1)
            normal[:, column.span] = np.where(inside, u, 0)
        return normal, logs
