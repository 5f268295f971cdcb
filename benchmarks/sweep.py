"""Repeating a job over seeds, and summing up the results."""

import argparse
import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hpc_rare

JOBS = Path(__file__).parents[1] / "jobs"

TRUTH = {
    "watermark": 4.70395e-11,
    "linear100": 2.86652e-7,
    "four_branch": 5.59652e-9,
    "oscillator6": 1.5147e-8,
    "oscillator8": 3.783e-7,
}


def options(
    description: str, cases: list[str], seeds: int, first_seed: int | None = None
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", default=cases, help=f"of: {', '.join(cases)}")
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--processes", type=int, default=2)
    if first_seed is not None:
        parser.add_argument("--first-seed", type=int, default=first_seed)
    return parser.parse_args()


def job(name: str, out: str | None = None, **keywords: object) -> Callable[[int], hpc_rare.Result]:
    return lambda seed: hpc_rare.run(JOBS / f"{name}.toml", out=out, seed=seed, **keywords)


def trusting(name: str, **keywords: object) -> Callable[[int], hpc_rare.Result]:
    """A job without the search for failure modes, which `benchmarks.modes` measures."""
    return job(name, modes="trust", **keywords)


class Measured(NamedTuple):
    stdout: str
    seconds: float
    megabytes: float
    """At the peak of the largest process."""


def measured(*words: object, program: tuple[str, ...] = ("-m", "hpc_rare")) -> Measured:
    began, command = time.perf_counter(), [sys.executable, *program, *map(str, words)]
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    )
    stdout, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return Measured(stdout, time.perf_counter() - began, usage.ru_maxrss / 1024)


def with_seconds(run: Callable[..., hpc_rare.Result], **keywords: object) -> tuple:
    """A result, and the CPU seconds that it took."""
    began = time.process_time()
    return run(**keywords), time.process_time() - began


_current = []


def _run(seed: int) -> object:
    return _current[0](seed)


def sweep(run: Callable[[int], object], seeds: int, processes: int) -> list:
    """The results for seeds 1 to `seeds`. `run` reaches the processes by fork."""
    _current[:] = [run]
    with ProcessPoolExecutor(processes, multiprocessing.get_context("fork")) as pool:
        return list(pool.map(_run, range(1, seeds + 1)))


HEADER = (
    "| case | seeds | calls | estimate / truth | RMSE | claimed | W | covered | warned | either |\n"
    "|---|---|---|---|---|---|---|---|---|---|"
)


def covers(result: hpc_rare.Result, truth: float) -> bool:
    return bool(result.interval) and result.interval[0] <= truth <= result.interval[1]


def figures(value: float, count: int) -> str:
    return f"{float(f'{value:.{count}g}'):,.10g}"


def row(name: str, results: list[hpc_rare.Result], truth: float) -> str:
    """W is calls times relative mean squared error. The ± are standard errors."""
    ratios = np.array([result.estimate or 0 for result in results]) / truth
    calls, root = np.mean([result.calls for result in results]), np.sqrt(len(results))
    squares = (ratios - 1) ** 2
    covered = np.mean([covers(result, truth) for result in results])
    safe = [bool(result.warnings) or covers(result, truth) for result in results]
    cells = [
        name,
        len(results),
        f"{calls:,.0f}",
        f"{ratios.mean():.4g} ± {ratios.std(ddof=1) / root:.2g}",
        f"{np.sqrt(squares.mean()):.2%}",
        f"{np.sqrt(np.mean([(result.cov or 0) ** 2 for result in results])):.2%}",
        f"{figures(calls * squares.mean(), 3)} ± {figures(calls * squares.std() / root, 2)}",
        f"{covered:.1%}",
        f"{np.mean([bool(result.warnings) for result in results]):.0%}",
        f"{np.mean(safe):.1%}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def table(description: str, cases: dict, seeds: int) -> None:
    """Print a row for each case: ``name: (run, truth)``, or with a share of the seeds third."""
    chosen = options(description, list(cases), seeds)
    print(HEADER)
    for name in chosen.cases:
        run, truth, share = (*cases[name], 1)[:3]
        results = sweep(run, max(2, round(share * chosen.seeds)), chosen.processes)
        print(row(name, results, truth() if callable(truth) else truth), flush=True)
