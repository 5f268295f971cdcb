"""Reading one number from what a simulator printed.

A wrong number is worse than none, because it would spoil the estimate unnoticed. So Fortran's
spellings are understood. What is surely only a part of a number is not read, and what may be is
read with a doubt, which shows the line and becomes a warning.
"""

import contextlib
import re
from typing import NamedTuple

from hpc_rare.core import Code, Diagnostic
from hpc_rare.files.text import MINUS
from hpc_rare.models.model import Crash, Doubts, SetupError

_GAP = "[ \u00a0\u2009\u202f'\u2019_]"
"""What may stand between groups of three digits."""

# Fortran writes D for E, and drops the letter before an exponent of three digits: 1.5+103.
_NUMBER = r"[-+]?(?:\d+\.\d+[-+]\d{3}(?!\d)|(?:\d+\.?\d*|\.\d+)(?:[EDQ][-+]?\d+)?)"
NOT_FINITE = r"[-+]?(?:1\.\#[A-Z]+\d*|(?:nan|inf|infinity)\b)"
_OVERFLOWED_FIELD = r"(?<=[=:])[ \t]*\*{3,}|\*{3,}(?=\s*\Z)"
ANY_NUMBER = re.compile(rf"(?<![\w.])(?:{NOT_FINITE}|{_NUMBER})|{_OVERFLOWED_FIELD}", re.IGNORECASE)
_EXPONENT = re.compile(r"[EDQ][-+]?\d+", re.IGNORECASE)
_CONTEXT = 60
"""The characters on each side of a number that are searched for more of it, and shown."""

# The patterns below see a number in its line, with \0 at its start and \1 at its end.
_COMMA = re.compile(r"(?<![\d.,])\d+(?:,\d{3})*,\0(?:\d+\x01|\d{3}\.)")
_COMMA_AFTER = re.compile(r"\0[^.]*\x01,\d")
_POWER = re.compile(r"[\w)\]](?:\^|\*\*)[({]?\0[-+]?\d{1,3}\x01(?!\*)")
_GREEDY = re.compile(r"(?:(?<!\\)\.|\\[SwDW])[*+]\((?!\?)")
"""A wildcard just before a regex's group, which takes all but the end of the number."""
_SUFFIX = r"(?:[Mm][Ee][Gg]|[fpnu\u00b5\u03bcmkMGT])(?:[sVAFHW]|Hz|[Oo]hms?)?(?![\w/^*])"
_DOUBTS = {
    "it may be only a part of a number whose thousands are spaced": re.compile(
        rf"(?<![\w.,])\d{{1,3}}(?:{_GAP}\d{{3}})*{_GAP}\0\d{{3}}(?!\d)"
        rf"|\0[-+]?\d{{1,3}}\x01{_GAP}\d{{3}}(?!\d)"
    ),
    "its suffix may be a factor, as in SPICE, and was left out": re.compile(
        rf"\x01(?:{_SUFFIX}|[pnumkKMR]\d)"
    ),
    "it runs into the next field, or has more digits": re.compile(
        r"[\d.][-+.]?\0(?=[\d.])|\x01[-+.]?\d"
    ),
    "a minus sign beside it was left out": re.compile(
        r"(?:-|[=:] *[-\u2014] *)\0[\d.]|\x01-(?![\w>-])"
    ),
    "it may belong to a unit, a time or a power": re.compile(
        r"\d +[(\[]?\x001\x01/[^\W\d]|\d(?:[/:]|[EeDd] )\0\d+\x01"
        r"|\x01 ?(?:[x*\u00d7\u00b7] ?10|[eE] [-+]?\d)"
        r"|[x*\u00d7\u00b7] ?\x0010\x01[\u2070-\u207b\u00b9\u00b2\u00b3]"
    ),
}
"""Reasons to doubt a number, each with its sign."""


class Place(NamedTuple):
    """Where a number is: in this group of a match."""

    match: re.Match[str]
    group: int

    @property
    def word(self) -> str:
        return self.match[self.group] or ""

    @property
    def span(self) -> tuple[int, int]:
        return self.match.span(self.group if self.word else 0)

    @property
    def line(self) -> str:
        return line_at(self.match.string, *self.span)


def line_at(text: str, start: int, end: int) -> str:
    """The line around a part of a text, or as much of it as a message can show."""
    before = text[max(0, start - _CONTEXT) : start].rpartition("\n")[2]
    rest = text[start : min(end, start + _CONTEXT) + _CONTEXT].partition("\n")[0]
    return "".join(c if c.isprintable() else " " for c in before + rest).strip()


def read_at(place: Place, by_regex: bool) -> tuple[float, Doubts]:
    """The number at a place, and at most one doubt. Raises `Crash` if it is none."""
    match, found, (start, end) = place.match, place.word, place.span
    text = match.string
    if exponent := _EXPONENT.match(text, end):
        found, end = found + exponent[0], exponent.end()  # [\d.]+ must not cut 1.5D+03 to 1.5.
    # What a regex spells out beside the number is meant to be there.
    spelt = match.start() < start and not _GREEDY.search(match.re.pattern)
    before = "" if spelt else text[max(0, start - _CONTEXT) : start]
    after = text[end : end + _CONTEXT] if match.end() <= end else ""
    seen = f"{before}\0{found}\1{after}"
    if (_COMMA_AFTER if by_regex else _COMMA).search(seen):
        raise Crash(
            f"{found} may be only a part of a number that has a comma in it. Run the simulator "
            "with LC_NUMERIC=C, or if the comma parts two numbers, match it in output.regex"
        )
    if re.match(r"\.?#[A-Z]", after):
        raise Crash(f"its output is not a finite number: `{place.line}`")
    if not by_regex and _POWER.search(seen):
        raise SetupError(
            f"the last number in `{place.line}` is the exponent {found}. Say which number is the "
            "output, with output.regex"
        )
    doubts = {
        doubt: Diagnostic(
            Code.MISREAD_OUTPUT,
            f"The output was read as {found.strip()} from `{place.line}`, but {doubt}. Print "
            "a plain number, or match what stands beside it in the output's regex.",
        )
        for doubt, sign in _DOUBTS.items()
        if sign.search(seen)
    }
    return parse(found.strip()), dict(list(doubts.items())[:1])


def parse(word: str) -> float:
    for spelling in (word, word.rstrip(",;.")):
        if re.fullmatch(rf"[-+]?\d{{1,3}}(?:{_GAP}\d{{3}})+(?:\.\d*)?", spelling):
            spelling = re.sub(_GAP, "", spelling)
        spelling = re.sub(r"(?<=[\d.])[DQdq](?=[-+]?\d)|(?<=\d)(?=[-+]\d{3}$)", "e", spelling)
        with contextlib.suppress(ValueError):
            return float(re.sub(MINUS, "-", spelling))
    suffix = ", with a suffix that is not read" * bool(re.search(rf"\d{_SUFFIX}", word))
    raise Crash(f"its output has {word!r:.200} where a number should be{suffix}")
