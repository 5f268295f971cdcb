"""Reading a number from what a simulator printed.

A wrong number is worse than none, because it would spoil the estimate unnoticed. So terminal codes
are dropped, and Fortran's spellings are understood. What is surely only a part of a number is not
read, and what may be is read with a doubt, which shows the line and becomes a warning.
"""

import contextlib
import math
import re
from collections.abc import Callable, Iterator

from hpc_rare.core import Code, Diagnostic
from hpc_rare.models.model import Crash, Doubts, Reading, SetupError
from hpc_rare.models.timer import Expired, time_limit

TAKES: dict[str, Callable[[list[float]], float]] = {
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
    "min": min,
    "max": max,
    "max-abs": lambda values: max(map(abs, values)),
}
"""The ways of reducing many matches to one output."""

TERMINAL_CODES = re.compile(
    r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\a\x1b\n]*(?:\a|\x1b\\)|[ -/]*[0-~])|[\ufeff\u200b\0]"
)
MINUS = "[\u2010-\u2013\u2212\ufe63\uff0d]"
_GAP = "[ \u00a0\u2009\u202f'\u2019_]"
"""What may stand between groups of three digits."""

# Fortran writes D for E, and drops the letter before an exponent of three digits: 1.5+103.
_NUMBER = r"[-+]?(?:\d+\.\d+[-+]\d{3}(?!\d)|(?:\d+\.?\d*|\.\d+)(?:[EDQ][-+]?\d+)?)"
_NOT_FINITE = r"[-+]?(?:1\.\#[A-Z]+\d*|(?:nan|inf|infinity)\b)"
_OVERFLOWED_FIELD = r"(?<=[=:])[ \t]*\*{3,}|\*{3,}(?=\s*\Z)"
_ANY = re.compile(rf"(?<![\w.])(?:{_NOT_FINITE}|{_NUMBER})|{_OVERFLOWED_FIELD}", re.IGNORECASE)
_EXPONENT = re.compile(r"[EDQ][-+]?\d+", re.IGNORECASE)
_CONTEXT = 60
"""The characters on each side of a number that are searched for more of it, and shown."""
_SEARCH_SECONDS = 2.0
"""The processor time that a regex is allowed on any text, however short."""
_SECONDS_A_CHARACTER = 1e-6
"""The time that it is allowed for each character besides. A regex that does not backtrack is a
hundred times quicker."""

# The patterns below see a number in its line, with \0 at its start and \1 at its end.
_COMMA = re.compile(r"(?<![\d.,])\d+(?:,\d{3})*,\0(?:\d+\x01|\d{3}\.)")
_COMMA_AFTER = re.compile(r"\0[^.]*\x01,\d")
_POWER = re.compile(r"[\w)\]](?:\^|\*\*)[({]?\0[-+]?\d{1,3}\x01(?!\*)")
_GREEDY = re.compile(r"(?:(?<!\\)\.|\\[SwDW])[*+]\((?!\?)")
"""A wildcard just before a regex's group, which takes all but the end of the number."""
_LABEL = re.compile(r"(?:\\.|[^\\(|])*?[^\W\d](?:\\.|[^\\(|])*(?=\((?!\?))")
"""The part of a regex before its group, if that has a word."""
_UNREAD = re.compile(rf"[ \t]*(?:({_NOT_FINITE}|\*{{3}})|-\.?\d)", re.IGNORECASE)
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


def read_number(text: str, regex: str | None, take: str | None = None) -> Reading:
    """Return the output in `text`, or raise `Crash` if there is none.

    Parameters
    ----------
    regex : str or None
        If it has groups, the first is the number. None matches every number.
    take : str or None
        One of `TAKES`. None takes the last match, with a doubt if a regex has others.
    """
    raw = re.sub(r"\r\n?", "\n", text)
    text = re.sub(MINUS, "-", TERMINAL_CODES.sub("", raw))
    if regex is None:
        matches, missed = list(_ANY.finditer(text)), {}
    else:
        plain = re.compile(re.sub(rf"\\?{MINUS}", r"\\-", regex), re.MULTILINE)
        with _cut_off_after(_SEARCH_SECONDS + _SECONDS_A_CHARACTER * len(text)):
            # A regex may also spell out the terminal codes.
            matches = list(plain.finditer(text)) or list(re.finditer(regex, raw, re.MULTILINE))
            missed = _missed_rows(plain, matches, take) if matches else {}
    if not matches:
        raise Crash("its output holds no number" if regex is None else f"nothing matches {regex}")

    taken = {"first": matches[:1], "last": matches[-1:]}.get(take or "last", matches)
    readings = [_read(match, regex is not None) for match in taken]
    doubts = {kind: text for reading in readings for kind, text in reading.doubts.items()}
    doubts |= missed
    if regex is not None and take is None and len({_word(match) for match in matches}) > 1:
        doubts["matches"] = Diagnostic(
            Code.MISREAD_OUTPUT,
            f"The output's regex has {len(matches):,} matches, from `{_line(matches[0])}` to "
            f'`{_line(matches[-1])}`, and the last was read. Say which is meant: take = "last", '
            '"first", "min", "max" or "max_abs".',
        )
    values = [float(reading) for reading in readings]
    value = math.nan if any(map(math.isnan, values)) else TAKES[take or "last"](values)
    source = next((each for each in readings if value in (each, abs(each))), readings[-1])
    return Reading(value, doubts, source.line)


