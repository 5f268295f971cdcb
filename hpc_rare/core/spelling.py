"""Help with a mistyped name."""

import difflib
from collections.abc import Iterable


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of an error message: the nearest choice, or all of them if they are few."""
    known = {choice.lower(): choice for choice in choices if not choice.startswith("_")}
    if near := difflib.get_close_matches(word.lower(), known, n=1):
        return f"; did you mean `{known[near[0]]}`?"
    return f"; the choices are {', '.join(known.values())}" if 0 < len(known) <= 25 else ""
