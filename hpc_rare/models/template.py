"""Text with ``{{name}}`` where an input's value goes.

Simulators can be strict about their input files, so every byte outside the tokens is kept as it is,
whatever the file's encoding and line ends.
"""

import contextlib
import re
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Floats, JobError
from hpc_rare.core.spelling import canonical, suggestion
from hpc_rare.inputs.space import Column
from hpc_rare.models.model import SetupError

_TOKEN = re.compile(r"\{\{[ \t]*([^\W\d]\w*(?:\[\d+\])?)[ \t]*(?::([^{}\r\n]*))?\}\}")
_STRAY = re.compile(r"\{\{[^{}\r\n]{1,80}\}\}?|\{[^{}\r\n]{1,80}\}\}")
_WIDEST = 20
"""CalculiX and Abaqus read this many characters of a number, and CalculiX drops the rest unseen."""
_COARSE = 0.1
"""Rounding by this share of a standard deviation can change a small probability by half."""
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")


@dataclass(frozen=True)
class _Field:
    """A token of a template: the coordinates that it stands for, and how they are formatted."""

    token: str
    span: slice
    integer: bool
    format: str

    def render(self, point: Floats) -> str:
        return " ".join(self.number(value) for value in point[self.span].tolist())

    def number(self, value: float) -> str:
        text = format(int(value) if self.integer else value, self.format)
        digits = 17  # A float never needs more. Without a format, they are dropped until it fits.
        while not self.format and len(text) > _WIDEST:
            text = format(value, f"#.{(digits := digits - 1)}g")
        if self.format.isdecimal() and not self.integer and len(text) > int(self.format):
            text = _fitted(value, int(self.format)) or text
        width = _WIDTH.match(self.format)
        if width and width[1] and len(text) > int(width[1]):
            raise SetupError(f"{text} is too wide for {self.token}, and would shift the columns")
        return text


def _fitted(value: float, width: int) -> str:
    """The spelling of a value that keeps the most of it in this width, or "" if none fits.

    It always has a decimal point, without which a Fortran format would supply its own.
    """
    spellings = []
    for digits in range(min(width, _WIDEST)):
        mantissa, _, exponent = f"{value:#.{digits}e}".partition("e")
        fixed = re.sub(r"^(-?)0(?=\.\d)", r"\1", f"{value:#.{digits}f}")
        spellings += [fixed, f"{mantissa}E{int(exponent)}"] if exponent else []
    fitting = [text for text in spellings if len(text) <= width and (float(text) or not value)]
    return min(fitting, key=lambda text: abs(float(text) - value)).rjust(width) if fitting else ""


class Template:
    """Text in which ``{{name}}``, ``{{name[2]}}`` and ``{{name:12.5e}}`` are filled in.

    Parameters
    ----------
    text : str
        The text with its tokens. A token that cannot be filled in raises JobError.
    columns : tuple of Column
        The inputs that tokens may name.
    place : str
        Where the text comes from, for messages.

    Attributes
    ----------
    inputs : set of str
        The names of the inputs that the text uses.
    stray : str
        A warning of the first thing that looks like a token and is none, if there is one.
    """

    def __init__(self, text: str, columns: tuple[Column, ...], place: str):
        known = {canonical(column.name): (column, column.span) for column in columns}
        for column in columns:
            for index, label in enumerate(column.labels, column.start):
                known[canonical(label)] = column, slice(index, index + 1)

        self.inputs: set[str] = set()
        self._parts: list[str | _Field] = []
        end = 0
        for match in _TOKEN.finditer(text):
            try:
                if (name := canonical(match[1])) not in known:
                    raise ValueError(f"it is not an input{suggestion(name, known)}")
                column, span = known[name]
                field = _Field(match[0], span, column.integer, (match[2] or "").rstrip())
                if re.search(r"\d{4}", field.format):
                    raise ValueError("its format is too wide")
                format(0 if column.integer else 0.0, field.format)
            except ValueError as error:
                line = text.count("\n", 0, match.start()) + 1
                message = f"{place}, line {line}: cannot fill in {match[0]}: {error}"
                raise JobError(message) from None
            self.inputs.add(column.name)
            self._parts += [text[end : match.start()], field]
            end = match.end()
        self._parts.append(text[end:])
        self.stray = _first_stray(_TOKEN.sub("0", text), {name.lower() for name in known}, place)

    def coarse_token(self, points: Floats) -> str:
        """Return the first token whose format rounds away much of the spread of these points."""
        fields = {part.token: part for part in self._parts if isinstance(part, _Field)}
        for field in (field for field in fields.values() if field.format):
            values = points[:, field.span]
            with contextlib.suppress(ValueError, SetupError):  # A format may write other text.
                written = np.array([float(field.number(v)) for v in values.ravel().tolist()])
                errors = np.abs(written.reshape(values.shape) - values).max(axis=0)
                if np.any((errors > _COARSE * values.std(axis=0)) & (np.ptp(values, axis=0) > 0)):
                    return field.token
        return ""

    def render(self, point: Floats) -> str:
        """Return the text with the values of a point, ``(d,)``, filled in."""
        return "".join(p if isinstance(p, str) else p.render(point) for p in self._parts)


def _first_stray(text: str, names: set[str], place: str) -> str:
    """Braces around numbers or code are the simulator's own, unless they hold an input's name."""
    for match in _STRAY.finditer(text):
        words = re.findall(r"[^\W\d]\w*", canonical(match[0]).lower())
        doubled = match[0].startswith("{{") and match[0].endswith("}}")
        if doubled and (names.intersection(words) or re.match(r"\{\{\s*[^\W\d]", match[0])):
            cause = "A token holds one input's name, and perhaps a format after a colon."
        elif match[0].strip("{} ").partition(":")[0].lower() in names:
            cause = "A token has two braces on each side."
        else:
            continue
        line = text.count("\n", 0, match.start()) + 1
        return f"{place}, line {line}: {match[0]} is not understood, and stays as it is. {cause}"
    return ""
