"""Existing simulations from a table: which columns are the inputs, and which is the output."""

import contextlib
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Bools, Floats, JobError
from hpc_rare.files.sheet import Sheet, is_number, key_of, tidy
from hpc_rare.formulas.scope import OUTPUT, Named, Scope
from hpc_rare.inputs.marginals import EXTREME_SCORE, discrete_law
from hpc_rare.inputs.space import Space, labels
from hpc_rare.job.crash_marks import is_status, marked_rows, stand_ins

_REPEAT_TOLERANCE = 1e-4
"""Two outputs at one point may differ by this share, since they may be printed with few digits."""
_SUPPORT_TOLERANCE = 1e-12
"""A value may pass an end of its input's support by this share, which is put down to rounding."""

_ROUNDED = 1e-3
"""A constant in a table may be rounded, but by no more than this share."""
_FLOATING = 1e-12
"""Arithmetic in floating point moves a number by less than this share."""
_PRINTED = 1e-3
"""A derived value may differ by this share besides, since the table's inputs are rounded too."""

_SURE_NAMES = ("modeloutput", "output")
"""A column with one of these names is taken for the output without a warning."""
_USUAL_NAMES = ("g", "y", "result", "response")
"""These names often mean the output, but may mean another column."""
_NUMBERING = re.compile(
    r"(?:run|case|sample|sim|simulation|eval|evaluation|job|row|point|trial|task|iter|iteration|)"
    r"(?:id|no\.?|nr\.?|num|number|index|idx|#|)|n|i|seed|unnamed:\d+"
)
_BOOKKEEPING = re.compile(
    r"(?:(?:run|cpu|wall|)time|duration|elapsed)(?:m?s|sec|min|h|)"
    r"|timestamp|date|seconds|weight|iterations|steps|rank"
)
"""Names of columns that number the rows, and of those that more often describe a run than give its
output."""
_FEWEST_TO_COUNT = 4
"""A column counts the rows if it has at least this many whole numbers, and they only rise."""


class Data(NamedTuple):
    """Simulations from a table.

    Attributes
    ----------
    points : (n, d)
        The inputs in physical units.
    outputs : dict
        Each is ``(n,)`` or ``(n, m)``, with NaN where the file says that the simulator crashed.
    doubts : list of str
        Warnings of whatever may have been misread.
    """

    points: Floats
    outputs: Named
    doubts: list[str]


def read_data(
    sheet: Sheet, space: Space, output: str | None = None, named: Sequence[str] = (OUTPUT,)
) -> Data:
    """Read simulations, keeping one row for each point.

    Parameters
    ----------
    sheet : Sheet
        It needs a column for each coordinate, in any order.
    space : Space
        The inputs, which give the columns' names and the values allowed.
    output : str or None
        The name of the column of an unnamed output. With None it is inferred from the header.
    named : sequence of str
        The outputs to read. An array has a numbered column for each element.
    """
    path, names = sheet.path, labels(space.columns)
    inputs, doubts = [sheet.place(name) for name in names], list[str]()
    columns = {name: sheet.places_of_array(output or name) for name in named}
    for name in (name for name in named if not columns[name]):
        if output or list(named) != [OUTPUT]:
            columns[name] = [sheet.place(output or name, inputs)]
        else:
            place, doubts = _output_place(sheet, inputs)
            columns[name] = [place]
    places = [place for own in columns.values() for place in own]
    owners = [output or name for name, own in columns.items() for _ in own]
    _check_distinct(sheet, [*names, *owners], [*inputs, *places])
    others = sorted(set(range(len(sheet.header))) - {*inputs, *places})
    for own in columns.values():
        crashed, unclear = marked_rows(sheet, own[0], others)
        doubts += unclear
        for row, place in itertools.product(np.flatnonzero(crashed), own):
            sheet.rows[row][1][place] = "nan"
    hint = ". Write `failed` for a simulation that gave no output"
    points, values = np.hsplit(sheet.numbers([*inputs, *places], hint), [len(inputs)])
    blocks = np.hsplit(values, np.cumsum(list(map(len, columns.values())))[:-1])
    for block in blocks:
        largest = block[np.arange(len(block)), np.abs(block).argmax(axis=1)]
        standing_in, far = stand_ins(largest, path.name)
        block[standing_in] = np.nan
        doubts += far

    lines = [line for line, _ in sheet.rows]
    check_support(space, points, [f"{path}, row {line}" for line in lines])
    kept = _without_repeats(path, points, values, lines)
    outputs = [block[kept] if block.shape[1] > 1 else block[kept, 0] for block in blocks]
    return Data(points[kept], dict(zip(named, outputs, strict=True)), list(dict.fromkeys(doubts)))


