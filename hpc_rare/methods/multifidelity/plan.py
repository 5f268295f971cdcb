"""Importance sampling with two models: the coarse one explores, and the fine one gives the answer.

The run goes in rounds. In each, the network of `steered` chooses many points for the coarse model,
and a few of those go on to the fine one. The first rounds only learn: where the event lies, and how
the two models differ there. The later ones are weighted samples. The estimate is the sum of the
weights at which the fine model failed, so a biased coarse model cannot bias it.

The run gives the coarse model up if the two put points in unlike orders, or if the fine model fails
where the coarse one gives no sign. `auto` then goes on with the fine model alone.
"""

from dataclasses import replace

import numpy as np

from hpc_rare.core import State
from hpc_rare.core.streams import stream
from hpc_rare.evidence.simulations import Purpose
from hpc_rare.methods.base.plan import Forecast, Method, Stages
from hpc_rare.methods.base.tasks import Computation
from hpc_rare.methods.multifidelity.correction import Pairs
from hpc_rare.methods.multifidelity.keys import MultifidelityTable, fewest_alone
from hpc_rare.methods.multifidelity.picking import coarse_share
from hpc_rare.methods.multifidelity.record import (
    LACKS_A_MODE,
    CoarseEvaluation,
    CoarseRound,
    MultifidelityFindings,
    coarse_names,
    fine_names,
)
from hpc_rare.methods.multifidelity.rounds import FEWEST_PAIRS, Exploration, explore, pick_fine
from hpc_rare.methods.steered import panels
from hpc_rare.methods.steered.known import TOLERATED, Known
from hpc_rare.methods.steered.plan import Steered
from hpc_rare.methods.steered.request import Request

_LEARNING_ROUNDS = 5
"""These first rounds only learn."""
_LONGEST_LEARNING = 0.6
"""More do while the event has not been found, up to this share of the budget."""
_COARSE_IN_LEARNING = 0.04
"""The most of the budget that the coarse model gets in one such round."""
_FINE_IN_LEARNING = 0.04
"""The most of it that the fine model gets."""
_EXPLORING = 700
"""Such a round has no use for more coarse calls than these, and a few for each input."""
_EXPLORING_AN_INPUT = 4
"""The further coarse calls for each input."""
_FEWEST_EXPLORING = 60
"""A network learns nothing from fewer."""
_FINE_PAIRS = (10, 60)
"""The fewest and the most fine calls of a learning round."""
_YOUNG_SHARE = 0.3
"""Only this share of them is made while the network is still young."""
_MOST_GIVEN = 400
"""The coarse model is also run on up to this many points of the job's data, to pair them."""
_SAMPLE_SHARE = 0.13
"""A sample takes about this share of the budget."""
_FEWEST_FINE = 25
"""It has at least these fine calls, so that it has an error of its own."""
_FEWEST_COARSE_A_FINE = 2
"""It has at least this many coarse calls for each, or there would be nothing to pick from."""
_MOST_COARSE = 6000
"""More coarse calls in a round would only slow the learning."""
_FIRST_SHARE = 0.3
"""The coarse model's share of the first sample's cost."""
_SHARES = (0.1, 0.6)
"""The range in which that share is then kept."""
_FEWEST_HITS = 2
"""The event has been found if this many fine calls of a round lie on each side of the threshold."""
_FIRST_HORIZON = 400
"""With a goal's `cov`, the run plans for these calls, and doubles them whenever it gets there."""
_STEPS = 700
"""The steps of one training of the network."""


