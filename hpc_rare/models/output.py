"""Finding an output in what a simulator wrote: the part, its numbers, and which to take."""

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Code, Diagnostic, Floats
from hpc_rare.files import workbook
from hpc_rare.files.sheet import is_number
from hpc_rare.files.text import MINUS, TERMINAL_CODES, decode
from hpc_rare.models import records, rows
from hpc_rare.models.model import Crash, Doubts, Reading, SetupError
from hpc_rare.models.number import ANY_NUMBER, Place, parse, read_at
from hpc_rare.models.timer import Expired, time_limit

_SEARCH_SECONDS = 2.0
"""The processor time that a regex is allowed on any text, however short."""
_SECONDS_A_CHARACTER = 1e-6
"""The time that it is allowed for each character besides. A regex that does not backtrack is a
hundred times quicker."""
_SURROUNDINGS = 5
"""Numbers that look alike, with this many characters on each side, are examined only once."""
_SHAPES = str.maketrans("123456789", "0" * 9)
_HEADING = "\N{RIGHT-POINTING DOUBLE ANGLE QUOTATION MARK}"
"""Stands for the heading of a part, so that the rest of its line does not begin a line."""

_CHOICES: dict[str, Callable[[Floats], np.intp | int]] = {
    "first": lambda values: 0,
    "last": lambda values: -1,
    "min": np.argmin,
    "max": np.argmax,
    "max-abs": lambda values: np.argmax(np.abs(values)),
}
"""The ways of choosing among many numbers. NumPy chooses NaN wherever there is one."""


class _Found(NamedTuple):
    """Numbers, the line of each by its place, and how many there were before any was chosen."""

    values: Floats
    line: Callable[[int], str]
    doubts: Doubts
    total: int


@dataclass(frozen=True)
class Source:
    """Where an output is. docs/simulators.md describes each field.

    With none of them, it is the last number on stdout.
    """

    file: str | None = None
    regex: str | None = None
    take: str | None = None
    groups: str | None = None
    after: str | None = None
    before: str | None = None
    column: str | int | None = None
    sheet: str | None = None
    key: str | None = None
    size: int | None = None

    def read(self, data: bytes) -> Reading:
        """The output in the bytes of the file. Raises `Crash` if there is none."""
        found = self._find(data)
        values, doubts = found.values, found.doubts
        if self.size not in (None, found.total):
            raise Crash(f"its output has {found.total:,} values, and `size` is {self.size:,}")
        if self.take == "all":
            for place in np.flatnonzero(np.isnan(values))[:1]:
                raise Crash(f"its output has `{found.line(place)}`, where a number should be")
            value = values[None] if len(values) > 1 else float(values[0])
            return Reading(value, doubts, found.line(0), found.total)
        if self.take is None and len(np.unique(values)) > 1:
            doubts["matches"] = Diagnostic(
                Code.MISREAD_OUTPUT,
                f"The output has {len(values):,} matches, from `{found.line(0)}` to "
                f'`{found.line(-1)}`, and the last was read. Say which is meant: take = "last", '
                '"first", "min", "max", "max_abs" or "all".',
            )
        place = int(_CHOICES[self.take or "last"](values))
        value = abs(values[place]) if self.take == "max-abs" else values[place]
        return Reading(float(value), doubts, found.line(place), found.total)

    def _find(self, data: bytes) -> _Found:
        file, is_book = self.file or "its output", workbook.is_workbook(data)
        raw, title = "" if is_book else re.sub(r"\r\n?", "\n", decode(data)[0]), self.sheet
        if is_book and (self.after or self.before or not isinstance(self.column, str)):
            raw, title, is_book = records.only_sheet(file, data, title), None, False
        with cut_off_after(len(raw)):
            text = self._part(re.sub(MINUS, "-", TERMINAL_CODES.sub("", raw)))
        if self.key is not None:
            values, cells = records.under_key(file, text, self.key), list[str]()
        elif isinstance(self.column, int):
            values, cells = records.numbered_column(file, text, self.column)
        elif self.column is not None:
            table = data if is_book else text.encode(errors="replace")
            values, cells = records.named_column(file, table, self.column, title)
        else:
            return self._matched(text, raw)
        name, doubts = self.key or self.column, rows.cut_off(text, cells) if cells else {}
        return _Found(values, lambda place: f"{name}: {values[place]:.10g}", doubts, len(values))

    def _part(self, text: str) -> str:
        """All that lies between each `after` and the next `before`."""
        if self.after is None and self.before is None:
            return text
        ends = [mark.start() for mark in _marks(self.before, text)] if self.before else []
        if self.after is None:
            return text[: ends[0]] + "\n"
        parts, reached = [], 0
        for mark in (mark for mark in _marks(self.after, text) if mark.start() >= reached):
            reached = next((end for end in ends if end >= mark.end()), len(text))
            part = text[mark.end() : reached] + "\n" * (reached < len(text))
            parts.append(_HEADING + part if self.regex else part.partition("\n")[2])
        return "".join(parts)

    def _matched(self, text: str, raw: str) -> _Found:
        with cut_off_after(len(text)):
            plain = self.regex and re.sub(rf"\\?{MINUS}", r"\\-", self.regex)
            matches = list(
                (re.compile(plain, re.MULTILINE) if plain else ANY_NUMBER).finditer(text)
            )
            if self.regex and not (matches or self.after or self.before):
                # A regex may also spell out the terminal codes.
                matches = list(re.finditer(self.regex, raw, re.MULTILINE))
        if not matches:
            cause = f"nothing matches {self.regex}" if self.regex else "its output holds no number"
            raise Crash(cause)
        places, doubts = self._places(matches)
        if self.regex is not None:
            start = matches[-1].end() if self.take in (None, "last") else 0
            stop = matches[0].start() if self.take == "first" else len(matches[0].string)
            with cut_off_after(len(text)):
                doubts |= rows.passed_over(places, start, stop)
        if self.take != "first" and places[-1].span[1] + len("E+0") >= len(text):
            doubts |= rows.cut_off(text, [place.word for place in places[-9:]])
        if self.take is None and self.regex and len({place.word for place in places}) > 1:
            last, own = read_at(places[-1], True)  # The others need not be numbers.
            values = np.append(np.full(len(places) - 1, np.nan if last == last else 0), last)
            return _Found(values, lambda index: places[index].line, own | doubts, len(places))
        taken = {"first": places[:1], "last": places[-1:]}.get(self.take or "last", places)
        values, own = _read_all(taken, self.regex is not None)
        return _Found(values, lambda index: taken[index].line, own | doubts, len(places))

    def _places(self, matches: list[re.Match[str]]) -> tuple[list[Place], Doubts]:
        """The first group of each match, or all of them. A group within another is part of it."""
        count = matches[0].re.groups
        if count < 2 or self.groups == "first":
            return [Place(match, min(1, count)) for match in matches], {}
        outer = [_outer_groups(match) for match in matches]
        if self.groups == "all":
            if not (places := [place for own in outer for place in own if place.word.strip()]):
                raise Crash(f"no group of {self.regex} holds a number")
            return places, {}
        further = (place for own in outer for place in own if place.group > 1)
        doubts = {}
        if left_out := next((place for place in further if is_number(place.word.strip())), None):
            doubts["groups"] = Diagnostic(
                Code.MISREAD_OUTPUT,
                f"Only the first group of the output's regex is read, but group {left_out.group} "
                f'holds a number too, in `{left_out.line}`. Say which is meant: groups = "all" or '
                '"first". Write (?:...) for a group that is no output.',
            )
        return [Place(match, 1) for match in matches], doubts


