"""The fields of a result, and how they become plain data for JSON and for a checkpoint."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np

from hpc_rare.core import Answer, Diagnostic, State


@dataclass(frozen=True, repr=False)
class ResultFields:
    """A result without its ways of being shown. `Result` describes each field."""

    status: Literal["complete", "stopped"]
    method: str
    quantity: str
    question: str
    estimate: float | None
    interval: tuple[float, float] | None
    confidence: float
    cov: float | None
    calls: int
    failed_calls: int
    warnings: list[str]
    seed: int
    stopped_by: str | None
    details: dict[str, Any]
    time: dict[str, float] = field(compare=False)
    bounds: tuple[float, float] | None = None
    diagnostics: list[dict[str, str]] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data, ready for strict JSON."""
        return plain(asdict(self), strict=True)


def answer_fields(answer: Answer) -> State:
    """The fields that a result takes from an answer. Its notes go among the details."""
    notes = {each.code.value: each.text for each in answer.diagnostics if each.is_note}
    return vars(answer) | warning_fields(answer.diagnostics) | {"details": answer.details | notes}


def warning_fields(diagnostics: Iterable[Diagnostic]) -> State:
    """The fields `warnings` and `diagnostics`, which list the same warnings in the same order."""
    warnings = [each for each in diagnostics if not each.is_note]
    return {
        "warnings": [each.sentence for each in warnings],
        "diagnostics": [{"code": each.code.value, "text": each.sentence} for each in warnings],
    }


def plain(value: Any, strict: bool = False) -> Any:
    """A value with lists for its arrays and tuples. If `strict`, None stands for inf and NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item, strict) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, strict) for item in value]
    return None if strict and isinstance(value, float) and not math.isfinite(value) else value


def with_pairs(value: Any, key: str = "") -> Any:
    """The plain fields of a result, with every interval turned back into a tuple."""
    if isinstance(value, dict):
        return {key: with_pairs(item, key) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    return tuple(value) if key.endswith(("interval", "bounds")) else list(map(with_pairs, value))