class Multifidelity(Steered):
    """The loop of `steered`, in which choosing a round's points takes the coarse model."""

    findings: MultifidelityFindings

    def _first_task(self, index: int) -> str:
        return coarse_names(index)[0]

    def _learnt_before(self, begun: State, index: int) -> int:
        return int(begun.get("paired", index))

    def _begin(self) -> Stages[bool]:
        self._cost = self.findings.problem.coarse_cost
        self._start_from_earlier_work()
        yield []
        return True

    def _choose(self, index: int, is_begun: bool) -> Stages[bool]:
        findings, (exploring, coarse) = self.findings, coarse_names(index)
        if not is_begun:
            yield [Computation(exploring, explore, self._exploration(index))]
        if "objection" in findings.state(exploring)["result"]:
            yield from self._overlap.drain()
            return False
        yield [CoarseEvaluation(coarse, self.space, findings.explored(index).normal)]
        yield from self._pick_fine(index)
        return True

    def _start_from_earlier_work(self) -> None:
        """Take in the job's data, and the two models' simulations under an earlier plan."""
        findings, sign = self.findings, self.goal.sign
        earlier, given = findings.earlier(), findings.given()
        coarse = earlier[earlier.coarse]
        self._spent += self._cost * len(coarse)
        self._given = Known.given(given[:_MOST_GIVEN], self.space, sign)
        self._known = Known.given(given[:0], self.space, sign)

        rows = given.rows_in(replace(coarse, coarse=~coarse.coarse))
        fine = Known.given(given[rows >= 0], self.space, sign)
        even = fine.made_for(Purpose.ORDINARY, Purpose.BOUNDARY)
        near = fine.made_for(Purpose.BOUNDARY, Purpose.SAMPLE)
        pairs = Pairs(fine.normal, sign * coarse.response[rows[rows >= 0]], fine.levels, even, near)
        pairs = pairs.only(np.isfinite(pairs.coarse + pairs.fine))
        # With too few pairs to compare the models, the run opens afresh.
        self._opens = pairs.even.sum() < FEWEST_PAIRS
        kept = slice(0 if self._opens else None)
        self._coarse, self._pairs = Known.given(coarse[kept], self.space, sign), pairs.only(kept)

    def _pick_fine(self, index: int) -> Stages[None]:
        """Pick some of a round's coarse points for the fine model."""
        findings, picks = self.findings, fine_names(index)[0]
        explored, latest = findings.explored(index), findings.coarse_round(index)
        count = self._sizes(explored.sample is not None, len(latest.levels))[1]
        self._coarse = Known.joined(self._coarse, latest)
        self._spent += self._cost * len(latest.levels)
        ordinary = self._coarse.levels[self._coarse.made_for(Purpose.ORDINARY)]
        given = explored, latest.levels, ordinary, self._pairs
        count, searching = max(1, min(count, int(self._left))), self.keys.searches(findings.problem)
        options = count, searching, self.goal.probability, stream(self.seed, picks)
        yield [Computation(picks, pick_fine, *given, *options)]

    def _learn(self, index: int) -> None:
        """Take in a round's fine outputs, and pair each with the coarse output at its point."""
        findings = self.findings
        fine, levels = findings.of_round(index), findings.coarse_round(index).levels
        near = fine.made_for(Purpose.BOUNDARY, Purpose.SAMPLE)
        even = ~fine.made_for(Purpose.SAMPLE) & (fine.margins == 0)
        rows, parts = findings.chosen(index).rows, [self._pairs]
        parts.append(Pairs(fine.normal, levels[rows], fine.levels, even, near))
        if self._opens and not index:
            parts.append(self._paired_data())
        pairs = Pairs(*map(np.concatenate, zip(*parts, strict=True)))
        self._pairs = pairs.only(np.isfinite(pairs.coarse + pairs.fine))
        super()._learn(index)

    def _paired_data(self) -> Pairs:
        """The job's data, as far as the first round has run the coarse model at the same points."""
        first, given = self.findings.coarse_round(0), self._given
        count = min(len(given.levels), np.count_nonzero(first.made_for(Purpose.GIVEN)))
        same = np.all(first.normal[:count] == given.normal[:count], axis=1)
        columns = given.normal[:count], first.levels[:count], given.levels[:count]
        return Pairs(*columns, np.zeros_like(same), same).only(same)

    @property
    def _left(self) -> float:
        return self._budget - self._spent

    def _narrowest(self) -> float:
        return _FEWEST_FINE * (1 + _FEWEST_COARSE_A_FINE * self._cost) / 2

    def _first_horizon(self) -> int:
        return _FIRST_HORIZON

    def _room(self, horizon: int) -> int:
        """Only samples overlap. A learning round is small, and needs all the pairs before it."""
        is_sampling = self.findings.rounds and self.findings.is_sampling
        return super()._room(horizon) if is_sampling else 0

    @staticmethod
    def _plain_width(horizon: int) -> int:
        return max(_FEWEST_FINE, round(_SAMPLE_SHARE * (1 - _FIRST_SHARE) * horizon))

    def _width(self, horizon: int) -> int:
        return self._plain_width(horizon)

    def _sizes(self, sampling: bool, coarse: int | None = None) -> tuple[int, int]:
        """The coarse and the fine calls of the next round.

        A sample whose `coarse` calls have been made gives the rest of its cost to the fine model.
        """
        horizon, findings = self._horizon(), self.findings
        if not sampling:
            most = _EXPLORING + _EXPLORING_AN_INPUT * self.space.dimension
            wanted = np.clip(_COARSE_IN_LEARNING * horizon / self._cost, _FEWEST_EXPLORING, most)
            # A young network aims badly, so its first rounds get few fine calls.
            young = 0 < findings.rounds < _LEARNING_ROUNDS - 2
            pairs = np.clip(_FINE_IN_LEARNING * horizon, *_FINE_PAIRS)
            return int(wanted), int(_YOUNG_SHARE * pairs if young else pairs)
        left, share = horizon - self._spent, _FIRST_SHARE
        if findings.rounds and findings.is_sampling:
            variances = findings.chosen(findings.rounds - 1).variances
            share = float(np.clip(coarse_share(variances, self._cost), *_SHARES))
        # What is left is divided evenly among rounds of about the usual cost.
        usual = max(_SAMPLE_SHARE * horizon, _FEWEST_FINE / (1 - share))
        cost = left / max(1, round(left / usual))
        fewest = _FEWEST_COARSE_A_FINE * cost / (1 + _FEWEST_COARSE_A_FINE * self._cost)
        coarse = coarse or int(max(fewest, min(share * cost / self._cost, _MOST_COARSE)))
        return coarse, int(cost - coarse * self._cost)

    def _exploration(self, index: int) -> Exploration:
        findings, rng = self.findings, stream(self.seed, coarse_names(index)[0])
        last = findings.explored(index - 1) if index else CoarseRound.none()
        late = self._spent > _LONGEST_LEARNING * self._horizon()
        sampling = late or findings.is_sampling or (index >= _LEARNING_ROUNDS and self._has_found())
        request = Request(
            features=self._features,
            known=self._coarse,
            last=last,
            after=index,
            count=self._sizes(sampling)[0],
            levels=findings.levels_to_aim_at(),
            probability=self.goal.probability,
            sampling=sampling,
            searching=self.keys.searches(findings.problem),
            opens=self._opens,
            reuses=False,
            steps=_STEPS,
            rng=rng,
        )
        given = self._given.normal[: int(_COARSE_IN_LEARNING * self._budget / self._cost)]
        paired = self._pairs, findings.rounds
        return Exploration(request, *paired, given, last.correction, self._objection())

    def _has_found(self) -> bool:
        """Whether the last round's fine calls straddled the threshold, and no mode is in doubt."""
        last, fine = self.findings.last, self._known
        if not last.reached or (last.unexplained or 0) > TOLERATED:
            return False
        aimed = fine.levels[fine.latest(1) & fine.made_for(Purpose.BOUNDARY)]
        level = last.level
        return bool(min(np.sum(aimed > level), np.sum(aimed <= level)) >= _FEWEST_HITS)

    def _objection(self) -> str:
        """A mode that the coarse model lacks ends its use, if the fine one can go on alone."""
        findings = self.findings
        last = findings.last
        if not self.goal.thresholds and not last.reached:
            return ""
        level = self.goal.level if self.goal.thresholds else last.level
        affordable = self._left >= fewest_alone(findings.problem)
        return LACKS_A_MODE if affordable and self._known.missing_mode(level) > TOLERATED else ""

    def forecast(self, probability: float) -> Forecast:
        calls = self._horizon()
        width = self._width(calls)
        coarse = min(_FIRST_SHARE * calls / self._cost, _MOST_COARSE / _SAMPLE_SHARE)
        disk = (calls + coarse) * (12 * self.space.dimension + 50)
        rounds = max(1, self._most_pending(calls) // width)
        return Forecast(calls, disk, rounds, width, True, "method.pending")


MULTIFIDELITY = Method(
    MultifidelityTable, MultifidelityFindings, Multifidelity, panels.draw, revision=2
)
