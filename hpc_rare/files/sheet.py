"""Reading the cells of a CSV file or of a workbook, however it was saved.

Spreadsheets and scripts save such files with many encodings, delimiters, decimal marks, comments
and title lines, and these are worked out from the file itself. What could be read in two ways is
refused with its row, because a misread number would spoil the estimate unnoticed.
"""

import csv
import io
import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_rare.core import Floats, JobError
from hpc_rare.core.spelling import canonical, suggestion
from hpc_rare.files import workbook
from hpc_rare.files.text import MINUS, decode

MOST_BYTES = 100 * 2**20
"""The largest file. It is read whole, and this is far more than a surrogate can use."""
_HEADER_LINES = 300
"""The header is sought among this many first lines, because titles and notes may precede it."""
_UNIT_ROWS = 2
"""This many rows below the header may hold units or descriptions."""
_MOST_REFUSALS = 3
"""If no sheet of a workbook has the columns, the message says why for this many."""
_DELIMITERS = ",;\t| "
_COMMENT = re.compile(r"[ \t]*(?:#(?![A-Z/]+[!?0]*(?:[,;\t|]|$))|%|//|!)+[ \t]*")
"""The mark of a comment line. A spreadsheet's errors, such as #N/A, are none."""
_RULE = re.compile(r"[-=+|:_ \t]*[-=_]{3}[-=+|:_ \t]*|```\w*")
_SUMMARIES = "mean", "average", "median", "std", "stdev", "stddev", "total", "sum"
"""A row that begins with one of these words sums up the others."""
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_VALUE_IN_WORDS = re.compile(r"^[-+]?\d[\d.,]* |\d[.,]\d|^[^\W\d]+ \d+$")
"""A cell such as "12 kN" or "about 3.5" is a value with a remark, and no unit."""
_FAILURE = re.compile(
    rf"[-+]?[qs]?(?:nan|inf)\S*|n/?a|null|none|error|fail\w*|diverged|#.*|\*+|{workbook.NOT_COMPUTED}",
    re.IGNORECASE,
)
"""Such a cell stands for a missing number, and is no unit either."""
_IN_BRACKETS = r"\([^)]*\)|\[[^\]\d][^\]]*\]|\[1/[^\]]*\]"

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def key_of(name: str) -> str:
    """Return a column's name without its letter case, its spacing, or a unit in brackets."""
    name = re.sub(rf"\s*({_IN_BRACKETS})$", "", canonical(name).lstrip("#\ufeff "))
    return re.sub(r"[\s_-]", "", name).casefold()


