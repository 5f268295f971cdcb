"""Signs that a solver's table lacks a row, or the end of one.

A regex passes over whatever does not match it. A row with NaN in it is then simply not seen, and
the largest of the other rows would stand for a solver that has broken down.
"""

import re
from collections.abc import Sequence

from hpc_rare.core import Code, Diagnostic
from hpc_rare.models.model import Crash, Doubts
from hpc_rare.models.number import ANY_NUMBER, NOT_FINITE, Place, line_at

_SURE = (
    rf"(?<![\w.])(?<![^\W\d]-)(?:{NOT_FINITE}(?:\(\w*\))?|[-+]?(?:[qs]nan|nan[qs])\b)(?![- ]norm)"
    r"|(?<![\w.])[-+]?\d\.\d+\+\d{3}(?!\d)"
)
"""NaN, infinity, and a number so large that Fortran has dropped its E."""
_UNSURE = (
    r"\*{3,}|(?<![\w,.])[-+]?\d+,\d+(?![\d,.])|(?<![^\s,;=:|])"
    r"(?:n/?a|null|none|undefined|error|failed|diverged|overflow|-{2,}|[?#]{2,})(?![^\s,;|])"
)
"""What else solvers print in place of a number. It is also found in banners and messages, so it
counts only in a line that has the shape of a matching one."""
_NO_NUMBER = re.compile(f"{_SURE}|{_UNSURE}", re.IGNORECASE)
_TOKEN = re.compile(rf"{_NO_NUMBER.pattern}|{ANY_NUMBER.pattern}|(?P<word>[^\W\d]\w*)", re.I)
_MOST_TRIED = 2000
"""At most this many lines with such a word are tried, which bounds the time."""
_WIDEST_FIELD = 30
"""A longer run of asterisks or dashes is a banner."""
_LABEL = re.compile(r"(?:\\.|[^\\(|])*?[^\W\d](?:\\.|[^\\(|])*(?=\((?!\?))")
"""The part of a regex before its group, if that has a word."""
_UNREAD = re.compile(rf"[ \t]*(?:({NOT_FINITE}|\*{{3}})|-\.?\d)", re.IGNORECASE)
_DANGLING = re.compile(r"\d\.?(?:[EeDd][-+]?|[ED][-+]\d|[ed]\+\d)\Z")
"""The end of a text that stops within an exponent."""
_TAIL = 2000
"""The numbers in this many last characters show how the solver writes them."""


def passed_over(places: Sequence[Place], start: int, stop: int) -> Doubts:
    """Look between two offsets for a row that the regex would match, if it had a usual number.

    One with no number is a crash, and one with a negative number is a doubt.
    """
    text, pattern = places[0].match.string, places[0].match.re
    first, last = places[0].match.start(), places[-1].span[0]
    rows = {_line(text, place.span[0]) for place in (*places[:_MOST_TRIED], places[-1])}
    for kind in (_SURE, _UNSURE):
        words = re.compile(kind, re.IGNORECASE).finditer(text, start, stop)
        for _, word in zip(range(_MOST_TRIED), words, strict=False):
            line = _line(text, word.start())
            if not _matches_once_mended(pattern, line, places[0].word.strip()):
                continue
            is_banner = len(word[0]) > _WIDEST_FIELD or not re.search(r"\w", line)
            if is_banner and not (first < word.start() < last and line.strip() == word[0]):
                continue
            if kind is _SURE or _is_like(line, rows, any_label=word[0].startswith("*")):
                shown = line_at(text, *word.span())
                raise Crash(f"its output has `{shown}`, where a number should be")
    return _after_labels(places, start, stop)


def _line(text: str, offset: int) -> str:
    end = text.find("\n", offset)
    return text[text.rfind("\n", 0, offset) + 1 : end if end >= 0 else None]


def _shape(line: str) -> tuple[str, ...]:
    """A line's words, with an empty one for each number and for each thing in place of one."""
    return tuple(token["word"] or "" for token in _TOKEN.finditer(line))


def _is_like(line: str, rows: set[str], any_label: bool) -> bool:
    """Whether a line has a row's shape. Its words may differ, if those of the rows do."""
    own, shapes = _shape(line), set(map(_shape, rows))
    if any_label or len(shapes) > 1:
        return list(map(bool, own)) in [list(map(bool, shape)) for shape in shapes]
    return own in shapes


def _matches_once_mended(pattern: re.Pattern[str], line: str, number: str) -> bool:
    """Whether a line has more matches if this number stands for all that are missing."""
    padded = re.compile(rf" *(?:{_NO_NUMBER.pattern})", re.IGNORECASE)
    mended = (
        _NO_NUMBER.sub(lambda _: number, line),
        _NO_NUMBER.sub(lambda _: f" {number}", line),
        padded.sub(lambda word: number.rjust(len(word[0])), line),
    )
    return max(len(pattern.findall(each)) for each in mended) > len(pattern.findall(line))


def _after_labels(places: Sequence[Place], start: int, stop: int) -> Doubts:
    """The same for a row that has the regex's label, which may stand on an earlier line."""
    text, starts = places[0].match.string, {place.match.start() for place in places}
    try:
        label = re.compile((_LABEL.match(places[0].match.re.pattern) or [r"\Z."])[0], re.MULTILINE)
    except re.error:
        return {}
    for row in label.finditer(text, start, stop):
        if row.start() not in starts and (value := _UNREAD.match(text, row.end())):
            line = line_at(text, *row.span())
            if value[1]:
                raise Crash(f"its output has `{line}`, where a number should be")
            doubt = f"The output's regex passes over `{line}`, for its minus sign."
            return {"missed": Diagnostic(Code.MISREAD_OUTPUT, doubt)}
    return {}


def cut_off(text: str, words: Sequence[str]) -> Doubts:
    """A doubt if a text ends within the last of the `words` that were read from it.

    Many programs end their last line without a line end, so the number must look cut short too.
    """
    last, earlier = words[-1].strip(), [word.strip() for word in words[-9:-1]]
    if not re.search(rf"{re.escape(last)}(?:[EeDd][-+]?\d*)?\Z", tail := text[-_TAIL:]):
        return {}
    if not earlier:
        earlier = [word for word in ANY_NUMBER.findall(tail)[:-1] if re.search(r"\.\d+[EeD]", word)]
    lengths = {len(word.partition(".")[2]) for word in earlier}
    shortest = min(lengths, default=0) / (1 if len(lengths) == 1 and len(earlier) > 1 else 2)
    loses_exponent = bool(earlier) and all("e" in word.lower() for word in earlier)
    is_short = len(last.partition(".")[2]) < shortest or (
        loses_exponent and "e" not in last.lower()
    )
    if not (is_short or _DANGLING.search(tail)):
        return {}
    doubt = (
        f"A simulation's output ends with `{line_at(tail, len(tail), len(tail))}` and no line end, "
        "so its last number may be cut short. Name the last line of a sound run in model.finished."
    )
    return {"cut": Diagnostic(Code.MISREAD_OUTPUT, doubt)}
