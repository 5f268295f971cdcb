"""Some events as trees of smooth comparisons, with the outputs from which those can be learnt."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Floats, Ints, Singles
from hpc_rare.core.spelling import canonical
from hpc_rare.evidence.simulations import Simulations
from hpc_rare.formulas.event import Event, Target
from hpc_rare.formulas.formula import OPEN, Formula, Values
from hpc_rare.formulas.margins import ANY, Comparison, Ranked, Tree, grafted, margin_of, nodes
from hpc_rare.formulas.scope import SLACK, Named, Scope
from hpc_rare.formulas.unfolding import unfolded
from hpc_rare.inputs.space import Space

MOST_INPUTS = 1000
"""The regression takes a time that grows as the cube of the inputs, which sets this limit."""
_MOST_LEARNT = 600
"""With more outputs than this, only the elements that have decided a simulation are learnt."""
_FEWEST_LEARNT = 30
"""Each array keeps at least this many elements, however many arrays there are."""
_TRIAL_ROWS = 32
"""The simulations on which the unfolding of an event is tried."""


class Part(NamedTuple):
    """A comparison, at a value of the sweep if it depends on that."""

    comparison: Comparison
    value: float | None


@dataclass(frozen=True)
class System:
    """All that a composite surrogate is made from.

    Attributes
    ----------
    scope, space
    parts : list of Part
    trees : list of Tree
        One over those parts for each target. The first is the goal's.
    outputs : dict
        Those that the parts use, ``(n, k)``, at every known point. They are NaN where none is
        known.
    """

    scope: Scope
    space: Space
    parts: list[Part]
    trees: list[Tree]
    outputs: Named

    @classmethod
    def of(
        cls, scope: Scope, space: Space, targets: Sequence[Target], tables: Sequence[Simulations]
    ) -> "System | None":
        """From the known points, in order. It is None until some of them have all the outputs."""
        if not len(trial := _trial_rows(scope.outputs, tables)):
            return None
        parts, places = list[Part](), dict[tuple[str, float | None], int]()

        @cache
        def tree_of(event: Event, value: float | None) -> Tree:
            values = scope.values_at(trial.inputs, trial.named, value)
            (comparisons, tree), leaves = unfolded(event, values, len(trial)), []
            for each in comparisons:
                own = _value_for(scope, each.sides, value)
                leaves.append(places.setdefault((each.text, own), len(parts)))
                parts.extend([Part(each, own)] * (len(places) - len(parts)))
            return grafted(tree, leaves)

        trees: list[Tree] = [
            Ranked(ANY, tuple(tree_of(event, value) for value in values))
            for event, values in targets
        ]
        shapes = {name: trial.named[name].shape[1:] for name in scope.outputs}
        whole = [
            replace(t, named={k: t.output(k, shapes[k]) for k in shapes}) for t in tables if len(t)
        ]
        system = cls(scope, space, parts, trees, {})
        widths = sum(each.shape[1] for each in system.margins_at(trial.inputs, trial.named))
        if max(sum(trial.named[name][0].size for name in shapes), widths // 4) > _MOST_LEARNT:
            return system._thinned(whole)
        outputs = {name: _stacked([table.named[name] for table in whole]) for name in shapes}
        return replace(system, outputs=outputs)

    @cached_property
    def _names(self) -> set[str]:
        sides = (side for part in self.parts for side in part.comparison.sides)
        return self.scope.behind(name for side in sides for name in side.names)

    @cached_property
    def in_formulas(self) -> Ints:
        """The coordinates that the formulas use. The outputs may not depend on them."""
        names = self._names | (
            {canonical(self.space.columns[-1].name)} if SLACK in self._names else set()
        )
        used = [c.span for c in self.space.columns if canonical(c.name) in names]
        return np.concatenate([np.empty(0, int), *(np.arange(s.start, s.stop) for s in used)])

    def margins(self, normal: Singles, outputs: Named, wanted: Sequence[int]) -> list[Floats]:
        """Those of the `wanted` parts, at ``(n, d)`` points that have these outputs."""
        shown = normal if len(self.in_formulas) else normal[:1]  # One row then serves them all.
        return self.margins_at(
            self.space.to_physical(shown.astype(float)), outputs, wanted, len(normal)
        )

    def margins_at(
        self, inputs: Floats, outputs: Values, wanted: Sequence[int] | None = None, count: int = 0
    ) -> list[Floats]:
        """The same at physical inputs. One row of them may stand for `count` points."""
        parts = self.parts if wanted is None else [self.parts[index] for index in wanted]
        values = {v: self.scope.values_at(inputs, outputs, v) for v in {p.value for p in parts}}
        return [p.comparison.margins(values[p.value], count or len(inputs)) for p in parts]

    def _thinned(self, tables: list[Simulations]) -> "System":
        """The system that learns the sides of its comparisons, only where they have mattered."""
        sides = {
            (side.text, _value_for(self.scope, [side], part.value)): side
            for part in self.parts
            for side in part.comparison.sides
            if side.size > 1 or side.names.intersection(self.scope.outputs)
        }
        kept = self._deciding(tables, len(sides))
        blocks: dict[str, list[Floats]] = {f"learnt_side_{i}": [] for i in range(len(sides))}
        for table in tables:
            for ((_, value), side), own in zip(sides.items(), blocks.values(), strict=True):
                found = side(self.scope.values_at(table.inputs, table.named, value), len(table))
                own.append(found[:, kept.get(found.shape[1], slice(None))])
        learnt = {k: Formula(n, "goal", {n: OPEN}) for k, n in zip(sides, blocks, strict=True)}

        def stand_in(side: Formula | None, value: float | None) -> Formula | None:
            return side and learnt.get((side.text, _value_for(self.scope, [side], value)), side)

        parts = [
            Part(
                each._replace(high=stand_in(each.high, v) or each.high, low=stand_in(each.low, v)),
                v,
            )
            for each, v in self.parts
        ]
        return replace(self, parts=parts, outputs={k: np.vstack(own) for k, own in blocks.items()})

    def _deciding(self, tables: list[Simulations], arrays: int) -> dict[int, Ints]:
        """For each length of array, the elements that have decided a target, the latest first."""
        found: dict[int, dict[int, None]] = {}
        most = max(_FEWEST_LEARNT, _MOST_LEARNT // max(1, arrays))
        for table in reversed(tables):
            for width, columns in self._deciders(table):
                found.setdefault(width, {}).update(dict.fromkeys(columns.tolist()))
            if found and min(map(len, found.values())) >= most:
                break
        return {width: np.sort(list(own)[:most]) for width, own in found.items()}

    def _deciders(self, table: Simulations) -> Iterator[tuple[int, Ints]]:
        margins = self.margins_at(table.inputs, dict(table.named))
        for tree in self.trees:
            own = margin_of(tree, margins)
            for leaf in (each for each in nodes(tree) if isinstance(each, int)):
                if (width := margins[leaf].shape[1]) > _FEWEST_LEARNT:
                    gaps = np.abs(margins[leaf] - own)
                    columns = gaps.argmin(axis=1)
                    yield (
                        width,
                        columns[np.argsort(gaps[np.arange(len(gaps)), columns], kind="stable")],
                    )


def _value_for(scope: Scope, sides: Sequence[Formula], value: float | None) -> float | None:
    names = scope.behind(name for side in sides for name in side.names)
    return value if canonical(scope.swept) in names else None


def _trial_rows(names: list[str], tables: Sequence[Simulations]) -> Simulations:
    """Some of the latest simulations that have all these outputs."""
    found = []
    for table in (t for t in reversed(tables) if len(t) and t.named.keys() >= set(names)):
        some = table[:_TRIAL_ROWS]
        whole = some.sound
        for values in (some.named[name] for name in names):
            whole &= np.isfinite(_stacked([values])).all(axis=1)
        found.append(some[whole])
        if sum(map(len, found)) >= _TRIAL_ROWS:
            break
    return Simulations.joined(*found) if found else Simulations.empty(0)


def _stacked(blocks: list[Floats]) -> Floats:
    return np.vstack([block if block.ndim > 1 else block[:, None] for block in blocks])