def contradictions(sheet: Sheet, scope: Scope) -> dict[str, str]:
    """For each constant or derived value that a column contradicts, the words that say how."""
    taken = [sheet.place(name) for name in labels(scope.inputs)]
    wide, found = scope.widen(scope.at(sheet.numbers(taken))), {}
    header = {key_of(cell) for cell in sheet.header}
    for column in (c for c in scope.columns[len(scope.inputs) :] if c.name != scope.swept):
        for index, label in enumerate(column.labels, column.start):
            with contextlib.suppress(JobError):  # A column of words is about something else.
                if key_of(label) not in header:
                    continue
                place = sheet.place(label, taken)
                rows = [row for row, cell in enumerate(sheet.column(place)) if is_number(cell)]
                own = replace(sheet, rows=[sheet.rows[row] for row in rows])
                given, ours = own.numbers([place])[:, 0], wide[rows, index]
                allowed = np.array(list(map(_half_a_digit, own.column(place))))
                allowed = (
                    np.minimum(allowed, _ROUNDED * np.abs(ours)) if column.constant else allowed
                )
                allowed = allowed + _PRINTED * np.abs(ours).max(initial=0) * (not column.constant)
                for row in np.flatnonzero(np.abs(given - ours) > allowed + _FLOATING * abs(ours))[
                    :1
                ]:
                    found[column.name] = (
                        f"{sheet.path}, row {own.rows[row][0]}: {sheet.header[place]} is "
                        f"{given[row]:.10g} there, but {label} is {ours[row]:.10g} in this job"
                    )
    return found


def _half_a_digit(cell: str) -> float:
    """How far rounding may have moved the number in a cell."""
    mantissa, _, exponent = tidy(cell).lower().partition("e")
    decimals = len(re.split(r"[.,]", f"{mantissa}.")[1])
    return 0.5 * 10.0 ** np.clip(float(exponent or 0) - decimals, -300, 300)


def _check_distinct(sheet: Sheet, names: list[str], places: list[int]) -> None:
    """Refuse to read one column for two names, such as R and r, which match it loosely."""
    owners: dict[int, str] = {}
    for name, place in zip(names, places, strict=True):
        if owners.setdefault(place, name) != name:
            raise JobError(
                f"{sheet.path}: the column {sheet.header[place]} would be read for both "
                f"{owners[place]} and {name}. Give each a column with exactly its name."
            )


def _output_place(sheet: Sheet, inputs: list[int]) -> tuple[int, list[str]]:
    """Return the output's column, with a warning if it goes by a name that may mean another."""
    keys = {i: key_of(cell) for i, cell in enumerate(sheet.header) if cell and i not in inputs}
    for name in (name for name in _SURE_NAMES if name in keys.values()):
        return sheet.place(name, inputs), []
    possible = [i for i, key in keys.items() if _may_be_output(sheet, i, key)]
    usual = [i for i, key in keys.items() if key in _USUAL_NAMES]
    rivals = [i for i in possible if i not in usual and not _BOOKKEEPING.fullmatch(keys[i])]
    remedy = "name the output's column `output`, or name it in method.data_output"
    chosen = usual or possible
    coordinate = [keys[i] for i in usual] == ["y"] and {"x", "z"} & {*keys.values()} and rivals
    if len(chosen) != 1 or coordinate or (rivals and chosen[0] not in possible):
        names = ", ".join(sheet.header[i] for i in possible)
        state = f"any of {names:.200} may be" if possible else "no column looks like"
        raise JobError(f"{sheet.path}: {state} the output; {remedy}")
    doubtful = rivals if usual else _BOOKKEEPING.fullmatch(keys[chosen[0]])
    doubt = (
        f"The column {sheet.header[chosen[0]]} of {sheet.path.name} was read as the output, for "
        f"its {'name' if usual else 'being the only one left'}. To be sure, {remedy}."
    )
    return chosen[0], [doubt] * bool(doubtful)


