"""Whether a job may continue a stored run."""

import secrets
from dataclasses import replace
from typing import Any

from hpc_rare.core import JobError
from hpc_rare.job.job import Job
from hpc_rare.job.model import PathTable

_HARMLESS_MODEL_KEYS = ("retries", "timeout", "keep", "scratch")


def settle(job: Job, earlier: dict[str, Any]) -> Job:
    """Decide what the job leaves open, as the earlier job's tables did, or else afresh."""
    seed = job.run.seed
    if seed is None:
        seed = earlier.get("run", {}).get("seed", secrets.randbelow(2**32))
    method = job.method
    if earlier.get("method", {}).get("name") == method.name:
        inherited = {key: earlier["method"].get(key) for key in method.decided_once}
        method = method.model_copy(
            update={key: v for key, v in inherited.items() if getattr(method, key) is None}
        )
    return replace(
        job,
        run=job.run.model_copy(update={"seed": seed}),
        method=method.settled(job.problem),
    )


def check_same_problem(job: Job, earlier: dict[str, Any]) -> None:
    """Refuse any change that would void the stored work, other than one to the model."""
    now = job.tables()
    if list(now["inputs"]) != list(earlier["inputs"]):
        _refuse("inputs", list(earlier["inputs"]), list(now["inputs"]))
    direction = {"goal.above": 1, "goal.below": -1, "goal.probability": -1, "goal.cov": -1}
    direction |= {f"method.{key}": 1 for key in job.method.may_rise}
    for key, before, after in _changes("", earlier, now):
        if key.startswith(("model.", "run.")) and key != "run.seed":
            continue
        if key.startswith("method.") and key.split(".")[1] in job.method.may_change:
            continue
        if before is None and (
            key == "goal.cov" or (key == "method.calls" and job.goal.quantity != "mean")
        ):
            continue
        # A mean's condition, or where paths end, is part of what the stored states are.
        fixed = job.goal.quantity == "mean" or isinstance(job.model, PathTable)
        fixed |= not job.method.goal_may_move
        condition = fixed and key in ("goal.above", "goal.below")
        if condition or key not in direction or before is None or after is None:
            _refuse(key, before, after)
        if _extreme(after, direction[key]) < _extreme(before, direction[key]):
            hint = " `hpc-rare report` answers for a milder threshold."
            hint = hint if key in ("goal.above", "goal.below") else ""
            _refuse(key, before, after, f" A run can only be extended.{hint}")


def check_same_failures(job: Job, earlier: dict[str, Any], failed: int) -> None:
    before, after = earlier["model"]["on_failure"], job.model.on_failure
    if failed and before != after:
        _refuse(
            "model.on_failure", before, after, f" {failed:,} failed points are already counted."
        )


def check_same_model(
    now: dict[str, Any], digests: dict[str, str], earlier: dict[str, Any], stored: dict[str, str]
) -> None:
    """Refuse a change to the [model] table, or to the files behind it."""
    free = [f"model.{key}" for key in (*_HARMLESS_MODEL_KEYS, "on_failure")]
    changed = [key for key, _, _ in _changes("model.", earlier, now) if key not in free]
    changed = changed or [name for name in stored if stored[name] != digests.get(name)]
    if changed:
        raise JobError(
            f"{changed[0]} has changed since this run began. For a new model, or another job, "
            "choose another --out. Only if its outputs are still the same, add "
            "--accept-model-change (accept_model_change=True in Python)."
        )


def _extreme(value: Any, direction: int) -> float:
    return max(direction * item for item in (value if isinstance(value, list) else [value]))


def _changes(
    prefix: str, before: dict[str, Any], after: dict[str, Any]
) -> list[tuple[str, Any, Any]]:
    changes = []
    for key in {**before, **after}:
        old, new = before.get(key), after.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            changes += _changes(f"{prefix}{key}.", old, new)
        elif old != new:
            changes.append((f"{prefix}{key}", old, new))
    return changes


def _refuse(key: str, before: Any, after: Any, reason: str = "") -> None:
    before, after = (v[0] if isinstance(v, list) and len(v) == 1 else v for v in (before, after))
    was, now = ("not set" if value is None else f"{value!r:.80}" for value in (before, after))
    raise JobError(
        f"{key} was {was} in the stored run, and is now {now}.{reason} Change it back, or start a "
        "new run with another --out."
    )