def read_number(text: str, regex: str | None, take: str | None = None) -> Reading:
    """The output in a text."""
    return Source(regex=regex, take=take).read(text.encode(errors="replace"))


def _marks(heading: str, text: str) -> list[re.Match[str]]:
    """Where a heading stands. It is plain text with any spacing, or else a regex."""
    # LOAD CASE 1 is not the start of LOAD CASE 12.
    end = r"(?!\.?\d)" if re.search(r"(?<![\d.])\d+\s*$", heading) else ""
    if marks := list(re.finditer(r"\s+".join(map(re.escape, heading.split())) + end, text)):
        return marks
    with contextlib.suppress(re.error, RecursionError, OverflowError):
        if marks := [mark for mark in re.finditer(heading + end, text, re.MULTILINE) if mark[0]]:
            return marks
    raise Crash(f"its output has no heading `{heading}`")


def _outer_groups(match: re.Match[str]) -> list[Place]:
    places, reached = [], 0
    for group in range(1, match.re.groups + 1):
        if match.start(group) >= reached and match[group]:
            places.append(Place(match, group))
            reached = match.end(group)
    return places


def _read_all(places: list[Place], by_regex: bool) -> tuple[Floats, Doubts]:
    text, values, doubts = places[0].match.string, np.empty(len(places)), dict[str, Diagnostic]()
    shapes, plain = text.translate(_SHAPES) if len(places) > 1 else text, set[str]()
    for index, (match, group) in enumerate(places):
        start, end = match.span(group)
        if (shape := shapes[max(0, start - _SURROUNDINGS) : end + _SURROUNDINGS]) in plain:
            with contextlib.suppress(ValueError, TypeError):
                values[index] = float(match[group])
                continue
        values[index], own = read_at(places[index], by_regex)
        doubts |= own
        if values[index] == parse(places[index].word.strip()):
            plain.add(shape)
    return values, doubts


@contextlib.contextmanager
def cut_off_after(characters: int) -> Iterator[None]:
    """Limit the time of a user's regex on a text of this length."""
    seconds = _SEARCH_SECONDS + _SECONDS_A_CHARACTER * characters
    try:
        with time_limit(seconds, processor=True):
            yield
    except Expired:
        raise SetupError(
            f"the output's regex was cut off after {seconds:.0f} s. It backtracks without end, as "
            "one with a repeat inside a repeat can: write (\\d+), and not ((\\d+)+)"
        ) from None
