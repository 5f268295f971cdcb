"""Whether a job may continue a stored run."""

import secrets
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hpc_rare.core import JobError, State
from hpc_rare.job.file import lower_keys
from hpc_rare.job.job import Job
from hpc_rare.job.scope import STUDY_TABLES
from hpc_rare.methods.base.keys import AUTO
from hpc_rare.models import fingerprint
from hpc_rare.runner.pace import suitable_pending, with_pending

_HARMLESS_MODEL_KEYS = (
    *("retries", "timeout", "keep", "scratch", "grace", "cores", "gpus"),
    "umbridge.url",  # A server that is started again often has another address.
)
_REUSE = " A new run of `auto` or a surrogate can start from this one, as its method.data."


def settle(job: Job, earlier: dict[str, Any], workers: int = 1) -> Job:
    """Decide what the job leaves open, as the earlier job's tables did, or else afresh."""
    seed = job.run.seed
    if seed is None:
        seed = earlier.get("run", {}).get("seed", secrets.randbelow(2**32))
    method = job.method
    if earlier.get("method", {}).get("name") == method.name:
        left_open = [key for key in method.decided_once if getattr(method, key) is None]
        method = method.model_copy(update={key: earlier["method"].get(key) for key in left_open})
    run = job.run.model_copy(update={"seed": seed})
    job = replace(job, run=run, method=method.settled(job.problem))
    if getattr(method, "pending", None) != AUTO:
        return job
    stored = earlier.get("method", {}).get("pending")
    return with_pending(job, suitable_pending(job, workers) if stored is None else stored)


def check(job: Job, digests: dict[str, str], earlier: State, accept: bool) -> tuple[bool, bool]:
    """Refuse a job that does not fit the header of a stored run.

    Return whether the job extends that run, and whether its model has changed, which only
    `accept` allows.
    """
    earlier = earlier | {"job": _with_newer_keys(job, earlier["job"])}
    extended = _check_same_problem(job, earlier["job"])
    before, after = earlier["job"]["model"]["on_failure"], job.model.on_failure
    if (crashes := earlier["failed"]) and before not in ("stop", after):
        _refuse("model.on_failure", before, after, f" {crashes:,} crashes are already counted.")
    cost = lower_keys(earlier["job"]["model"].get("coarse", {}), "").get("cost")
    if cost != (job.coarse and job.coarse.cost):
        _refuse("model.coarse.cost", cost, job.coarse and job.coarse.cost, _REUSE)
    free = [f"{table}.{key}" for table in ("model", "model.coarse") for key in _HARMLESS_MODEL_KEYS]
    changes = _changes("model.", earlier["job"]["model"], job.tables()["model"])
    changed = [key for key, _, _ in changes if key not in (*free, "model.on_failure")]
    changed += fingerprint.changes(earlier["digests"], digests)
    if changed and not accept:
        raise JobError(
            f"{changed[0]} has changed since this run began. For a new model, or another job, "
            "choose another run directory. Only if its outputs are still the same, add "
            "--accept-model-change (accept_model_change=True in Python)."
        )
    return extended, bool(changed)


def _with_newer_keys(job: Job, earlier: dict[str, Any]) -> dict[str, Any]:
    """An earlier job's tables, with the default of each key that its release did not have."""
    filled = dict(earlier)
    for name, table in {"model": job.model, "goal": job.goal_table, "method": job.method}.items():
        defaults = {key: field.default for key, field in type(table).model_fields.items()}
        plain = {key: each for key, each in defaults.items() if isinstance(each, str | int | float)}
        filled[name] = plain | earlier[name]
    return filled


def _check_same_problem(job: Job, earlier: dict[str, Any]) -> bool:
    """Refuse any change that would void the stored work, other than one to the model.

    Return whether the job asks for anything that the earlier one did not.
    """
    now, extended = job.tables(), False
    if list(now["inputs"]) != list(earlier["inputs"]):
        _refuse("inputs", list(earlier["inputs"]), list(now["inputs"]))
    for table in (name for name in STUDY_TABLES if now.get(name) != earlier.get(name)):
        key, before, after = next(_changes(f"{table}.", earlier.get(table, {}), now.get(table, {})))
        _refuse(key, before, after, _REUSE)
    # The keys that may extend a run, with 1 for those that may rise and -1 for those that may fall.
    direction = {"goal.above": 1, "goal.below": -1, "goal.probability": -1, "goal.cov": -1}
    direction |= {f"method.{key}": 1 for key in job.method.may_rise}
    for key, before, after in _changes("", earlier, now):
        if key.startswith(("model.", "run.")) and key != "run.seed":
            continue
        extended = True
        if key.startswith("method.") and key.split(".")[1] in job.method.may_change:
            continue
        new_budget = key == "method.calls" and job.goal.quantity != "mean"
        if before is None and (key == "goal.cov" or new_budget):
            continue
        condition = key in ("goal.above", "goal.below") and not job.threshold_may_move
        if condition or key not in direction or before is None or after is None:
            reusable = key.startswith("inputs.") or key in ("goal.formula", "goal.event")
            reusable |= condition and job.method.is_expensive(job.problem)
            _refuse(key, before, after, _REUSE * reusable)
        if _extreme(after, direction[key]) < _extreme(before, direction[key]):
            hint = " `hpc-rare report` answers for a milder threshold."
            hint = hint if key in ("goal.above", "goal.below") else ""
            _refuse(key, before, after, f" A run can only be extended.{hint}")
    return extended


def _extreme(value: Any, direction: int) -> float:
    return max(direction * item for item in (value if isinstance(value, list) else [value]))


def _changes(prefix: str, before: State, after: State) -> Iterator[tuple[str, Any, Any]]:
    for key in {**before, **after}:
        old, new = before.get(key), after.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _changes(f"{prefix}{key}.", old, new)
        elif old != new:
            yield f"{prefix}{key}", old, new


def _refuse(key: str, before: Any, after: Any, reason: str = "") -> None:
    before, after = (v[0] if isinstance(v, list) and len(v) == 1 else v for v in (before, after))
    was, now = ("not set" if value is None else f"{value!r:.80}" for value in (before, after))
    raise JobError(
        f"{key} was {was} in the stored run, and is now {now}.{reason} Change it back, or start a "
        "new run with another --out."
    )
