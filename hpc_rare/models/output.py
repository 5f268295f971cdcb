"""Reading a number from what a simulator printed.

A wrong number is worse than none, because it would spoil the estimate unnoticed. So Fortran's
spellings are understood, and whatever may be only a part of a number counts as a crash.
"""

import re

from hpc_rare.models.model import Crash

# Fortran writes D for E, and drops the letter before an exponent of three digits: 1.5+103.
_NUMBER = r"[-+]?(?:\d+\.\d+[-+]\d{3}(?!\d)|(?:\d+\.?\d*|\.\d+)(?:[EDQ][-+]?\d+)?)"
_NOT_FINITE = r"[-+]?(?:1\.\#[A-Z]+\d*|(?:nan|inf|infinity)\b)"
_OVERFLOWED_FIELD = r"(?<=[=:])[ \t]*\*{3,}|\*{3,}(?=\s*\Z)"
_LAST = re.compile(rf"(?<![\w.])(?:{_NOT_FINITE}|{_NUMBER})|{_OVERFLOWED_FIELD}", re.IGNORECASE)
_EXPONENT = re.compile(r"[EDQ][-+]?\d+", re.IGNORECASE)
_BEFORE_COMMA = re.compile(r"(?<![\d.,])\d+(?:,\d{3})*,\Z")
_LOOK_BACK = 40
"""The characters before a number that are searched for a first part of it, as in 12,345.6."""


def read_number(text: str, regex: str | None) -> float:
    """Return the last match of `regex` in `text`, or the last number if `regex` is None.

    If the pattern has groups, the first is the number. Raise `Crash` if no number can be read.
    """
    pattern = _LAST if regex is None else re.compile(regex, re.MULTILINE)
    match = None
    for match in pattern.finditer(text):  # noqa: B007
        pass
    if match is None:
        raise Crash("its output holds no number" if regex is None else f"nothing matches {regex}")

    group = min(1, pattern.groups)
    found, (start, end) = match[group] or "", match.span(group)
    if exponent := _EXPONENT.match(text, end):
        found += exponent[0]  # A pattern such as [\d.]+ must not cut 1.5D+03 down to 1.5.
    if regex is None:
        before = text[max(0, start - _LOOK_BACK) : start]
        cut = bool(_BEFORE_COMMA.search(before) and re.match(r"\d+(?![\d.])|\d{3}\.", found))
    else:
        cut = (
            "." not in found and match.end() == end and bool(re.match(r",\d", text[end : end + 2]))
        )
    if cut:
        raise Crash(
            f"{found} may be only a part of a number that has a comma in it. Run the simulator "
            "with LC_NUMERIC=C, or if the comma parts two numbers, match it in output.regex"
        )
    return _parse(found.strip())


def _parse(word: str) -> float:
    for spelling in (word, word.rstrip(",;.")):
        spelling = re.sub(r"(?<=[\d.])[DQdq](?=[-+]?\d)|(?<=\d)(?=[-+]\d{3}$)", "e", spelling)
        try:
            return float(spelling.replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            continue
    raise Crash(f"its output has {word!r} where a number should be")
