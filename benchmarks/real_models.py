"""`auto` on models with the structure of real ones, from their largest output alone.

python -m benchmarks.real_models [CALLS...] [--problems NAME...] [--all-outputs] [--record FILE]

With `--all-outputs` it is given the whole array instead. The whole table takes some hours. With
`--record`, each run is kept as a line of JSON, and the same command goes on where it was stopped.
"""

import argparse
import json
import logging
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks.realistic import REALISTIC
from benchmarks.sealed import SEALED
from benchmarks.sweep import sweep, with_seconds

MODELS = REALISTIC | SEALED
KEY = "name", "calls", "seed", "all_outputs"
HEADER = (
    "| calls | problem | seeds | error | covered | warned | either | silently off | CPU s |\n"
    + "|---" * 9
    + "|"
)


def with_all_outputs(name: str, disguise=lambda y, x: y) -> partial[hpc_rare.Result]:
    model = MODELS[name]

    def g(x):
        return {"y": disguise(model.outputs(x).reshape(len(x), -1), x)}

    return partial(hpc_rare.probability, g, model.inputs, formula="max(y)", above=model.limit)


def one_run(name: str, calls: int, seed: int, all_outputs: bool, record: Path | None) -> dict:
    model, keys = MODELS[name], {"method": "auto", "calls": calls, "seed": seed}
    ask = partial(hpc_rare.probability, model.largest, model.inputs, above=model.limit)
    ask = with_all_outputs(name) if all_outputs else ask
    result, seconds = with_seconds(ask, vectorized=True, **keys)
    run = dict(zip(KEY, (name, calls, seed, all_outputs), strict=True)) | {"seconds": seconds}
    run |= {"estimate": result.estimate, "interval": result.interval, "cov": result.cov}
    run["codes"] = [each["code"] for each in result.diagnostics]
    if record:
        with record.open("a") as file:
            file.write(json.dumps(run) + "\n")
    return run


def verdicts(runs: list[dict]) -> tuple[np.ndarray, ...]:
    """Each run's estimate over the truth, and whether it covered, warned and was silently off."""
    truths = np.array([MODELS[run["name"]].truth for run in runs])
    ratios = np.array([run["estimate"] or 0 for run in runs]) / truths
    low, high = np.transpose([run["interval"] or (np.nan, np.nan) for run in runs])
    # An interval may be narrower than the error of a reference, so the two are added in squares.
    slack = 1.96 * truths * [MODELS[run["name"]].error for run in runs]
    centres = np.where(ratios > 0, ratios * truths, low)
    low, high = centres - np.hypot(centres - low, slack), centres + np.hypot(high - centres, slack)
    covered, warned = (low <= truths) & (truths <= high), np.array([bool(r["codes"]) for r in runs])
    return ratios, covered, warned, ~covered & ~warned & ((ratios > 1.3) | (ratios < 1 / 1.3))


def row(runs: list[dict]) -> str:
    ratios, covered, warned, off = verdicts(runs)
    shares = (f"{each.mean():.0%}" for each in (covered, warned, covered | warned))
    error, seconds = np.sqrt(np.mean((ratios - 1) ** 2)), np.mean([r["seconds"] for r in runs])
    cells = f"{runs[0]['calls']:,}", f"`{runs[0]['name']}`", len(runs), f"{error:.1%}", *shares
    return f"| {' | '.join(map(str, (*cells, off.sum(), f'{seconds:.0f}')))} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calls", nargs="*", type=int, default=[250, 500, 1000, 3000])
    parser.add_argument("--problems", nargs="+", default=list(MODELS))
    parser.add_argument("--all-outputs", action="store_true")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=26_201)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--record", type=Path)
    chosen = parser.parse_args()
    threadpool_limits(1)
    logging.disable(logging.WARNING)
    lines = (
        chosen.record.read_text().splitlines() if chosen.record and chosen.record.exists() else []
    )
    kept = {tuple(run[part] for part in KEY): run for run in map(json.loads, lines)}

    def kept_or_new(name: str, calls: int, index: int) -> dict:
        key = name, calls, chosen.first_seed + index - 1, chosen.all_outputs
        return kept.get(key) or one_run(*key, chosen.record)

    print(HEADER)
    everything = []
    for calls in chosen.calls:
        for name in chosen.problems:
            runs = sweep(partial(kept_or_new, name, calls), chosen.seeds, chosen.processes)
            print(row(runs), flush=True)
            everything += runs
    _, covered, warned, off = verdicts(everything)
    with_interval = warned & np.array([bool(run["interval"]) for run in everything])
    print(f"\n{off.sum()} of {len(off)} runs were more than 1.3 times off, uncovered and unwarned.")
    print(f"{covered[with_interval].sum()} of {with_interval.sum()} warned intervals covered.")
