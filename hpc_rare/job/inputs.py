"""The [inputs] table: each input's law, which may depend on others, be fitted, or be a field."""

import graphlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpc_rare.core import Floats, JobError, RunError
from hpc_rare.core.spelling import canonical
from hpc_rare.formulas.formula import Formula
from hpc_rare.formulas.operations import NUMBERS
from hpc_rare.formulas.scope import RandomField
from hpc_rare.inputs.marginals import Marginal, Normal, discrete_law
from hpc_rare.inputs.space import Column, Space
from hpc_rare.job.conditional import FormulaLaw, evaluated
from hpc_rare.job.fields import reported_as, whole, word
from hpc_rare.job.file import lower_keys
from hpc_rare.job.law import LIST_KEYS, is_integer, is_large, read_law
from hpc_rare.job.measured import as_field, with_fit
from hpc_rare.job.tabulated import TABULATED_LAWS

MOST_INPUTS = 100_000
"""The most values in a point, so that a mistyped size is refused before it exhausts memory."""
_POSITIONS = "position_x", "position_y", "position_z"
_TRIAL_DRAWS = 200
"""Conditional laws are tried at this many ordinary points, when the job is read."""


@dataclass
class Inputs:
    """The inputs of a job, before [dependence] ties them.

    Attributes
    ----------
    space : Space
        A field is in there as its terms.
    tables : dict
        The inputs as plain tables, from which they can be read again.
    laws : dict
        The numbers behind each: those of a fit, or of formulas at the other inputs' medians.
    fields : dict of str to RandomField
    used : set of str
        The names in the laws' formulas.
    """

    space: Space
    tables: dict[str, Any] = field(default_factory=dict)
    laws: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, RandomField] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)


@dataclass
class _Entry:
    """An input that is being read. `stored` replaces parts of `table` in the stored job."""

    name: str
    table: Any
    stored: dict[str, Any] = field(default_factory=dict)
    expansion: Any = None
    formulas: dict[str, Formula] = field(default_factory=dict)
    positions: dict[str, Floats] = field(default_factory=dict)
    """What a field's own formulas call its positions along each axis, each ``(1, size)``."""

    @property
    def size(self) -> int:
        if self.expansion is not None:
            return len(self.expansion.places)
        size = self.table.get("size", 1) if isinstance(self.table, dict) else 1
        with reported_as(f"inputs.{self.name}.size", ValueError):
            return min(max(1, whole(size)), MOST_INPUTS)


def read_inputs(given: Any, constants: Mapping[str, Any], folder: Path) -> Inputs:
    """Read each input's table or SciPy distribution. Files are found from `folder`."""
    if not isinstance(given, Mapping) or not given:
        raise JobError(
            'inputs: name at least one, as in x = { distribution = "normal", mean = 0, std = 1 }'
        )
    entries = {name: _entry(name, table, folder) for name, table in given.items()}
    known = {canonical(k): np.array(v, float, ndmin=2) for k, v in {**NUMBERS, **constants}.items()}
    order, medians = _parse_formulas(entries, known), dict(known)
    inputs, marginals = Inputs(Space((), ())), {}
    inputs.used = {name for e in entries.values() for f in e.formulas.values() for name in f.names}
    for name in order:
        with reported_as(f"inputs.{name}", ValueError, ArithmeticError):
            inputs.laws[name], marginals[name] = _at_medians(entries[name], medians)
        if canonical(name) in inputs.used:
            medians[canonical(name)] = marginals[name](np.zeros((1, entries[name].size)))

    inputs.laws = {name: inputs.laws[name] for name in entries}
    columns = _columns(entries, inputs.laws, marginals)
    for name, entry in entries.items():
        law = inputs.laws[name]
        inputs.tables[name] = entry.stored if "fit" in entry.stored else law | entry.stored
        if entry.formulas:
            given = marginals[name], columns, entry.positions | known
            marginals[name] = _conditional(entry, law, *given)
        if entry.expansion is not None:
            parents = getattr(marginals[name], "parents", ())
            given_field = entry.expansion, marginals[name], parents
            inputs.fields[name] = RandomField(columns[name].name, *given_field)
            marginals[name] = Normal()
    laws, names = tuple(marginals[name] for name in entries), list(entries)
    conditional = [names.index(name) for name in order if isinstance(marginals[name], FormulaLaw)]
    inputs.space = Space(tuple(columns.values()), laws, conditional=tuple(conditional))
    return inputs


def try_conditionals(space: Space, fields: Mapping[str, RandomField]) -> None:
    """Refuse a law whose parameters leave their range even at ordinary points."""
    laws = [each.marginal for each in fields.values() if isinstance(each.marginal, FormulaLaw)]
    if space.conditional or laws:
        normal = np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, space.dimension))
        try:
            points = space.to_physical(normal)
            for law in laws:
                law.given(points)
        except RunError as error:
            raise JobError(str(error)) from None


