"""Making the estimates of limit states agree with that of the system which they make up.

Estimates from separate runs, or from one sample whose largest weight was trimmed, can put a part
above the union that contains it. Such a part is moved by no more than it takes, and its interval is
stretched to hold the new value. The system's own estimate never moves.
"""

import ast
from dataclasses import replace

from hpc_rare.core import Answer
from hpc_rare.formulas.syntax import Source

_PAST_ROUNDING = 1 + 1e-12
"""Parts are raised by this factor more, so that their sum does not fall short by rounding."""


def reconciled(event: str, whole: Answer, parts: dict[str, Answer]) -> dict[str, Answer]:
    """The answers of the limit states, if the `event` joins some of them by `or` or by `and`."""
    tree = Source(event).tree
    if not (isinstance(tree, ast.BoolOp) and whole.estimate):
        return parts
    names = [getattr(operand, "id", "") for operand in tree.values]
    known = {name: p for name in names if name in parts and (p := parts[name].estimate)}
    if isinstance(tree.op, ast.And):
        moved = {name: max(p, whole.estimate) for name, p in known.items()}
    else:
        # The sum bounds the union only if no part is missing from it.
        short = whole.estimate / sum(known.values()) if known.keys() == set(names) else 1
        factor = short * _PAST_ROUNDING if short > 1 else 1
        moved = {name: min(p * factor, whole.estimate) for name, p in known.items()}
    return parts | {name: _moved(parts[name], p) for name, p in moved.items()}


def _moved(answer: Answer, estimate: float) -> Answer:
    low, high = answer.interval or (estimate, estimate)
    interval = answer.interval and (min(low, estimate), max(high, estimate))
    return replace(answer, estimate=estimate, interval=interval)
