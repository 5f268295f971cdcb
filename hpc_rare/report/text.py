"""A result as a few lines of text, or as JSON."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from hpc_rare.core import reliability_index
from hpc_rare.core.verdict import MET
from hpc_rare.report.fields import ResultFields
from hpc_rare.report.numbers import digits_to_part, moved, number, percent, span, unit_of

Row = tuple[str, str]

_LINE_WIDTH = 100
"""Text is wrapped at this width, to suit a terminal."""
_CONTROLS = r"[\x00-\x09\x0b-\x1f\x7f-\x9f]"
"""A terminal would obey these characters, if a label had them."""
_MOST_LABEL = 30
"""A longer label is cut, since the user's names can be of any length."""
_MOST_PAIRS = 12
"""The most inputs that are listed, which are enough for a glance. The JSON has every input."""
_MOST_MODES = 6
"""Further modes are summed up in one line."""
_PART_OF_THE_ANSWER = {
    *("title", "units", "beta", "target", "targets", "verdict", "failure_modes", "estimate_at"),
    *("optimum", "objective", "active", "limit_states", "sweep", "thresholds", "evidence"),
    *("quantile", "fit_interval", "over_the_sweep", "bounds_are", "method", "history"),
}
"""The details that are not among the method's own figures."""


def as_json(result: ResultFields) -> str:
    return json.dumps(result.to_dict(), indent=2, allow_nan=False)


def as_text(result: ResultFields, verbose: bool = False) -> str:
    """The result as the command prints it."""
    opening = filter(None, (result.details.get("title"), headline(result)))
    shown = [*rows(result), *(own_figures(result) if verbose else ())]
    lines = *map(_wrapped, opening), table(shown, wraps=True), *warning_lines(result)
    return re.sub(_CONTROLS, " ", "\n".join(lines))


def _wrapped(text: str, width: int = _LINE_WIDTH, indent: str = "  ") -> str:
    return textwrap.fill(text, width, subsequent_indent=indent, break_on_hyphens=False)


def caption(result: ResultFields) -> str:
    """The result in one line."""
    known = result.estimate is not None and result.interval is not None
    certain = result.details.get("bounds_are") == "certain"
    kind = "certain bounds" if certain else f"{level(result)} interval"
    interval = f", {kind} {span(result.interval)}" * known
    return f"{headline(result)}{interval}; {result.method}, {result.calls:,} calls"


def headline(result: ResultFields) -> str:
    if result.estimate is not None:
        at = "".join(f" at {k} = {v:g}" for k, v in result.details.get("estimate_at", {}).items())
        value = number(result.estimate, digits_to_part(result.interval))
        return f"{result.question} = {value}{_unit(result)}{at}"
    if result.interval is not None:
        return f"{result.question} < {number(result.interval[1])} (upper bound at {level(result)})"
    return f"{result.question} is not known"


def _unit(result: ResultFields) -> str:
    """That of a quantile or a mean, if it is of the output or of a single name."""
    named = re.match(r"(?:E|\(q with P)\[(\w+)(?: [|<>]|])", result.question)
    name = named and ("output" if named[1] == "g" else named[1])
    return unit_of(name or "", result.details.get("units", {}))


def level(result: ResultFields) -> str:
    return f"{100 * result.confidence:.10g}%"


def warning_lines(result: ResultFields) -> list[str]:
    return [_wrapped("Warning: {text} [{code}]".format(**each)) for each in result.diagnostics]


def rows(result: ResultFields) -> list[Row]:
    """A label and a text for all of an answer but its estimate and its warnings."""
    crashed = f", of which {result.failed_calls:,} crashed" * bool(result.failed_calls)
    chosen = f" ({name})" if (name := result.details.get("method")) else ""
    cost = f"{result.calls:,}{crashed}, by {result.method}{chosen} with seed {result.seed}"
    return [*answer_rows(result), *_parts(result.details), *_modes(result.details), ("calls", cost)]


def answer_rows(result: ResultFields) -> Iterator[Row]:
    """The interval, β, the verdict, and the design that they are for."""
    details = result.details
    if result.estimate is not None and result.interval not in (None, result.bounds):
        cov = f" (cov {percent(result.cov)})" if result.cov is not None else ""
        yield f"{level(result)} interval", span(result.interval) + cov
    if result.bounds is not None:
        yield f"{details.get('bounds_are', '')} bounds".strip(), span(result.bounds)
    if "fit_interval" in details:
        yield "from the fits", span(details["fit_interval"], 2)
    is_inside = result.quantity == "probability" and 0 < (result.estimate or 0) < 1
    if is_inside or "beta" in details:
        yield "beta", f"{details.get('beta', reliability_index(result.estimate or 0)):.2f}"
    if "verdict" in details:
        verdict = details["verdict"] + values_with_verdict(details)
        yield "verdict", f"{verdict}: the target is {target_words(details)}"
    if optimum := details.get("optimum"):
        units = details.get("units", {})
        own = (f"{name} {number(v, 5)}{unit_of(name, units)}" for name, v in optimum.items())
        yield "design", ", ".join(own)
        yield from [("objective", number(cost, 5))] if (cost := details["objective"]) else []
        yield from [("limited by", ", ".join(details["active"]))] * bool(details["active"])
    if details.get("quantile") is not None:
        yield "quantile", number(details["quantile"], 4) + _unit(result)
    if "evidence" in details:
        yield "evidence", _estimate(details["evidence"])


