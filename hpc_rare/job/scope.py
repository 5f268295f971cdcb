"""The tables that name a study's values and events, and the goal's formula or event."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_rare.core import JobError
from hpc_rare.core.spelling import canonical
from hpc_rare.formulas.event import Event
from hpc_rare.formulas.formula import Formula, too_many_values
from hpc_rare.formulas.scope import Constant, Scope
from hpc_rare.formulas.syntax import RESERVED
from hpc_rare.job.fields import finite, listed, reported_as
from hpc_rare.job.file import NAMING_TABLES

STUDY_TABLES = NAMING_TABLES[1:]
_MOST_NAMES = 500
"""The most names in a table. This bounds the time that a job from elsewhere takes to read."""
_MOST_CHARACTERS = 100_000
"""The most characters in all the formulas of a table together, for the same reason."""
_MOST_VALUES = 10**6
"""The most values in a wide point, for the same reason."""
_MOST_LIMIT_STATES = 30
"""The limit states are limited to this many, since each may need a run of its own."""
_LONGEST_SWEEP = 100
"""A sweep has at most this many values, since each may need a run of its own."""
_LARGEST_WHOLE = 2**53
"""A float holds every whole number up to this."""


def read_constants(tables: Mapping[str, Any]) -> dict[str, Constant]:
    check_names("constants", constants := tables.get("constants", {}), Scope(()))
    return {name: _constant(f"constants.{name}", value) for name, value in constants.items()}


def read_sweep(tables: Mapping[str, Any]) -> dict[str, tuple[float, ...]]:
    """The swept constant with its values, if there is one."""
    check_names("sweep", sweep := tables.get("sweep", {}), Scope(()))
    if len(sweep) > 1:
        raise JobError("sweep: give one constant to sweep")
    return {name: distinct_values(f"sweep.{name}", given) for name, given in sweep.items()}


def read_scope(scope: Scope, tables: Mapping[str, Any], design: dict[str, float]) -> Scope:
    """Add to the inputs the values that a job names, but not yet its goal and its limit states."""
    values, sweep = read_constants(tables), read_sweep(tables)
    for table, names in ("constants", values), ("sweep", sweep), ("optimize.variables", design):
        check_names(table, names, scope)
    for name, given in sweep.items():
        scope = replace(scope, swept=name, sweep=given)
    values = {name: value for name, value in values.items() if name not in {*sweep, *design}}
    scope = replace(scope, constants=values, design=design)

    sizes, formulas = dict(scope.sizes), {}
    width = sum(sizes.values())
    for name, text in _texts("derived", tables, scope).items():
        formulas[name] = Formula(text, f"derived.{name}", sizes)
        sizes[canonical(name)] = formulas[name].size
        if (width := width + formulas[name].size) > _MOST_VALUES:
            raise JobError(f"derived.{name}: a point may have at most {_MOST_VALUES:,} values")
    return replace(scope, derived=formulas)


def with_goal(
    scope: Scope,
    tables: Mapping[str, Any],
    formula: str | None,
    event: str | None,
    outputs: Mapping[str, int] | None,
) -> Scope:
    """Add the limit states and the goal. `outputs` are as from `ModelTable.output_sizes`."""
    sizes = scope.sizes | {canonical(name): size for name, size in (outputs or {}).items()}
    states: dict[str, Event] = {}
    texts = _texts("limit_states", tables, scope)
    if len(texts) > _MOST_LIMIT_STATES:
        raise JobError(f"limit_states: may have at most {_MOST_LIMIT_STATES}")
    if texts and event is None:
        raise JobError(
            f'goal.event: is missing; for any of them, write "{" or ".join(texts):.200}"'
        )
    for name, text in texts.items():
        if canonical(name) in sizes.keys() - {"pi"}:
            raise JobError(f"limit_states.{name}: an output already has this name")
        found = Event(text, f"limit_states.{name}", sizes, outputs is None, states)
        states = states | {canonical(name): found}
    if event is not None:
        found = Event(event, "goal.event", sizes, outputs is None, states)
        return replace(scope, limit_states=states, event=found)
    if formula is None:
        return scope
    if (value := Formula(formula, "goal.formula", sizes, outputs is None)).size > 1:
        raise too_many_values("goal.formula", value.size)
    return replace(scope, formula=value)


def plain_tables(scope: Scope) -> dict[str, Any]:
    """The tables from which a scope can be read again, apart from any that are empty."""
    texts = ({k: v.text for k, v in each.items()} for each in (scope.derived, scope.limit_states))
    tables = scope.constants, *texts, {scope.swept: list(scope.sweep)} if scope.sweep else {}
    return {name: table for name, table in zip(STUDY_TABLES, tables, strict=True) if table}


def check_names(table: str, given: Any, scope: Scope) -> None:
    """Refuse a table whose keys a formula could not use, or could confuse with other names."""
    if not isinstance(given, Mapping):
        raise JobError(f"{table}: must be a table, not {given!r:.80}")
    if len(given) > _MOST_NAMES:
        raise JobError(f"{table}: may have at most {_MOST_NAMES} names")
    taken = {canonical(column.name) for column in scope.columns} if given else set()
    for name in given:
        if not isinstance(name, str) or not name.isidentifier() or name in RESERVED:
            raise JobError(
                f"{table}.{name!s:.80}: a name has letters, digits and underscores, a digit never "
                "first, and is not `and`, `or`, `not`, `if` or `else`"
            )
        if canonical(name) in taken:
            raise JobError(f"{table}.{name}: an input or another value already has this name")
        taken.add(canonical(name))


def _constant(place: str, value: Any) -> Constant:
    with reported_as(place, ValueError):
        if isinstance(value, str):
            raise ValueError(f"must be a number, not {value!r:.80}. A formula goes in [derived].")
        if isinstance(value, list | tuple) or np.ndim(value):
            if not len(value):
                raise ValueError("is an empty list")
            return [finite(item) for item in listed(value)]
        whole = abs(finite(value)) <= _LARGEST_WHOLE and isinstance(value, numbers.Integral)
        return int(value) if whole else float(value)


def distinct_values(place: str, given: Any) -> tuple[float, ...]:
    items = list(given[: _LONGEST_SWEEP + 1]) if isinstance(given, range) else listed(given)
    with reported_as(place, ValueError):
        values = tuple(map(finite, items))
    if not 1 <= len(set(values)) == len(values) <= _LONGEST_SWEEP:
        raise JobError(f"{place}: list from 1 to {_LONGEST_SWEEP} different values")
    whole = all(isinstance(_constant(place, item), int) for item in items)
    return tuple(map(int, values)) if whole else values


def _texts(table: str, tables: Mapping[str, Any], scope: Scope) -> Mapping[str, str]:
    check_names(table, texts := tables.get(table, {}), scope)
    for name in (name for name, text in texts.items() if not isinstance(text, str)):
        raise JobError(f'{table}.{name}: must be a formula in "quotes"; a number is a constant')
    if sum(map(len, texts.values())) > _MOST_CHARACTERS:
        raise JobError(f"{table}: its formulas may have {_MOST_CHARACTERS:,} characters in all")
    return texts
