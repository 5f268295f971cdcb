"""What fails in each of a run's failures: the alternative of the event, and its element.

The simulations whose named outputs were kept serve as *witnesses*. A failure takes its cause from
the witness that lies in its direction, which is itself if it was simulated.
"""

import ast
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_rare.core import Bools, Floats, Ints
from hpc_rare.densities.fitting import unit_vectors
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.formulas.event import Event
from hpc_rare.formulas.margins import Comparison, Tree, alternatives, margin_of
from hpc_rare.formulas.scope import Scope
from hpc_rare.formulas.unfolding import unfolded
from hpc_rare.inputs.scores import rough_scores
from hpc_rare.job.job import Job
from hpc_rare.methods.auto.answer import AutoFindings
from hpc_rare.methods.base.findings import Findings
from hpc_rare.methods.steered.answer import SteeredFindings
from hpc_rare.methods.study.agenda import MAIN
from hpc_rare.methods.study.answer import StudyFindings

CRASH = "the model crashes"
_UNKNOWN = -1
_CRASHED = -2
_SAME_DIRECTION = 0.75
"""A witness speaks for a failure if the cosine between them is above this."""
_ITSELF = 1 - 1e-9
"""Above this cosine, the witness is the failure itself."""
_MOSTLY = 0.75
"""A name must hold for this share of a mode."""
_NEARLY_ALL = 0.85
"""Witnesses must speak for this share of the failures, and named elements for that of a mode."""
_MOST_ELEMENTS = 3
"""This many elements, or stretches of them, are named."""


@dataclass(frozen=True)
class Causes:
    """For each of n failures.

    Attributes
    ----------
    kinds : (n,)
        The alternative of the event that it counts for, or a negative number.
    elements : (n,)
        The element that fails most in that alternative, or -1 if it compares no array.
    texts : list of str
        The words of each alternative. They are empty where they would only repeat the question.
    states : dict of str to (n,)
        Whether each limit state has failed.
    is_exact : bool
        Whether the failures are their own witnesses. Otherwise a cause may be a neighbour's.
    """

    kinds: Ints
    elements: Ints
    texts: list[str] = field(default_factory=list)
    states: dict[str, Bools] = field(default_factory=dict)
    is_exact: bool = False

    @classmethod
    def unknown(cls, count: int) -> "Causes":
        return cls(np.full(count, _UNKNOWN), np.full(count, -1))

    @property
    def groups(self) -> Ints:
        """Failures in different ones of these are never of the same mode."""
        return self.kinds if self.is_exact else np.minimum(self.kinds, _UNKNOWN)

    def name(self, rows: Ints, shares: Floats) -> str:
        """For the failures of one mode, which have these shares of it."""
        totals = np.bincount(self.kinds[rows] - _CRASHED, shares)
        if (kind := totals.argmax() + _CRASHED) < 0 or totals.max() < _MOSTLY:
            return CRASH * bool(kind == _CRASHED)
        states = [name for name, fails in self.states.items() if shares @ fails[rows] > _MOSTLY]
        name, own = " and ".join(states) or self.texts[kind], self.kinds[rows] == kind
        if (elements := self.elements[rows[own]])[0] < 0:
            return name
        return f"{name} at {_likeliest(np.bincount(elements, shares[own]) / totals.max())}"


def _likeliest(shares: Floats) -> str:
    """Words for the elements that have most of these shares."""
    order = np.argsort(-shares, kind="stable")
    own = order[: 1 + np.searchsorted(np.cumsum(shares[order]), _NEARLY_ALL)].tolist()
    runs = np.split(rising := np.sort(own), 1 + np.flatnonzero(np.diff(rising) > 1))
    runs.sort(key=lambda run: -shares[run].sum())
    words = [f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs[:_MOST_ELEMENTS]]
    others = " and others" * (len(runs) > len(words))
    return f"element{'s' * (len(own) > 1)} {', '.join(words)}{others}"


