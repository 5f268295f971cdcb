"""Numbers as a person would write them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

_PLAIN = -3, 7
"""A number is written without an exponent if its exponent would be within these."""


def number(value: float, digits: int = 3) -> str:
    """To so many significant digits, as in 0.0123, 201,000 or 7.09e-8."""
    if not math.isfinite(value) or not value:
        return f"{value + 0:g}"
    mantissa, _, power = f"{value:.{digits - 1}e}".partition("e")
    if not _PLAIN[0] <= int(power) < _PLAIN[1]:
        return f"{_trimmed(mantissa)}e{int(power)}"
    return _trimmed(f"{float(f'{mantissa}e{power}'):,.{max(0, digits - 1 - int(power))}f}")


def _trimmed(text: str) -> str:
    return text.rstrip("0").rstrip(".") if "." in text else text


def digits_to_part(pair: Sequence[float] | None, fewest: int = 3) -> int:
    """Enough significant digits to tell two numbers apart."""
    low, high = sorted(pair or (0, 0))
    if not 0 < high - low < math.inf:
        return fewest
    return max(fewest, 1 + math.ceil(math.log10(max(-low, high) / (high - low))))


def span(interval: Sequence[float] | None, digits: int | None = None) -> str:
    if interval is None:
        return "not known"
    return " to ".join(number(end, digits or digits_to_part(interval)) for end in interval)


def percent(share: float) -> str:
    """To whole points, unless that would show a small share as none or a large one as all."""
    return f"{share:.0%}" if 0.095 <= share < 0.995 or share == 1 else f"{share:.1%}"


def unit_of(label: str, units: Mapping[str, str]) -> str:
    """With a space before it. The copies of a value, such as ``x[2]``, share its unit."""
    unit = units.get(label.partition("[")[0], "")
    return unit and f" {unit}"


def moved(driver: Mapping[str, Any], units: Mapping[str, str]) -> str:
    """An input that drives a mode, as in "load 10,900 N (usually 4,920)"."""
    values = driver["value"], driver["usual"]
    value, other = (number(each, digits_to_part(values)) for each in values)
    label, at = driver["input"], " / ".join(map(number, driver.get("position", ())))
    name, at = (label.partition("[")[0], f" at position {at}") if at else (label, "")
    return f"{name} {value}{unit_of(label, units)}{at} (usually {other})"
