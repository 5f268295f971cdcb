"""Outputs that a simulator writes with their names: a column of a table, or a key of JSON."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from hpc_rare.core import Floats, JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.files import workbook
from hpc_rare.files.sheet import Sheet, is_number
from hpc_rare.models.model import Crash
from hpc_rare.models.number import parse

_LOST = re.compile(r"[-+]?(?:nan|inf|infinity)|\*{3,30}", re.IGNORECASE)
"""What begins a line of numbers, if its first number is lost."""
_DECIMAL_COMMA = re.compile(r'\d,\d+\s+[-+]?\d|\d\s+[-+]?\d+,\d|"[-+]?[\d.]+,\d[^"]*"')
"""A comma between digits, where spaces or quotes already part the cells."""


def named_column(file: str, data: bytes, name: str, title: str | None) -> tuple[Floats, list[str]]:
    """The numbers below a name, and their cells."""
    try:
        sheet = Sheet.of(Path(file), data, [name], title, by_solver=True)
        if not sheet.rows:
            raise Crash(f"{file} has no rows below {name}")
        return sheet.numbers([place := sheet.place(name)])[:, 0], sheet.column(place)
    except JobError as error:
        raise Crash(str(error)) from None


def only_sheet(file: str, data: bytes, title: str | None) -> str:
    """The text of a workbook's sheet of this title, or of the only one that it has."""
    try:
        texts = workbook.texts(Path(file), data, title)
    except JobError as error:
        raise Crash(str(error)) from None
    if len(texts) > 1:
        raise Crash(f"{file} has the sheets {', '.join(texts):.200}. Name one in `sheet`")
    return "".join(texts.values())


def numbered_column(file: str, text: str, number: int) -> tuple[Floats, list[str]]:
    """The same for a column that is counted from 1, in the lines that begin with a number.

    The brackets about a vector, as OpenFOAM writes them, are passed over.
    """
    cells, width = [], 0
    for index, line in enumerate(text.split("\n"), start=1):
        marks = r"\s*;\s*" if ";" in line else r"\s*,\s*|\s+"
        row = re.split(marks, re.sub(r'[()"]', " ", line).strip())
        is_lost = _LOST.fullmatch(row[0]) and all(
            is_number(cell) or _LOST.fullmatch(cell) or cell == "ind" for cell in row
        )
        if not (is_number(row[0]) or is_lost):
            continue
        if ";" not in line and _DECIMAL_COMMA.search(line):
            raise Crash(f"{file}, line {index}: its commas may be decimal marks")
        if len(row) < number:
            raise Crash(f"{file}, line {index}: it has only {len(row)} of {number} columns")
        if len(row) != (width := width or len(row)):
            raise Crash(
                f"{file}, line {index}: it has {len(row)} cells, and the lines before have "
                f"{width}. If the file has several tables, choose one with `after` or `before`"
            )
        cells.append(row[number - 1])
    if not cells:
        raise Crash(f"{file} has no line of numbers")
    return np.array([parse(cell.replace(",", ".")) for cell in cells]), cells


def under_key(file: str, text: str, key: str) -> Floats:
    """The numbers at a path such as ``peak.sag`` or ``steps[2].drift``.

    A name that follows a list is taken from each of its items.
    """
    try:
        found = _numbers(
            _descend(json.loads(text, parse_int=float, object_pairs_hook=_unique), key)
        )
    except (ValueError, RecursionError) as error:
        raise Crash(f"{file} is not whole JSON: {error}") from None
    except Crash as crash:
        raise Crash(f"in {file}, {crash}") from None
    if not found:
        raise Crash(f"in {file}, {key} holds no number")
    return np.array(found)


_REPEATED = object()


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for name, value in pairs:
        table[name] = value if table.get(name, value) in [value] else _REPEATED
    return table


def _descend(value: Any, path: str) -> Any:
    if not path:
        return value
    if isinstance(value, list):
        if not (index := re.match(r"\[?(-?\d{1,9})\]?(?:\.|(?=\[)|$)", path)):
            return [_descend(item, path) for item in value]
        if not -len(value) <= int(index[1]) < len(value):
            raise Crash(f"a list of {len(value):,} has no item {index[1]}")
        return _descend(value[int(index[1])], path[index.end() :])
    if not isinstance(value, dict):
        raise Crash(f"{value!r:.40} has no key {path}")
    # A name may itself have a dot in it, so the longest that fits is taken.
    fitting = [
        k for k in value if k and path.startswith(k) and path[len(k) :][:1] in ("", ".", "[")
    ]
    if not fitting:
        wanted = re.split(r"[.\[]", path)[0]
        raise Crash(f"there is no key {wanted}{suggestion(wanted, value)}")
    name = max(fitting, key=len)
    return _descend(value[name], path[len(name) :].removeprefix("."))


def _numbers(value: Any) -> list[float]:
    if isinstance(value, list):
        return [number for item in value for number in _numbers(item)]
    if isinstance(value, dict):
        raise Crash(f"the key leads to a table{suggestion('', value)}")
    if value is None or value is _REPEATED:
        raise Crash("the value is null" if value is None else "the key has two different values")
    return [parse(value.strip()) if isinstance(value, str) else float(value)]
