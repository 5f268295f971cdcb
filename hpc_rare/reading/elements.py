"""Where and when it fails: the probability of each element of the arrays that an event compares.

The elements of a history are its instants. The *cumulative* probability is that of any element up
to this one, and the *rate* is that of this one being the first, given that no earlier one has
failed.
"""

from collections.abc import Iterator

import numpy as np

from hpc_rare.core import Bools, Floats, JobError
from hpc_rare.evidence.indicators import Probabilities, probabilities
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.formulas.event import Event
from hpc_rare.formulas.margins import Comparison, Ranked, Tree, margin_of, nodes
from hpc_rare.formulas.scope import Scope
from hpc_rare.formulas.unfolding import unfolded
from hpc_rare.methods.steered.answer import SteeredFindings
from hpc_rare.reading.causes import event_of, own_findings
from hpc_rare.reading.run import Run


def elements(run: Run) -> dict[str, np.ndarray]:
    """A row for each element. A failure counts for it only if it is one of the whole event."""
    findings, scope, goal = own_findings(run.findings), run.job.scope, run.job.goal
    if not (scope.has_goal and goal.quantity == "probability") or scope.sweep:
        raise JobError("elements: needs the probability of a formula or an event, with no sweep")
    if type(findings) is not SteeredFindings or not (sample := findings.weighted_sample()):
        raise JobError(
            "elements: needs the weighted sample of `steered`, which `auto` chooses for arrays if "
            "method.calls is at least 200 more than the inputs"
        )
    level, event = findings.goal.level, event_of(run.job, scope)
    assert event is not None

    (failing,) = (sample.rows.sound & (sample.levels > level)).nonzero()
    marks = _marks(event, scope, sample.rows[failing], findings.known_tables())
    if not marks:
        cause = "compares no array element by element" if len(failing) else "has not been reached"
        raise JobError(f"elements: this run's event {cause}")
    given = run.result().details.get("evidence", {})
    share = 1 / (given.get("estimate") or 1)
    tables = []
    for name, own in marks.items():
        reached = np.logical_or.accumulate(own, axis=1)
        first = np.diff(reached, axis=1, prepend=False)
        each, up_to, at = (
            probabilities(sample, level, failing, m, goal.confidence) for m in (own, reached, first)
        )
        sound = 1 - share * np.append(0, up_to.estimate[:-1]).clip(max=1 / share - 1e-12)
        table = {"array": np.full(own.shape[1], name), "index": np.arange(own.shape[1])}
        table |= _columns(("probability", "low", "high"), each, share)
        table |= _columns(("cumulative", "cumulative_low", "cumulative_high"), up_to, share)
        tables.append(table | _columns(("rate", "rate_low", "rate_high"), at, share / sound))
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


def _columns(
    names: tuple[str, ...], found: Probabilities, factor: Floats | float
) -> dict[str, Floats]:
    return {name: np.minimum(1, factor * own) for name, own in zip(names, found, strict=True)}


def _arrays(
    comparisons: list[Comparison], tree: Tree, margins: list[Floats]
) -> Iterator[tuple[str, Floats]]:
    """The words and the ``(n, m)`` margins of each array whose elements a tree counts."""
    pools = (node for node in nodes(tree) if isinstance(node, Ranked) and node.pooled)
    for part in (part for pool in pools for part in pool.parts):
        if (own := margin_of(part, margins)).shape[1] > 1:
            texts = (comparisons[leaf].text for leaf in nodes(part) if isinstance(leaf, int))
            yield ", ".join(texts), own


def _marks(
    event: Event, scope: Scope, failures: Simulations, tables: list[Simulations]
) -> dict[str, Bools]:
    """Which elements of each array have failed in each of these simulations, ``(n, m)``.

    Their outputs are taken from one of the `tables` at a time, since arrays are large.
    """
    marks, parts = dict[str, Bools](), None
    for table in (table for table in tables if table.named.keys() >= set(scope.outputs)):
        rows = failures.rows_in(table)
        if len(own := table[rows[rows >= 0]]):
            values = scope.values_at(own.inputs, own.named)
            parts = parts or unfolded(event, values, len(own), ("max", "min"))
            for name, margins in _arrays(*parts, [c.margins(values, len(own)) for c in parts[0]]):
                blank = np.zeros((len(failures), margins.shape[1]), dtype=bool)
                marks.setdefault(name, blank)[rows >= 0] = margins > 0
    return marks
