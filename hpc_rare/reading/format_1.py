"""Reading run directories of format 1, which kept no findings and no result in the checkpoint.

This module is frozen. It describes what release 2e1f1c5 wrote, and what that amounts to in format
2. So it imports nothing from the package, and must not follow any later change to a method. A
later format gets a migration of its own, from format 2.
"""

import hashlib
import itertools
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

Plain = dict[str, Any]


def migrate(run: Plain, tasks: Plain, folder: Path) -> None:
    """Turn a header and its tasks into those of format 2, in memory."""
    result = _finished_result(run, folder / "result.json")
    for note in (state["note"] for state in tasks.values() if state.get("note")):
        note["goal"] = _target(note["goal"], run["job"]["goal"])
    record = _RECORDS.get(run["job"]["method"]["name"], _surrogate)(run["job"], tasks, result)
    run |= {"findings": record, "result": result, "revision": 1}
    run["progress"] = f"it has made {run['calls']:,} calls"


def _finished_result(run: Plain, path: Path) -> Plain | None:
    """A run removed this file when it started, and wrote it last. Without it, it is unfinished."""
    try:
        result = json.loads(path.read_bytes())
        if (result["status"], result["calls"]) != ("complete", run["calls"]):
            return None
    except (OSError, ValueError, KeyError, TypeError):
        return None
    for index, end in enumerate(result["interval"] or ()):  # JSON has null for an infinite end.
        result["interval"][index] = (-math.inf, math.inf)[index] if end is None else end
    return result


def _target(text: str, goal: Plain) -> Plain:
    """An iteration's goal was kept as text, with ten digits. Without text, it is the job's."""
    sign = -1 if "below" in goal else 1
    levels = [sign * threshold for threshold in goal.get("above") or goal.get("below", [])]
    own = {"level": max(levels)} if levels else {k: goal[k] for k in goal if k == "probability"}
    if not (found := re.search(r"([<>=]) ([-\d][^\])]*)[\])]$", text)):
        return own
    key, factor = ("probability", 1) if found[1] == "=" else ("level", sign)
    value = factor * float(found[2])
    return own if math.isclose(own.get(key, math.nan), value, rel_tol=1e-9) else {key: value}


def _named(tasks: Plain, start: str, part: str = "") -> list[str]:
    """The names that start so, in order, up to the first task that lacks this part."""
    names = sorted(name for name in tasks if name.startswith(start))
    return list(itertools.takewhile(lambda name: not part or len(tasks[name].get(part, ())), names))


def _count(tasks: Plain, start: str, result: Plain | None, least: int) -> int:
    """The batches behind the answer. An extended run may hold more, which it no longer needed."""
    return (result and result["details"].get("batches")) or max(least, len(_named(tasks, start)))


def _splitting(job: Plain, tasks: Plain, result: Plain | None) -> Plain:
    return {"count": _count(tasks, "population-", result, 1)}


def _walks(job: Plain, tasks: Plain, result: Plain | None) -> Plain:
    size = job["method"]["batch_size"]
    planned = math.ceil(job["method"].get("walks", 0) / size)
    return {"batch_size": size, "count": _count(tasks, "batch-", result, planned)}


def _importance(job: Plain, tasks: Plain, result: Plain | None) -> Plain:
    size = tasks.get("existing-pilot", {}).get("size", job["method"]["walks"] // 2)
    record = {"batch_size": size, "count": _count(tasks, "batch-", result, 2)}
    if not result or "draws" not in result["details"]:
        return record
    fit, refit = _named(tasks, "fit-")[-1], _named(tasks, "refit-")[-1][: len("refit-01-")]
    final = fit.replace("fit", "final")
    return record | {"fit": fit, "refit": _named(tasks, refit), "final": _named(tasks, final)}


def _lipschitz(job: Plain, tasks: Plain, result: Plain | None) -> Plain:
    if isinstance(constant := job["method"]["constant"], dict):
        sizes = {name: law.get("size", 1) for name, law in job["inputs"].items()}
        constant = [constant[name] for name in sizes for _ in range(sizes[name])]
    tag = hashlib.sha256(np.array(constant, dtype=float).tobytes()).hexdigest()[:6]
    # A smaller budget may have left counts that start at the same cube, and cover fewer.
    counts = sorted(_named(tasks, f"counts-{tag}"), key=lambda name: (name[:21], int(name[22:])))
    counted = list({name[:21]: name for name in counts}.values()) if result else []
    return {"labelled": _named(tasks, f"cubes-{tag}", "outputs"), "counted": counted}


def _surrogate(job: Plain, tasks: Plain, result: Plain | None) -> Plain:
    learnt = _named(tasks, "simulations-", "outputs")
    known = [tasks[name] for name in _named(tasks, "existing-") + learnt]
    goal, count = job["goal"], sum(len(state["outputs"]) for state in known)
    sign = -1 if "below" in goal or goal.get("tail") == "lower" else 1
    outputs = [np.where(np.isnan(y := state["outputs"]), sign * np.inf, y) for state in known]
    thresholds = tuple(goal.get("above", goal.get("below", ())))
    settings = repr((thresholds, goal.get("probability"), job["method"].get("walks", 400)))
    parts = *(state["points"] for state in known), *outputs
    digest = hashlib.sha256(b"".join(part.tobytes() for part in parts) + settings.encode())
    tag = f"{count:05d}-{digest.hexdigest()[:8]}"
    if not result or not (fits := _named(tasks, f"turn-{tag}")):
        return {"learnt": len(learnt)}
    latest = {"task": fits[-1], "known": count, "goal": _target("", goal)}
    iterations = [*(tasks[name]["note"] for name in learnt), tasks[fits[-1]]["result"] | latest]
    last = [found for found in iterations if found.get("goal") == latest["goal"]][-4:]
    last = [found for found in last[:-2] if found["known"] > 0.75 * count] + last[-2:]
    drift = 0.0
    if thresholds and len(last) > 1 and "covariance" in job["method"]:
        logs = np.log([max(found["estimate"], 1e-300) for found in last])
        drift = math.sqrt(max(0, logs.var(ddof=1) - 3 * np.mean([f["noise"] ** 2 for f in last])))
    candidates = sorted(_named(tasks, f"survey-{tag}"), key=len)
    record = {"learnt": len(learnt), "latest": latest, "candidates": candidates, "drift": drift}
    return record | {"settled": not fits[-1].endswith("-0")}


_RECORDS = {
    "walks": _walks,
    "importance": _importance,
    "lipschitz": _lipschitz,
    "monte-carlo": lambda job, tasks, result: {"draws": _named(tasks, "draws-")},
    **dict.fromkeys(("subset", "ams"), _splitting),
    **dict.fromkeys(("form", "sorm"), lambda job, tasks, result: {}),
}