def _read(match: re.Match[str], by_regex: bool) -> Reading:
    text, found = match.string, _word(match)
    start, end = match.span(min(1, match.re.groups))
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
        raise Crash(f"its output is not a finite number: `{_line(match)}`")
    if not by_regex and _POWER.search(seen):
        raise SetupError(
            f"the last number in `{_line(match)}` is the exponent {found}. Say which number is the "
            "output, with output.regex"
        )
    doubts = {
        doubt: Diagnostic(
            Code.MISREAD_OUTPUT,
            f"The output was read as {found.strip()} from `{_line(match)}`, but {doubt}. Print "
            "a plain number, or match what stands beside it in the output's regex.",
        )
        for doubt, sign in _DOUBTS.items()
        if sign.search(seen)
    }
    return Reading(_parse(found.strip()), dict(list(doubts.items())[:1]), _line(match))


def _missed_rows(pattern: re.Pattern[str], found: list[re.Match[str]], take: str | None) -> Doubts:
    """Look for a row that has the regex's label, and a value that its group cannot match.

    NaN or asterisks there are a crash, since another row would be read in its place. A negative
    number is a doubt.
    """
    try:
        label = re.compile((_LABEL.match(pattern.pattern) or [r"\Z."])[0], re.MULTILINE)
    except re.error:
        return {}
    text, starts = found[0].string, {match.start() for match in found}
    first = found[-1].end() if take in (None, "last") else 0
    for row in label.finditer(text, first, found[0].start() if take == "first" else len(text)):
        if row.start() not in starts and (value := _UNREAD.match(text, row.end())):
            if value[1]:
                raise Crash(f"its output has `{_line(row)}`, where a number should be")
            return {
                "missed": Diagnostic(
                    Code.MISREAD_OUTPUT,
                    f"The output's regex passes over `{_line(row)}`, for its minus sign.",
                )
            }
    return {}


def _word(match: re.Match[str]) -> str:
    return match[min(1, match.re.groups)] or ""


def _line(match: re.Match[str]) -> str:
    """The line around a match, or as much of it as a message can show."""
    start, end = match.span(min(1, match.re.groups)) if _word(match) else match.span()
    before = match.string[max(0, start - _CONTEXT) : start].rpartition("\n")[2]
    rest = match.string[start : min(end, start + _CONTEXT) + _CONTEXT].partition("\n")[0]
    return "".join(c if c.isprintable() else " " for c in before + rest).strip()


def _parse(word: str) -> float:
    for spelling in (word, word.rstrip(",;.")):
        if re.fullmatch(rf"[-+]?\d{{1,3}}(?:{_GAP}\d{{3}})+(?:\.\d*)?", spelling):
            spelling = re.sub(_GAP, "", spelling)
        spelling = re.sub(r"(?<=[\d.])[DQdq](?=[-+]?\d)|(?<=\d)(?=[-+]\d{3}$)", "e", spelling)
        with contextlib.suppress(ValueError):
            return float(re.sub(MINUS, "-", spelling))
    suffix = ", with a suffix that is not read" * bool(re.search(rf"\d{_SUFFIX}", word))
    raise Crash(f"its output has {word!r:.200} where a number should be{suffix}")


@contextlib.contextmanager
def _cut_off_after(seconds: float) -> Iterator[None]:
    try:
        with time_limit(seconds, processor=True):
            yield
    except Expired:
        raise SetupError(
            f"the output's regex was cut off after {seconds:.0f} s. It backtracks without end, as "
            "one with a repeat inside a repeat can: write (\\d+), and not ((\\d+)+)"
        ) from None