def _may_be_output(sheet: Sheet, place: int, key: str) -> bool:
    cells = sheet.column(place)
    if _NUMBERING.fullmatch(key) or is_status(sheet, place):
        return False
    if len(cells) >= _FEWEST_TO_COUNT and all(re.fullmatch(r"\d{1,15}(\.0+)?", c) for c in cells):
        return not np.all(np.diff(np.array(cells, dtype=float)) > 0)
    return len(cells) < _FEWEST_TO_COUNT or any(map(is_number, cells))


def _without_repeats(path: Path, points: Floats, outputs: Floats, lines: list[int]) -> list[int]:
    """Return one row number for each point: the first of its rows that has the most outputs.

    A rerun that succeeded therefore replaces a crash. `outputs` is ``(n, k)``.
    """
    kept: dict[bytes, int] = {}
    missing = np.isnan(outputs).sum(axis=1)
    for row, point in enumerate(points + 0.0):  # The sum turns -0.0 into 0.0.
        first = kept.setdefault(point.tobytes(), row)
        if first != row and not all(map(_agree, outputs[first], outputs[row])):
            raise JobError(
                f"{path}: rows {lines[first]} and {lines[row]} have the same inputs and different "
                "outputs. Remove the wrong one; if the model is noisy, keep their mean."
            )
        if missing[row] < missing[first]:
            kept[point.tobytes()] = row
    return list(kept.values())


def _agree(first: float, second: float) -> bool:
    """Whether two outputs at one point are equal but for rounding. A crash agrees with any."""
    crashed = math.isnan(first) or math.isnan(second)
    return crashed or math.isclose(first, second, rel_tol=_REPEAT_TOLERANCE)


def check_support(space: Space, points: Floats, places: list[str]) -> None:
    """Raise JobError if one of ``(n, d)`` points has a value that `space` cannot give.

    `places` says where each point comes from, for the message.
    """
    for place, column in enumerate(space.columns):
        outside, allowed = _outside(space, place, points)
        values = points[:, column.span]
        for row, index in np.argwhere(outside)[:1]:
            raise JobError(
                f"{places[row]}, {column.labels[index]}: {values[row, index]:.10g} is outside the "
                f"input's support, {allowed}. Check the column's units."
            )


def in_support(space: Space, points: Floats) -> Bools:
    """Tell which of ``(n, d)`` points `space` can give."""
    outside = np.hstack([_outside(space, i, points)[0] for i in range(len(space.columns))])
    return outside.sum(axis=1) == 0


def _outside(space: Space, index: int, points: Floats) -> tuple[Bools, str]:
    """Return which of an input's values its law cannot give, and in words those that it can."""
    marginal, values = space.marginals[index], points[:, space.columns[index].span]
    if index in space.conditional:
        with np.errstate(all="ignore"):
            ends = np.multiply.outer([-EXTREME_SCORE, EXTREME_SCORE], np.ones(values.shape))
            low, high = space.law_at(index, points)(ends)
        return ~((low <= values) & (values <= high)), "given the other inputs"
    with np.errstate(over="ignore"):
        low, high = marginal(np.array([-EXTREME_SCORE, EXTREME_SCORE]))
    slack = _SUPPORT_TOLERANCE * np.abs(values)
    outside = ~((low - slack <= values) & (values <= high + slack) & np.isfinite(values))
    if (law := discrete_law(marginal)) is None:
        return outside, f"[{low:.6g}, {high:.6g}]"
    return outside | ~np.isin(values, law.values), f"the discrete values in [{low:.6g}, {high:.6g}]"
