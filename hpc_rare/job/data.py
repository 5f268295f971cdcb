"""Existing simulations from a table: which columns are the inputs, and which is the output."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpc_rare.core import Bools, Floats, JobError
from hpc_rare.inputs.marginals import EXTREME_SCORE, discrete_law
from hpc_rare.inputs.space import Space, labels
from hpc_rare.job.crash_marks import is_status, marked_rows, stand_ins
from hpc_rare.job.sheet import Sheet, is_number, key_of

_REPEAT_TOLERANCE = 1e-4
"""Two outputs at one point may differ by this share, since they may be printed with few digits."""
_SUPPORT_TOLERANCE = 1e-12
"""A value may pass an end of its input's support by this share, which is put down to rounding."""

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


def read_csv(
    path: Path, space: Space, output: str | None, named: Sequence[str] = ()
) -> tuple[Floats, Floats, list[str]]:
    """Read simulations from a CSV file, keeping one row for each point.

    Parameters
    ----------
    path : Path
        The file. It needs a column for each coordinate, in any order, and one for the output.
    space : Space
        The inputs, which give the columns' names and the values allowed.
    output : str or None
        The name of the output's column. With None it is inferred from the header.
    named : sequence of str
        The names of several outputs to read, in place of that one.

    Returns
    -------
    points : (n, d) array
        The inputs in physical units.
    outputs : (n,) or (n, len(named)) array
        The outputs, with NaN where the file says that the simulator crashed.
    doubts : list of str
        Warnings of whatever may have been misread.
    """
    names = labels(space.columns)
    sheet = Sheet.read(path, names)
    inputs = [sheet.place(name) for name in names]
    doubts: list[str] = []
    output_names = list(named) or ([output] if output else [])
    places = [sheet.place(name, inputs) for name in output_names]
    _check_distinct(sheet, [*names, *output_names], [*inputs, *places])
    if not places:
        place, doubts = _output_place(sheet, inputs)
        places = [place]
    others = [index for index in range(len(sheet.header)) if index not in (*inputs, *places)]
    for place in places:
        crashed, unclear = marked_rows(sheet, place, others)
        doubts += unclear
        for row in np.flatnonzero(crashed):
            sheet.rows[row][1][place] = "nan"
    table = sheet.numbers(
        [*inputs, *places], ". Write `failed` for a simulation that gave no output"
    )
    points, outputs = np.hsplit(table, [len(inputs)])
    for column in outputs.T:
        standing_in, far = stand_ins(column, path.name)
        outputs[standing_in] = np.nan
        doubts += far

    lines = [line for line, _ in sheet.rows]
    check_support(space, points, [f"{path}, row {line}" for line in lines])
    kept = _without_repeats(path, points, outputs, lines)
    return points[kept], outputs[kept] if named else outputs[kept, 0], list(dict.fromkeys(doubts))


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
        if not all(map(_agree, outputs[first], outputs[row])):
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