def _entry(name: Any, given: Any, folder: Path) -> _Entry:
    if not isinstance(name, str) or not name.isidentifier():
        raise JobError(
            f"inputs.{name}: a name has letters, digits and underscores, a digit never first"
        )
    if not isinstance(given, dict):
        return _Entry(name, given)
    entry = _Entry(name, lower_keys(given, f"inputs.{name}."))
    with reported_as(f"inputs.{name}", ValueError):
        if entry.table.keys() & {"correlation", "length", "positions", "grid", "extent"}:
            entry.expansion, entry.stored, places = as_field(name, entry.table, folder)
            axes = _POSITIONS if places.shape[1] > 1 else ("position",)
            entry.positions = dict(zip(axes, places.T[:, None], strict=False))
        if "fit" in entry.table:
            entry.table, stored = with_fit(name, entry.table, folder)
            entry.stored |= stored
    return entry


def _parse_formulas(entries: dict[str, _Entry], known: dict[str, Floats]) -> list[str]:
    """Give each entry its formulas, and return the names with each after those that it uses."""
    plain = {canonical(name): name for name, entry in entries.items() if entry.expansion is None}
    sizes = {name: values.shape[1] for name, values in known.items()}
    sizes |= {spelt: entries[name].size for spelt, name in plain.items()}
    parents: dict[str, list[str]] = {name: [] for name in entries}
    for name, entry in entries.items():
        is_law = isinstance(entry.table, dict) and isinstance(entry.table.get("distribution"), str)
        own = dict.fromkeys(entry.positions, entry.size) | sizes
        for key, text in entry.table.items() if is_law else ():
            if not isinstance(text, str) or key in ("distribution", "size", *LIST_KEYS):
                continue
            if word(entry.table["distribution"]) in TABULATED_LAWS.keys() - {"bernoulli"} and (
                Formula(text, f"inputs.{name}.{key}", own).names - known.keys()
            ):
                raise JobError(f"inputs.{name}.{key}: a law given by lists can use only constants")
            formula = entry.formulas[key] = Formula(text, f"inputs.{name}.{key}", own)
            entry.stored[key] = formula.text
            parents[name] += sorted(plain[each] for each in formula.names if each in plain)
            if formula.size not in (1, entry.size):
                raise JobError(f"{formula.place}: it gives {formula.size:,} values for a point")
    try:
        return list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        cycle = ", which depends on ".join(reversed(error.args[1]))
        raise JobError(f"inputs: their laws go in a circle: {cycle:.500}") from None


def _at_medians(entry: _Entry, medians: dict[str, Floats]) -> tuple[dict[str, Any], Marginal]:
    if not entry.formulas:
        return read_law(entry.name, entry.table)
    found = evaluated(entry.formulas, entry.positions | medians, 1)
    values = {key: float(v[0, 0]) for key, v in found.items()}
    return read_law(entry.name, entry.table | values)


def _columns(
    entries: dict[str, _Entry], laws: dict[str, Any], marginals: dict[str, Marginal]
) -> dict[str, Column]:
    columns, start = {}, 0
    for name, entry in entries.items():
        table, marginal = laws[name], marginals[name]
        column = Column(
            name, start, table.get("size"), is_integer(marginal), is_large(table, marginal)
        )
        if entry.expansion is not None:
            if (terms := f"{name}_term") in entries:
                raise JobError(f"inputs.{terms}: the terms of the field {name} have this name")
            with reported_as(f"inputs.{name}", ValueError):
                column = Column(terms, start, entry.expansion.basis.shape[1])
        if (start := column.span.stop) > MOST_INPUTS:
            raise JobError(f"inputs.{name}: a job may have at most {MOST_INPUTS:,} input values")
        columns[name] = column
    return columns


def _conditional(
    entry: _Entry,
    law: dict[str, Any],
    typical: Marginal,
    columns: dict[str, Column],
    known: dict[str, Floats],
) -> Marginal:
    """The law that an entry's formulas give. If they have one value each, that is `typical`."""
    used = {name for formula in entry.formulas.values() for name in formula.names}
    parents = tuple(column for column in columns.values() if canonical(column.name) in used)
    if not parents and all(formula.size == 1 for formula in entry.formulas.values()):
        return typical
    if discrete_law(typical):
        raise JobError(f"inputs.{entry.name}: a discrete law cannot depend on other inputs")
    numbers = {key: value for key, value in law.items() if key not in ("distribution", "size")}
    constants = {name: known[name] for name in used & known.keys()}
    return FormulaLaw(
        entry.name, law["distribution"], numbers | entry.formulas, parents, constants, typical
    )
