"""Reading the text of a formula with Python's parser, in which no name is reserved.

An engineer may call an input `yield` or `lambda`. Python reads a full-width letter as the plain
one, but only after it has looked for its own words. Such a name is therefore given a full-width
initial.
"""

import ast
import keyword
import re
import warnings

RESERVED = frozenset({"and", "or", "not", "if", "else", "True", "False", "None"})
"""The words that no value may be named, since a formula gives them a meaning."""

_FULL_WIDTH = 0xFEE0
"""The distance from a plain letter to its full-width form."""
_KEYWORDS = re.compile(rf"(?<![\w.])(?:{'|'.join(sorted(set(keyword.kwlist) - RESERVED))})(?!\w)")


class Source:
    """A formula's text and its `tree`. Raises what `ast.parse` does."""

    def __init__(self, text: str):
        masked = _KEYWORDS.sub(lambda word: chr(ord(word[0][0]) + _FULL_WIDTH) + word[0][1:], text)
        self.text, self._bytes = text, masked.encode()
        with warnings.catch_warnings(action="ignore"):
            self.tree = ast.parse(masked, mode="eval").body

    def span(self, node: ast.expr) -> tuple[int, int]:
        """Where a node begins and ends in the text."""
        start, end = (self._bytes[:at].decode() for at in (node.col_offset, node.end_col_offset))
        return len(start), len(end)

    def of(self, node: ast.expr) -> str:
        return self.text[slice(*self.span(node))]

    def replacing(self, node: ast.expr, other: str) -> str:
        """The text with another formula in the place of a node."""
        start, end = self.span(node)
        return f"{self.text[:start]}({other}){self.text[end:]}"