@dataclass
class Sheet:
    """A file's `header`, and its `rows`, each with as many cells."""

    path: Path
    header: list[str]
    rows: list[Row]
    delimiter: str

    @classmethod
    def read(cls, path: Path, names: list[str], title: str | None = None) -> "Sheet":
        """Read a file that is to have columns of these names, among others.

        Of a workbook it reads the sheet with this `title`, or else the only one with those columns.
        """
        try:
            if path.stat().st_size > MOST_BYTES:
                raise JobError(f"{path} is over the limit of {MOST_BYTES >> 20} MB")
            data = path.read_bytes()
        except (OSError, ValueError) as error:
            raise JobError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
        return cls.of(path, data, names, title)

    @classmethod
    def of(
        cls, path: Path, data: bytes, names: list[str], title: str | None, by_solver: bool = False
    ) -> "Sheet":
        """The same, from the bytes of the file.

        A solver does not comment rows out, and a cell that it leaves empty is a missing number.
        """
        if not workbook.is_workbook(data):
            if title is not None:
                raise JobError(f"{path} is no workbook, so `sheet` would be ignored")
            return cls._of_text(path, decode(data)[0], names, by_solver)
        found, refusals = {}, []
        for own, text in workbook.texts(path, data, title).items():
            try:
                found[own] = cls._of_text(path, text, names, by_solver)
            except JobError as error:
                refusals.append(f"{error} (on the sheet {own})")
        if len(found) > 1:
            raise JobError(
                f"{path}: the sheets {', '.join(found):.200} all have the column {names[0]}. Say "
                f'which is meant, as in sheet = "{next(iter(found))}".'
            )
        if not found:
            raise JobError("\n".join(refusals[:_MOST_REFUSALS]) or f"{path} is empty")
        return next(iter(found.values()))

    @classmethod
    def _of_text(cls, path: Path, text: str, names: list[str], by_solver: bool) -> "Sheet":
        text = text.replace("\ufeff", "").rstrip("\x1a\0")
        if by_solver:
            text = re.sub(r"(?m)^(#\d+)(?=[,;\t])", r'"\1"', re.sub(r'(?m)^""$', "N/A", text))
        lines = re.sub(r"\r+\n|\r", "\n", text).split("\n")
        sheet = cls(path, *_table(path, lines, names))
        numbers = [[str(n), len(sheet.header) + 1] for n in range(1, len(sheet.rows) + 1)]
        if len(numbers) > 1 and [[row[0], len(row)] for _, row in sheet.rows] == numbers:
            sheet.header.insert(0, "")  # R gives its column of row numbers no name.
        sheet._drop_units([sheet.place(name) for name in names], by_solver)
        sheet.rows = [(n, row) for n, row in sheet.rows if key_of(row[0]) not in _SUMMARIES]
        if lines[-1].strip():
            sheet._check_last_row()
        sheet._square()
        return sheet

    def place(self, name: str, but: list[int] | None = None) -> int:
        """Return the index of the column called `name`. An exact match goes before a loose one."""
        header = ["" if index in (but or ()) else cell for index, cell in enumerate(self.header)]
        found = [i for i, cell in enumerate(header) if cell == name]
        found = found or [i for i, cell in enumerate(header) if canonical(cell) == canonical(name)]
        found = found or [i for i, cell in enumerate(header) if key_of(cell) == key_of(name)]
        if len(found) > 1:
            raise JobError(f"{self.path}: more than one column is named {name}")
        if found:
            return found[0]
        nearest = suggestion(name, filter(None, header))
        hint = "" if name.isascii() else " If it is there, save the file as UTF-8."
        raise JobError(f"{self.path}: there is no column {name}{nearest}{hint}")

    def places_of_array(self, name: str) -> list[int]:
        """The columns such as ``name[0]`` or ``name_1``, in order, if none has the name itself."""
        if key_of(name) in {key_of(cell) for cell in self.header if not cell.endswith(")")}:
            return []
        pattern = re.compile(
            rf"{re.escape(name)} ?[\[(_.]?(\d{{1,9}})[\])]?(?: *(?:{_IN_BRACKETS}))?", re.I
        )
        matches = ((pattern.fullmatch(canonical(cell)), i) for i, cell in enumerate(self.header))
        found = sorted((int(match[1]), place) for match, place in matches if match)
        for (number, _), (following, place) in itertools.pairwise(found):
            if following != number + 1:
                raise JobError(
                    f"{self.path}: the columns of the array {name} must be numbered without a gap "
                    f"or a repeat, but {self.header[place]} comes after number {number}"
                )
        return [place for _, place in found] if len(found) > 1 else []

    def column(self, place: int) -> list[str]:
        return [row[place] for _, row in self.rows]

    def numbers(self, places: list[int], hint: str = "") -> Floats:
        """Return these columns, ``(n, k)``. The `hint` follows an error in the last of them."""
        cells = [[tidy(row[place]) for place in places] for _, row in self.rows]
        decimal, table = self._decimal_mark(cells), np.empty((len(cells), len(places)))
        for index, (line, row) in enumerate(self.rows):
            for column, (place, text) in enumerate(zip(places, cells[index], strict=True)):
                try:
                    table[index, column] = _number(text, decimal)
                except ValueError:
                    cause = f"{row[place]!r:.80} is not a number" if text else "the cell is empty"
                    cause += hint * (place == places[-1])
                    raise JobError(
                        f"{self.path}, row {line}, {self.header[place]}: {cause}"
                    ) from None
        return table

    def _drop_units(self, places: list[int], by_solver: bool) -> None:
        """Leave out a first row in which these columns have words, and no numbers but a 1."""
        for _, row in self.rows[:_UNIT_ROWS]:
            cells = [row[place] if place < len(row) else "" for place in places]
            numeric = any(is_number(cell) and cell != "1" for cell in row)
            sign = _IN_BRACKETS if by_solver else r"[^\W\d]"
            words = any(re.search(r"[^\d\s.,]", cell) for cell in cells) or (
                not any(cells) and any(re.search(sign, cell) for cell in row)
            )
            words &= not all(map(_FAILURE.fullmatch, cells))
            if numeric or not words or any(map(_VALUE_IN_WORDS.search, map(canonical, cells))):
                return
            del self.rows[0]

    def _check_last_row(self) -> None:
        """A file that has no last line end may have been copied while it was being written."""
        *earlier, last = [len(row) for _, row in self.rows] or [0]
        if len(earlier) > 1 and last < min(earlier):
            raise JobError(f"{self.path}, row {self.rows[-1][0]}: it is cut off. Remove it.")

    def _square(self) -> None:
        width = len(self.header)
        if self.delimiter == " " and self.rows and all(len(row) < width for _, row in self.rows):
            raise JobError(
                f"{self.path}: the header has {width} names, but no row has as many cells. Where "
                "spaces part the cells, a name can have none in it, and no cell can be empty."
            )
        for line, row in self.rows:
            if any(row[width:]):
                hint = " Decimal commas need semicolons between the cells."
                raise JobError(
                    f"{self.path}, row {line}: it has more cells than the header."
                    + hint * (self.delimiter == ",")
                )
            row += [""] * (width - len(row))

    def _decimal_mark(self, cells: list[list[str]]) -> str:
        """Return the mark that some cell proves to be the decimal one. "1,234" proves nothing."""
        proof: dict[str, tuple[int, str]] = {}
        unclear: dict[str, tuple[int, str]] = {}
        for (line, _), texts in zip(self.rows, cells, strict=True):
            for text in texts:
                if marks := re.findall(r"[.,]", text):
                    grouped = re.fullmatch(_GROUPED.format(re.escape(marks[-1])), text)
                    (unclear if grouped else proof).setdefault(marks[-1], (line, text))
        if len(proof) == 2:
            (first, one), (second, other) = proof.values()
            raise JobError(
                f"{self.path}: row {first} has {one} but row {second} has {other}. Use one decimal "
                "mark."
            )
        if proof:
            return next(iter(proof))
        if doubtful := unclear.get(",") or (self.delimiter == ";" and unclear.get(".")):
            raise JobError(
                f"{self.path}, row {doubtful[0]}: {doubtful[1]} may have a decimal mark or a "
                "thousands separator. Save the numbers without separators, or with more decimals."
            )
        return "."


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark."""
    return bool(re.fullmatch(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?", tidy(cell)))


def _table(path: Path, lines: list[str], names: list[str]) -> tuple[list[str], list[Row], str]:
    """Return the header, the rows below it, and their delimiter.

    The header is the early line that, split by one of the delimiters, has the most of the `names`.
    In a tie a plain line goes first, and then a comment that has as many cells as the rows.
    """
    wanted = set(map(key_of, names))

    def fitness(choice: tuple[int, str]) -> tuple[int, bool, bool, int]:
        index, mark = choice
        keys = [key_of(cell) for cell in _header(path, lines[index], mark)]
        plain, below = not _COMMENT.match(lines[index]), lines[index + 1 : 2 * _HEADER_LINES]
        fits = plain or len(keys) in _widths(path, below, mark).values()
        return len(wanted.intersection(keys)), plain, fits, 0 if mark == " " else len(keys)

    early = [index for index, line in enumerate(lines[:_HEADER_LINES]) if _may_name(line)]
    choices = [(index, mark) for index in early for mark in _DELIMITERS]
    if not choices:
        columns, state = ", ".join(names), "has no header" if any(lines) else "is empty"
        raise JobError(f"{path} {state}. Its first row must name the columns: {columns:.200}")
    first, mark = max(choices, key=fitness)
    header = _header(path, lines[first], mark)
    if _COMMENT.match(lines[first]):
        # NumPy writes its header as it is given, whatever the delimiter of the rows.
        widths = _widths(path, lines[first + 1 :], mark)
        fitting = [each for each, width in widths.items() if width == len(header)]
        numbered = widths.get(mark) == len(header) + 1 and re.match(r"\s*#\s", lines[first])
        if numbered and not fitting and _counts_rows(lines[first + 1 :]):
            header = ["#", *header]
        mark = next(iter(fitting), mark)

    body = ["" if _is_note(line) or line == lines[first] else line for line in lines[first + 1 :]]
    rows = [(line, row) for line, row in _rows(path, body, mark, first + 2) if row != header]
    for line, row in rows:
        swallowed = [rest for cell in row for rest in cell.split("\n")[1:]]
        if any(
            sum(map(is_number, rest.split(mark))) > min(1, len(names) - 1) for rest in swallowed
        ):
            raise _unclosed(path, line)
    return header, rows, mark


def _may_name(line: str) -> bool:
    """Whether a line has a word, and not just the exponents of numbers."""
    return bool(re.search(r"(?<![\d.])[^\W\d]", line))


def _is_note(line: str) -> bool:
    return bool(_COMMENT.match(line) or _RULE.fullmatch(line[:1000]))


def _first_rows(lines: list[str]) -> list[str]:
    plain = (line for line in lines if line.strip() and not _is_note(line))
    return list(itertools.islice(plain, _UNIT_ROWS + 1))


def _widths(path: Path, lines: list[str], likeliest: str) -> dict[str, int]:
    """The number of cells that each delimiter gives an early row."""
    marks = likeliest, *_DELIMITERS
    return {mark: len(_split(path, row, mark)) for row in _first_rows(lines)[-1:] for mark in marks}


def _counts_rows(lines: list[str]) -> bool:
    """Whether the rows begin with whole numbers, so that a "#" above them is a column's name."""
    return all(row.split()[0].isdigit() for row in _first_rows(lines))


