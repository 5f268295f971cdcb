"""Reading existing simulations from a CSV file.

Spreadsheets save such files with many encodings, delimiters, decimal marks and title lines, and
these are worked out from the file itself. What could be read in two ways is refused with its row,
because a misread number would spoil the estimate unnoticed.
"""

import csv
import io
import math
import re
from pathlib import Path

import numpy as np

from hpc_rare.core import Floats, JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.inputs.marginals import EXTREME_SCORE, discrete_law
from hpc_rare.inputs.space import Space, labels
from hpc_rare.job.fields import reported_as
from hpc_rare.models.template import decode

MOST_BYTES = 100 * 2**20
"""The largest file. It is read whole, and this is far more than a surrogate can use."""
_HEADER_LINES = 30
"""The header is sought among this many first lines, because titles and notes may precede it."""
_REPEAT_TOLERANCE, _SUPPORT_TOLERANCE = 1e-4, 1e-12
"""The relative differences that are put down to rounding: between two outputs at one point, which
may be printed with few digits, and between a value and an end of its input's support."""

_OUTPUT_NAMES = ("model output", "output", "g", "y", "result", "response")
_STATUS_NAMES, _ID_NAMES = {"status", "modelstatus"}, {"id", "run", "index", "n", "no", "case"}
_CRASH_MARKS = ("nan", "failed", "fail", "na", "n/a", "#n/a")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def read_csv(path: Path, space: Space, output: str | None) -> tuple[Floats, Floats]:
    """Read simulations from a CSV file, keeping one row for each point.

    Parameters
    ----------
    path : Path
        The file. It needs a column for each coordinate, in any order, and one for the output.
    space : Space
        The inputs, which give the columns' names and the values allowed.
    output : str or None
        The name of the output's column. With None it is inferred from the header.

    Returns
    -------
    points : (n, d) array
        The inputs in physical units.
    outputs : (n,) array
        The outputs, with NaN where the file says that the simulator crashed.
    """
    names = labels(space.columns)
    header, rows, delimiter = _table(path, names)
    places = [_place(path, header, name) for name in names]
    places.append(_output_place(path, header, places, output))
    status = [i for i, cell in enumerate(header) if _key(cell) in _STATUS_NAMES and i not in places]

    cells = []
    for line, row in rows:
        if any(row[len(header) :]):
            hint = " Decimal commas need semicolons between the cells." * (delimiter == ",")
            raise JobError(f"{path}, row {line}: it has more cells than the header.{hint}")
        row += [""] * (len(header) - len(row))
        crashed = status and row[status[0]].lower() == "failed"
        if crashed or row[places[-1]].lower() in _CRASH_MARKS:
            row[places[-1]] = "nan"
        cells.append([_tidy(row[place]) for place in places])

    lines = [line for line, _ in rows]
    decimal = _decimal_mark(path, cells, lines, delimiter)
    table = np.empty((len(rows), len(places)))
    for index, (line, row) in enumerate(rows):
        for column, (place, text) in enumerate(zip(places, cells[index], strict=True)):
            try:
                table[index, column] = _number(text, decimal)
            except ValueError:
                cause = f"{row[place]!r} is not a number" if text else "the cell is empty"
                if column == len(names):
                    cause += ". Write `failed` for a simulation that gave no output"
                raise JobError(f"{path}, row {line}, {header[place]}: {cause}") from None
    check_support(space, table[:, :-1], [f"{path}, row {line}" for line in lines])
    table = table[_without_repeats(path, table, lines)]
    return table[:, :-1], table[:, -1]


def _without_repeats(path: Path, table: Floats, lines: list[int]) -> list[int]:
    """Return one row number for each point. A rerun that succeeded replaces a crash."""
    kept: dict[bytes, int] = {}
    for row, values in enumerate(table + 0.0):
        first = kept.setdefault(key := values[:-1].tobytes(), row)
        earlier, output = float(table[first, -1]), float(values[-1])
        if math.isnan(earlier):
            kept[key] = row
        elif not (math.isnan(output) or math.isclose(earlier, output, rel_tol=_REPEAT_TOLERANCE)):
            raise JobError(
                f"{path}: rows {lines[first]} and {lines[row]} have the same inputs and different "
                "outputs. Remove the wrong one; if the model is noisy, keep their mean."
            )
    return list(kept.values())


def check_support(space: Space, points: Floats, places: list[str]) -> None:
    """Raise JobError if one of ``(n, d)`` points has a value that `space` cannot give.

    `places` says where each point comes from, for the message.
    """
    for column, marginal in zip(space.columns, space.marginals, strict=True):
        values = points[:, column.span]
        with np.errstate(over="ignore"):
            low, high = marginal(np.array([-EXTREME_SCORE, EXTREME_SCORE]))
        slack = _SUPPORT_TOLERANCE * np.abs(values)
        outside = ~((low - slack <= values) & (values <= high + slack) & np.isfinite(values))
        allowed = f"[{low:.6g}, {high:.6g}]"
        if (law := discrete_law(marginal)) is not None:
            outside |= ~np.isin(values, law.values)
            allowed = f"the discrete values in {allowed}"
        for row, index in np.argwhere(outside)[:1]:
            raise JobError(
                f"{places[row]}, {column.labels[index]}: {values[row, index]:.10g} is outside the "
                f"input's support, {allowed}. Check the column's units."
            )


