"""The named values of a study: its inputs, its constants, and what is derived from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.core.spelling import canonical
from hpc_rare.formulas.event import Event
from hpc_rare.formulas.formula import Formula
from hpc_rare.formulas.operations import NUMBERS
from hpc_rare.formulas.seed import SEED, Seed
from hpc_rare.inputs.field import Expansion
from hpc_rare.inputs.marginals import Marginal
from hpc_rare.inputs.space import Column, Conditional

OUTPUT = "output"
"""What a formula calls the output of a model that does not name it."""

SLACK = "slack_of_the_measurements"
"""How far the evidence lets measurements be off. Only a study draws it; elsewhere it is 0."""

Constant = int | float | list[float]
Named = dict[str, Floats]
"""Outputs by name, each ``(n,)``, or ``(n, m)`` if it is an array."""


@dataclass(frozen=True)
class RandomField:
    """A field with this `marginal` law. It is derived from the input named `terms`.

    If it has a trend or an uncertain parameter, that law is a `Conditional` on some `parents`.
    """

    terms: str
    expansion: Expansion
    marginal: Marginal
    parents: tuple[Column, ...] = ()

    @property
    def names(self) -> set[str]:
        return {canonical(self.terms), *(canonical(parent.name) for parent in self.parents)}

    @property
    def size(self) -> int:
        return len(self.expansion.places)

    def __call__(self, values: Mapping[str, Floats], count: int) -> Floats:
        scores = self.expansion.scores(values[canonical(self.terms)])
        if not isinstance(self.marginal, Conditional):
            return self.marginal(scores)
        points = np.zeros((count, max((parent.span.stop for parent in self.parents), default=0)))
        for parent in self.parents:
            points[:, parent.span] = values[canonical(parent.name)]
        return self.marginal.given(points)(scores)


@dataclass(frozen=True)
class Scope:
    """What a simulator and a formula can see of a point.

    A point holds the inputs, and then its *setting*: a swept constant, or the design variables. A
    simulator is given *wide* points, which go on with the other constants and the derived values.

    Attributes
    ----------
    inputs : tuple of Column
    constants : dict
        All but the swept one.
    swept, sweep : str and tuple
        The name of the swept constant, if there is one, and its values.
    derived : dict of str to Formula
        Each may use those before it.
    limit_states : dict of str to Event
    formula : Formula or None
    event : Event or None
        What the goal is about is one of these two, or else the model's only output.
    fields : dict of str to RandomField
        They come before the derived values.
    in_laws : set of str
        The names in the formulas of the inputs' laws.
    evidence : Event or None
        What is known to have happened.
    design : dict
        The design variables, each with the value that a point has unless it is given another.
    is_stochastic : bool
        Whether the simulator gets a seed.
    hidden : tuple of str
        The last inputs, which are not the job's own.
    """

    inputs: tuple[Column, ...]
    constants: dict[str, Constant] = field(default_factory=dict)
    swept: str = ""
    sweep: tuple[float, ...] = ()
    derived: dict[str, Formula] = field(default_factory=dict)
    limit_states: dict[str, Event] = field(default_factory=dict)
    formula: Formula | None = None
    event: Event | None = None
    fields: dict[str, RandomField] = field(default_factory=dict)
    in_laws: frozenset[str] = frozenset()
    evidence: Event | None = None
    design: dict[str, float] = field(default_factory=dict)
    is_stochastic: bool = False
    hidden: tuple[str, ...] = ()

    @property
    def setting(self) -> dict[str, float]:
        """The names in a point's setting, each with its usual value."""
        return {self.swept: self.sweep[0]} if self.sweep else self.design

    def jointly(self) -> "Scope":
        """The same values, with the setting among the inputs."""
        return replace(self, inputs=self.point_columns, swept="", sweep=(), design={})

    @cached_property
    def _computed(self) -> dict[str, Formula | RandomField | Seed]:
        names = *(column.name for column in self.inputs), *self.setting
        seed = {SEED: Seed(tuple(map(canonical, names)))} if self.is_stochastic else {}
        return {**self.fields, **seed, **self.derived}

    @cached_property
    def given_inputs(self) -> tuple[Column, ...]:
        """The inputs as the job names them, with each field in the place of its terms."""
        own = {self.fields[c.name].terms: c for c in self.columns if c.name in self.fields}
        return tuple(
            own.get(column.name, column) for column in self.inputs if column.name not in self.hidden
        )

    @cached_property
    def others(self) -> tuple[Column, ...]:
        """The constants and the derived values."""
        return tuple(c for c in self.columns[len(self.inputs) :] if c.name not in self.fields)

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        """Where each value sits in a wide point."""
        columns = list(self.inputs)
        for name, value in (self.setting | self.constants).items():
            size = len(value) if isinstance(value, list) else None
            whole = isinstance(value, int)
            columns.append(Column(name, columns[-1].span.stop, size, whole, constant=True))
        for name, formula in self._computed.items():
            size = formula.size if formula.size > 1 else None
            is_seed = isinstance(formula, Seed)
            columns.append(Column(name, columns[-1].span.stop, size, is_seed, large=not is_seed))
        return tuple(columns)

    @property
    def point_columns(self) -> tuple[Column, ...]:
        return self.columns[: len(self.inputs) + len(self.setting)]

    @property
    def width(self) -> int:
        """The number of values in a point."""
        return self.point_columns[-1].span.stop

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The number of copies of each name that a further formula may use."""
        return dict.fromkeys(NUMBERS, 1) | {canonical(c.name): c.size or 1 for c in self.columns}

    @cached_property
    def asked(self) -> set[str]:
        """The names in the goal, its evidence and the limit states."""
        users = filter(None, (self.formula, self.event, self.evidence, *self.limit_states.values()))
        return {name for each in users for name in each.names} - {SLACK}

    @property
    def reads_arrays(self) -> bool:
        """Whether the goal treats an output as an array."""
        return any(each.reads_arrays for each in (self.formula, self.event) if each)

    @property
    def has_slack(self) -> bool:
        return self.evidence is not None and SLACK in self.evidence.names

    @cached_property
    def outputs(self) -> list[str]:
        """The model's outputs among those."""
        return sorted(self.asked - self.sizes.keys())

    @property
    def has_goal(self) -> bool:
        return bool(self.formula or self.event)

    @property
    def is_study(self) -> bool:
        """Whether several questions are put to the same simulations."""
        return bool(self.event or self.setting)

    def behind(self, names: Iterable[str]) -> set[str]:
        """These names, and all that they are derived from."""
        found = set(map(canonical, names))
        for name, formula in reversed(self._computed.items()):
            if canonical(name) in found:
                found |= formula.names
        return found

    def only(self, names: set[str]) -> "Scope":
        """The scope without its fields, and with only these of its derived values."""
        derived = {name: each for name, each in self.derived.items() if canonical(name) in names}
        return replace(self, fields={}, derived=derived)

    def at(self, inputs: Floats, value: float | None = None) -> Floats:
        """The points with ``(n, d)`` inputs and this value of the sweep, by default its first."""
        if not self.setting:
            return inputs
        setting = list(self.setting.values()) if value is None else [value]
        return np.hstack([inputs, np.tile(setting, (len(inputs), 1))])

    def widen(self, points: Floats) -> Floats:
        """The wide points of these points."""
        if not (self.constants or self._computed):
            return points
        wide = np.empty((len(points), self.columns[-1].span.stop))
        wide[:, : self.width] = points
        # These are views of `wide`, so each formula sees the columns that were filled before it.
        values = self.values(wide, {})
        for column in self.columns[len(self.point_columns) :]:
            formula = self._computed.get(column.name)
            given = formula(values, len(wide)) if formula else self.constants[column.name]
            wide[:, column.span] = given
        return wide

    def values(self, wide: Floats, outputs: Mapping[str, Floats]) -> dict[str, Floats]:
        """All that a formula can name, at wide points where the model gave these outputs."""
        values = {name: np.full((1, 1), value) for name, value in (NUMBERS | {SLACK: 0.0}).items()}
        values |= {k: given if given.ndim > 1 else given[:, None] for k, given in outputs.items()}
        return values | {canonical(column.name): wide[:, column.span] for column in self.columns}

    def values_at(
        self, inputs: Floats, outputs: Mapping[str, Floats], value: float | None = None
    ) -> dict[str, Floats]:
        """The same at ``(n, d)`` inputs, and at a value of the sweep.

        In a study with measurements, the inputs end with the normal score of the slack.
        """
        if not self.has_slack:
            return self.values(self.widen(self.at(inputs, value)), outputs)
        from scipy import special

        slack = np.sqrt(-2 * special.log_ndtr(-inputs[:, -1]))
        return self.values(self.widen(self.at(inputs[:, :-1], value)), {**outputs, SLACK: slack})

    def response(self, wide: Floats, outputs: Mapping[str, Floats]) -> Floats:
        """The goal's formula, or its event as 1 or 0, ``(n,)``. NaN means that it has no value."""
        values, count = self.values(wide, outputs), len(wide)
        if self.formula is not None:
            return self.formula.single(values, count)
        assert self.event is not None
        events = filter(None, (self.event, self.evidence, *self.limit_states.values()))
        margins = np.column_stack([each.margin(each.margins(values, count)) for each in events])
        return np.where(np.isnan(margins).any(axis=1), np.nan, margins[:, 0] > 0)