def _header(path: Path, line: str, delimiter: str) -> list[str]:
    comment = _COMMENT.match(line)
    cells = _split(path, line[comment.end() if comment else 0 :], delimiter)
    return [cell for cell in cells if delimiter != " " or not re.fullmatch(_IN_BRACKETS, cell)]


def _split(path: Path, line: str, delimiter: str) -> list[str]:
    rows = _rows(path, [line], delimiter, 1) if len(line) < csv.field_size_limit() else []
    return rows[0][1] if rows else [cell.strip() for cell in line.split(delimiter)]


def _rows(path: Path, lines: list[str], delimiter: str, first: int) -> list[Row]:
    """Split `lines` into cells, leaving out empty rows. `first` is the first line's number."""
    text = "\n".join(" ".join(line.split()) if delimiter == " " else line for line in lines)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], first
    try:
        for row in reader:
            rows.append((line, [cell.strip() for cell in row]))
            line = first + reader.line_num
    except csv.Error as error:
        if first + reader.line_num > line + 1:
            raise _unclosed(path, line) from None
        raise JobError(f"{path}, row {line}: {error}") from None
    return [(line, row) for line, row in rows if any(row)]


def _unclosed(path: Path, line: int) -> JobError:
    return JobError(
        f'{path}, row {line}: a quote (") is not closed, and would swallow the rows below it.'
    )


def tidy(cell: str) -> str:
    """Undo a spreadsheet's quoting, minus sign and spaced digits, and Fortran's exponents."""
    cell = re.sub(MINUS, "-", re.sub(r"^'|^=\"(.*)\"$", r"\1", cell))
    cell = re.sub(r"(?<=\d)[ \u00a0\u2009\u202f'\u2019](?=\d{3}(?!\d))", "", cell)
    return re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", re.sub(r"(\.\d+)([-+]\d{3})$", r"\1e\2", cell))


def _number(text: str, decimal: str) -> float:
    whole, mark, fraction = text.partition(decimal)
    separator = "," if decimal == "." else "."
    if separator in whole and not re.fullmatch(_GROUPED.format(re.escape(separator)), whole):
        raise ValueError(text)
    if "_" in text or separator in fraction:
        raise ValueError(text)
    return float(whole.replace(separator, "") + "." * bool(mark) + fraction)