def values_with_verdict(details: Mapping[str, Any]) -> str:
    """Words for those values of a sweep that have the whole sweep's verdict, unless that is met."""
    own = [row for row in details.get("sweep", ()) if row.get("verdict") == details["verdict"]]
    if not own or details["verdict"] == MET:
        return ""
    name = next(iter(own[0]))
    return f" at {name} = {'; '.join(number(row[name], 10) for row in own)}"


def target_words(details: Mapping[str, Any]) -> str:
    targets = details.get("targets", {})
    words = [f"beta {number(t['beta'])} for {name}" for name, t in targets.items()]
    if target := details.get("target"):
        words.append(
            f"beta {number(target['beta'])}, or a probability of {number(target['probability'])}"
        )
    return "; ".join(words).replace(" for event", "")


def _estimate(row: Mapping[str, Any]) -> str:
    estimate, interval = row["estimate"], row["interval"]
    if estimate is None:
        text = f"below {number(interval[1])}" if interval else "not known"
    else:
        text = number(estimate, digits_to_part(interval)) + f" ({span(interval)})" * bool(interval)
    text += f", beta {row['beta']:.2f}" if "beta" in row else ""
    return text + (f", {row['verdict']}" if "verdict" in row else "")


def _parts(details: Mapping[str, Any]) -> Iterator[Row]:
    for name, row in details.get("limit_states", {}).items():
        yield name, _estimate(row)
    for row in (*details.get("sweep", ()), *details.get("thresholds", ())):
        name, value = next(iter(row.items()))
        yield f"{name} {number(value, 10)}{unit_of(name, details.get('units', {}))}", _estimate(row)


def _modes(details: Mapping[str, Any]) -> Iterator[Row]:
    """A line for each, with as many of its inputs as fit."""
    modes, units = details.get("failure_modes", ()), details.get("units", {})
    for index, mode in enumerate(modes[:_MOST_MODES], 1):
        start = ", ".join(filter(None, (percent(mode["share"]), mode.get("name"))))
        drivers = [moved(each, units) for each in mode.get("drivers", ())]
        while len(drivers) > 1 and len(start + ", ".join(drivers)) > _LINE_WIDTH - 20:
            drivers.pop()
        yield f"mode {index}", start + f": {', '.join(drivers)}" * bool(drivers)
    if rest := modes[_MOST_MODES:]:
        yield f"{len(rest)} more", percent(sum(mode["share"] for mode in rest))


def own_figures(result: ResultFields) -> list[Row]:
    """The figures of the method, and its time."""
    own = {
        k: v for k, v in result.details.items() if k not in _PART_OF_THE_ANSWER and v is not None
    }
    digits = digits_to_part(result.interval, 4)
    shown = [(key.replace("_", " "), _show(value, digits)) for key, value in own.items()]
    return [*shown, ("time", _time(result.time))]


def table(rows: list[Row], wraps: bool = False) -> str:
    width = min(_MOST_LABEL, max(len(label) for label, _ in rows))
    indent, lines = "\n" + " " * (width + 4), []
    for label, text in rows:
        if wraps:
            text = "\n".join(_wrapped(line, _LINE_WIDTH - width - 4) for line in text.split("\n"))
        lines.append(f"  {label:{width}.{width}}  " + text.replace("\n", indent))
    return "\n".join(lines)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.3g} s"


def _show(value: Any, digits: int) -> str:
    if isinstance(value, dict) and value and all(isinstance(v, dict) for v in value.values()):
        return "\n".join(f"{key}: {_show(item, digits)}" for key, item in value.items())
    if isinstance(value, dict):
        pairs = [f"{key} {_show(item, digits)}" for key, item in value.items()]
        return ", ".join(pairs[:_MOST_PAIRS]) + ", ... (--json has all)" * bool(pairs[_MOST_PAIRS:])
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "\n".join(_show(item, digits) for item in value)
    if isinstance(value, list | tuple):
        return f"[{'; '.join(_show(item, digits) for item in value)}]"
    if value is None:
        return "not known"
    if isinstance(value, float):
        return number(value, digits)
    return f"{value:,}" if type(value) is int else str(value)


def _time(time: dict[str, float]) -> str:
    kinds = ("model", "waiting", "overhead")
    if not (total := sum(time[kind] for kind in kinds)) > 0:
        return duration(time["wall"])
    shares = ", ".join(f"{time[kind] / total:.0%} {kind}" for kind in kinds)
    return f"{duration(time['wall'])}; workers: {shares}"
