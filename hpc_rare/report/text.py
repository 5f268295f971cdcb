"""A result as a few lines of text, or as JSON."""

import json
import math
import textwrap
from typing import Any

from hpc_rare.core import reliability_index
from hpc_rare.report.fields import ResultFields

_LINE_WIDTH = 100
"""Text is wrapped at this width, to suit a terminal."""
_FEWEST_DIGITS = 4
"""The fewest digits of a number, which are enough for a glance. The JSON has every digit."""
_MOST_PAIRS = 12
"""The most inputs that are listed, which are enough for a glance. The JSON has every input."""


def as_json(result: ResultFields) -> str:
    return json.dumps(result.to_dict(), indent=2, allow_nan=False)


def caption(result: ResultFields) -> str:
    """The result in one line."""
    known = result.estimate is not None and result.interval is not None
    certain = result.details.get("bounds_are") == "certain"
    kind = "certain bounds" if certain else f"{_level(result)} interval"
    interval = f", {kind} {_show(result.interval, _digits(result))}" * known
    return f"{headline(result)}{interval}; {result.method}, {result.calls:,} calls"


def headline(result: ResultFields) -> str:
    if result.estimate is not None:
        at = "".join(f" at {k} = {v:g}" for k, v in result.details.get("estimate_at", {}).items())
        return f"{result.question} = {result.estimate:.{_digits(result)}g}{at}"
    if result.interval is not None:
        return f"{result.question} < {result.interval[1]:.3g} (upper bound at {_level(result)})"
    return f"{result.question} is not known"


def _level(result: ResultFields) -> str:
    return f"{100 * result.confidence:.10g}%"


def as_text(result: ResultFields) -> str:
    """The result as the command prints it."""
    return "\n".join([headline(result), table(rows(result)), *warning_lines(result)])


def warning_lines(result: ResultFields) -> list[str]:
    wrapper = textwrap.TextWrapper(_LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [wrapper.fill("Warning: {text} [{code}]".format(**each)) for each in result.diagnostics]


def rows(result: ResultFields) -> list[tuple[str, str]]:
    """A label and a text for everything in a result but its estimate and its warnings."""
    digits, rows = _digits(result), []
    if result.estimate is not None and result.interval is not None:
        rows.append((f"{_level(result)} interval", _show(result.interval, digits)))
    if result.bounds is not None:
        rows.append(("bounds", _show(result.bounds, digits)))
    if result.cov is not None:
        rows.append(("cov", f"{result.cov:.2%}"))
    failed = f", of which {result.failed_calls:,} failed" if result.failed_calls else ""
    rows.append(("calls", f"{result.calls:,}{failed}"))
    chosen = f", which chose {name}" if (name := result.details.get("method")) else ""
    rows.append(("method", f"{result.method}{chosen}, seed {result.seed}"))
    rows += [
        (key.replace("_", " "), _show(value, digits))
        for key, value in (_index(result) | result.details).items()
        if value is not None and key not in ("history", "method", "estimate_at")
    ]
    return [*rows, ("time", _time(result.time))]


def _index(result: ResultFields) -> dict[str, float]:
    """β, for a probability whose method has not given it."""
    if result.quantity != "probability" or "beta" in result.details:
        return {}
    p = result.estimate or 0
    return {"beta": reliability_index(p)} if 0 < p < 1 else {}


def table(rows: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in rows)
    indent = "\n" + " " * (width + 4)
    return "\n".join(f"  {label:{width}}  " + text.replace("\n", indent) for label, text in rows)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.3g} s"


def _digits(result: ResultFields) -> int:
    """Enough significant digits to tell the interval's ends apart."""
    low, high = result.interval or (0, 0)
    if not 0 < high - low < math.inf:
        return _FEWEST_DIGITS
    return max(_FEWEST_DIGITS, 2 + math.ceil(math.log10(max(-low, high) / (high - low))))


def _show(value: Any, digits: int) -> str:
    if isinstance(value, dict) and value and all(isinstance(v, dict) for v in value.values()):
        return "\n".join(f"{key}: {_show(item, digits)}" for key, item in value.items())
    if isinstance(value, dict):
        pairs = [f"{key} {_show(item, digits)}" for key, item in value.items()]
        return ", ".join(pairs[:_MOST_PAIRS]) + ", ... (--json has all)" * bool(pairs[_MOST_PAIRS:])
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "\n".join(_show(item, digits) for item in value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(_show(item, digits) for item in value)}]"
    if value is None:
        return "not known"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _time(time: dict[str, float]) -> str:
    kinds = ("model", "waiting", "overhead")
    if not (total := sum(time[kind] for kind in kinds)) > 0:
        return duration(time["wall"])
    shares = ", ".join(f"{time[kind] / total:.0%} {kind}" for kind in kinds)
    return f"{duration(time['wall'])}; workers: {shares}"