def event_of(job: Job, scope: Scope) -> Event | None:
    """The job's event. A formula with a threshold is one too."""
    if scope.formula is not None and job.goal.thresholds:
        return Event.beyond(scope.formula, job.goal.sign, job.goal.sign * job.goal.level)
    return scope.event


def own_findings(findings: Findings) -> Findings:
    """Those of the method that has answered the goal's own question."""
    findings = findings.main() if isinstance(findings, StudyFindings) else findings
    return findings.chosen if isinstance(findings, AutoFindings) else findings


def causes_of(
    job: Job, findings: Findings, points: Floats, weights: Ints, crashed: Bools
) -> Causes:
    """A failure with several causes counts for the commonest of them."""
    causes, scope = Causes.unknown(len(points)), job.scope
    event = None if scope.sweep else event_of(job, scope)
    if event and (found := list(_witnesses(event, scope, findings))):
        inputs, holds, elements, states = (np.concatenate([f[i] for f in found]) for i in range(4))
        ours, theirs = (
            unit_vectors(rough_scores(job.space, each[:, : job.space.dimension]))
            for each in (points, inputs)
        )
        nearest = (cosines := ours @ theirs.T).argmax(axis=1)
        known, exact = (
            weights @ (crashed | (cosines.max(axis=1) > least)) > _NEARLY_ALL * weights.sum()
            for least in (_SAME_DIRECTION, _ITSELF)
        )
        if known:
            order = np.argsort(-(weights @ holds[nearest]), kind="stable")
            kinds = order[holds[nearest][:, order].argmax(axis=1)]
            named = dict(zip(scope.limit_states, states[nearest].T, strict=True))
            causes = Causes(kinds, elements[nearest, kinds], found[0][4], named, bool(exact))
    return replace(causes, kinds=np.where(crashed, _CRASHED, causes.kinds))


def _tables(findings: Findings) -> list[Simulations]:
    if type(own := own_findings(findings)) is SteeredFindings:
        return own.known_tables()
    if isinstance(findings, StudyFindings):
        return [findings.shared(), findings.simulations_of(MAIN)]
    return []


def _witnesses(
    event: Event, scope: Scope, findings: Findings
) -> Iterator[tuple[Floats, Bools, Ints, Bools, list[str]]]:
    """For the failures of each table: their inputs, the alternatives that hold, the element of
    each, and the limit states that hold. Last come the alternatives' words."""
    parts = None
    for table in (each for each in _tables(findings) if each.named.keys() >= set(scope.outputs)):
        values = scope.values_at(table.inputs, table.named)
        if not len(table := table[event.margin(event.margins(values, len(table))) > 0]):
            continue
        values, count = scope.values_at(table.inputs, table.named), len(table)
        comparisons, tree = parts = parts or unfolded(event, values, count)
        margins, trees = [each.margins(values, count) for each in comparisons], alternatives(tree)
        own = [margin_of(each, margins) for each in trees]
        holds = np.column_stack([each.max(axis=1) > 0 for each in own])
        elements = np.column_stack([each.argmax(axis=1) - (each.shape[1] == 1) for each in own])
        states = [s.margin(s.margins(values, count)) > 0 for s in scope.limit_states.values()]
        is_plain = len(trees) == 1 and own[0].shape[1] == 1
        texts = [""] if is_plain else [_words(each, comparisons) for each in trees]
        yield table.inputs, holds, elements, np.reshape(states, (-1, count)).T > 0, texts


def _words(tree: Tree, comparisons: list[Comparison]) -> str:
    if isinstance(tree, int):
        with contextlib.suppress(SyntaxError):  # Unfolding leaves brackets that are not needed.
            return ast.unparse(ast.parse(comparisons[tree].text))
        return comparisons[tree].text
    parts = [_words(part, comparisons) for part in tree.parts]
    if tree.rank == -1 and not tree.pooled:
        return " and ".join(parts)
    return f"{({1: 'any', -1: 'all'}).get(tree.rank, 'some')} of ({', '.join(parts)})"