def _table(path: Path, names: list[str]) -> tuple[list[str], list[Row], str]:
    """Return the header, the rows below it, and the delimiter.

    The header is the early line that, split by one of the delimiters, names the most inputs.
    """
    with reported_as(f"method.data: cannot read {path}", OSError):
        if path.stat().st_size > MOST_BYTES:
            raise JobError(f"{path} is over the limit of {MOST_BYTES >> 20} MB")
        data = path.read_bytes()
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise JobError(f"{path} is a workbook. Save the sheet as CSV.")
    text = re.sub(r"\r+\n|\r", "\n", decode(data)[0].lstrip("\ufeff").rstrip("\x1a\0"))
    wanted, lines = set(map(_key, names)), text.split("\n")

    def named(choice: tuple[int, str]) -> tuple[int, int]:
        cells = _rows(path, lines[choice[0] : choice[0] + 1], choice[1], 1)
        keys = [_key(cell) for cell in cells[0][1]] if cells else []
        return len(wanted.intersection(keys)), len(keys) * (choice[1] != " ")

    choices = [(line, mark) for line in range(len(lines[:_HEADER_LINES])) for mark in ",;\t| "]
    first, delimiter = max(choices, key=named)
    if not (rows := _rows(path, lines[first:], delimiter, first + 1)):
        columns = ", ".join(names)
        raise JobError(f"{path} is empty. Its first row must name the columns: {columns:.200}")
    header = rows[0][1]
    # Files pasted together repeat their header, and some have comment lines.
    body = [(n, row) for n, row in rows[1:] if row != header and not row[0].startswith("# ")]
    return header, body, delimiter


def _rows(path: Path, lines: list[str], delimiter: str, first: int) -> list[Row]:
    """Split `lines` into cells, leaving out empty rows. `first` is the first line's number."""
    text = "\n".join(line.strip() if delimiter == " " else line for line in lines)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(first + reader.line_num - 1, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise JobError(f"{path}, row {first + reader.line_num - 1}: {error}") from None
    return [(line, row) for line, row in rows if any(row)]


def _key(name: str) -> str:
    """Return a column's name without its letter case, its spacing, or a unit in brackets."""
    name = re.sub(r"\s*(\([^)]*\)|\[[^\]\d][^\]]*\])$", "", name.lstrip("#\ufeff "))
    return re.sub(r"[\s_-]", "", name).casefold()


def _place(path: Path, header: list[str], name: str) -> int:
    """Return the index of the column called `name`. An exact match goes before a loose one."""
    exact = [i for i, cell in enumerate(header) if cell == name]
    found = exact or [i for i, cell in enumerate(header) if _key(cell) == _key(name)]
    if len(found) > 1:
        raise JobError(f"{path}: more than one column is named {name}")
    if found:
        return found[0]
    nearest = suggestion(name, filter(None, header))
    hint = "" if name.isascii() else " If it is there, save the file as UTF-8."
    raise JobError(f"{path}: there is no column {name}{nearest}{hint}")


def _output_place(path: Path, header: list[str], inputs: list[int], name: str | None) -> int:
    """Return the output's column: the one named, one with a usual name, or the only one left."""
    others = ["" if index in inputs else cell for index, cell in enumerate(header)]
    keys = {_key(cell) for cell in others if cell}
    usual = [name for name in _OUTPUT_NAMES if _key(name) in keys]
    if name is None and usual and (len(usual) == 1 or "output" in usual[0]):
        name = usual[0]
    if name is None and len(keys) == 1 and not keys & _ID_NAMES:
        name = next(filter(None, others))
    if name is None:
        remedy = "name the output's column `output`, or name it in method.data_output"
        raise JobError(f"{path}: {remedy}")
    return _place(path, others, name)


def _tidy(cell: str) -> str:
    """Undo a spreadsheet's quoting, minus sign and spaced digits, and Fortran's D exponent."""
    cell = re.sub(r"^'|^=\"(.*)\"$", r"\1", cell).replace("\N{MINUS SIGN}", "-")
    cell = re.sub(r"(?<=\d)[ \u00a0\u202f'\u2019](?=\d{3}(?!\d))", "", cell)
    return re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", cell)


def _decimal_mark(path: Path, cells: list[list[str]], lines: list[int], delimiter: str) -> str:
    """Return the mark that some cell proves to be the decimal one. "1,234" proves nothing."""
    proof: dict[str, tuple[int, str]] = {}
    unclear: dict[str, tuple[int, str]] = {}
    for line, texts in zip(lines, cells, strict=True):
        for text in texts:
            if marks := re.findall(r"[.,]", text):
                grouped = re.fullmatch(_GROUPED.format(re.escape(marks[-1])), text)
                (unclear if grouped else proof).setdefault(marks[-1], (line, text))
    if len(proof) == 2:
        (first, one), (second, other) = proof.values()
        raise JobError(
            f"{path}: row {first} has {one} but row {second} has {other}. Use one decimal mark."
        )
    if proof:
        return next(iter(proof))
    if doubtful := unclear.get(",") or (delimiter == ";" and unclear.get(".")):
        raise JobError(
            f"{path}, row {doubtful[0]}: {doubtful[1]} may have a decimal mark or a thousands "
            "separator. Save the numbers without separators, or with more decimals."
        )
    return "."


def _number(text: str, decimal: str) -> float:
    whole, mark, fraction = text.partition(decimal)
    separator = "," if decimal == "." else "."
    if separator in whole and not re.fullmatch(_GROUPED.format(re.escape(separator)), whole):
        raise ValueError(text)
    if "_" in text or separator in fraction:
        raise ValueError(text)
    return float(whole.replace(separator, "") + "." * bool(mark) + fraction)
