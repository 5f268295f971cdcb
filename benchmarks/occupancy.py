"""How busy workers are when run times are lognormal, and what choosing ahead costs in error.

python -m benchmarks.occupancy [CASE...] [--seeds 20]

A case is "real" or "virtual", a name in CASES, and "auto", "arrival" or "waiting", joined by
colons. Those are `pending = "auto"`, the same on arrival, and `pending = 0`.
"""

import contextlib
import heapq
import itertools
import logging
import math
import random
import runpy
import tempfile
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks.budgets import error
from benchmarks.coarse import oscillator_roughly
from benchmarks.problems import PROBLEMS
from benchmarks.sweep import covers, options, sweep
from hpc_rare import api
from hpc_rare.runtime.pool import WorkerPool
from hpc_rare.runtime.worker import Worker

FIRST_SEED, REAL_MEAN, VIRTUAL_MEAN = 29_000, 1.0, 300.0
STARTER = Path(hpc_rare.__file__).parent / "cli" / "starter"


class Case(NamedTuple):
    """`g` takes one point."""

    g: Callable[[np.ndarray], float]
    truth: float
    workers: int
    keys: dict


def starter(workers: int, **keys) -> Case:
    """The job that `init` writes. Its truth is by quadrature over the diameter and the strength."""
    job = tomllib.loads((STARTER / "job.toml").read_text())
    g = runpy.run_path(STARTER / "model.py")["utilisation"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    spread, scale = math.log1p(0.07**2) ** 0.5, 5e3 * 6**0.5 / math.pi
    strengths = 350e6 * np.exp(spread * nodes - spread**2 / 2)
    bearable = 1 / g(0.02 + 0.0004 * nodes[:, None], strengths, 1.0)
    passing = stats.gumbel_r.sf(bearable, 40e3 - np.euler_gamma * scale, scale)
    method = job["method"] | keys
    keys = {"inputs": job["inputs"], "above": 1, "method": method.pop("name"), **method}
    return Case(lambda x: g(*x), weights @ passing @ weights / (2 * math.pi), workers, keys)


def known(name: str, workers: int, **keys) -> Case:
    g, inputs, truth = PROBLEMS[name]
    usual = {"method": "auto", "pending": "auto"} if "calls" in keys else {}
    keys = {"inputs": inputs, "below": 0} | usual | keys
    return Case(lambda x: g(x[None])[0], truth, workers, keys)


def roughly(x):
    return oscillator_roughly(x[None])[0]


CASES = {
    "starter-16": starter(16),
    "starter-128": starter(128, calls=10_000),
    "starter-1000": starter(1000, calls=10_000),
    "oscillator8": known("oscillator8", 16, calls=1000),
    "kriging": known("oscillator6", 8, calls=150),
    "coarse": known("oscillator8", 16, calls=600, coarse=roughly, coarse_cost=0.01),
    "walks": known("four_branch", 2048, walks=90_000, batch_size=300),
}


def busy_share(spans: list, workers: int) -> float:
    """From the start of the first simulation to the start of the last."""
    starts, ends = np.transpose(spans)
    return np.sum(np.minimum(ends, starts.max()) - starts) / workers / np.ptp(starts)


class VirtualPool(WorkerPool):
    """Workers on a clock that jumps from one reply to the next. Real work adds its own time."""

    mean_seconds = VIRTUAL_MEAN

    def __init__(self, model, stop, count: int, seed: int):
        super().__init__(model, ["a virtual host"] * count)
        self._worker, self._rng = Worker(model, stop), random.Random(seed)
        self._replies, self._order, self._offset = [], itertools.count(), -time.process_time()
        self.spans, self._cost = [], model.coarse and model.coarse.cost

    def now(self) -> float:
        return time.process_time() + self._offset

    def interrupt(self) -> None:
        """The run is never stopped."""

    def _send(self, number, work) -> None:
        began = time.process_time()
        reply = self._worker.do(*work)
        self._offset -= (own := time.process_time() - began)
        mean = self.mean_seconds * (self._cost if work[0] is Worker.evaluate_coarse else 1)
        reply.model_seconds = reply.calls * mean * self._rng.lognormvariate(-0.5, 1)
        reply.busy_seconds, now = own + reply.model_seconds, self.now()
        self.spans += [(now, now + reply.model_seconds)] * bool(reply.calls)
        heapq.heappush(self._replies, (now + reply.busy_seconds, next(self._order), number, reply))

    def _receive(self, timeout: float):
        if not (self._replies and (timeout or self._replies[0][0] <= self.now())):
            return None
        due, _, number, reply = heapq.heappop(self._replies)
        self._offset += max(0.0, due - self.now())
        return number, reply


def virtual(case: Case, keys: dict) -> tuple:
    """The real master loop, on virtual workers."""
    pools = []

    def run_together(lead, count, stop, executor):
        def start(model):
            pools.append(VirtualPool(model, stop, case.workers, keys["seed"]))
            return contextlib.nullcontext(pools[0])

        return lead(start)

    with mock.patch.object(api, "run_together", run_together):
        result = hpc_rare.probability(case.g, **keys)
    return result, busy_share(pools[0].spans, case.workers)


def real(case: Case, keys: dict) -> tuple:
    """Worker processes, on a model that sleeps."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "spans"

        def g(x):
            began = time.time()
            time.sleep(REAL_MEAN * random.Random(x.tobytes()).lognormvariate(-0.5, 1))
            with log.open("a") as file:
                file.write(f"{began} {time.time()}\n")
            return case.g(x)

        result = hpc_rare.probability(g, workers=case.workers, out=f"{folder}/run", **keys)
        return result, busy_share(np.loadtxt(log), case.workers)


def measure(words: str, seeds: int, processes: int) -> str:
    kind, name, schedule = words.split(":")
    case, run = CASES[name], {"real": real, "virtual": virtual}[kind]
    changes = {"waiting": {"pending": 0}, "auto": {}, "arrival": {"schedule": "arrival"}}
    keys = case.keys | changes[schedule] | {"grain": "evaluation"}
    runs = sweep(lambda seed: run(case, keys | {"seed": FIRST_SEED + seed}), seeds, processes)
    results, shares = zip(*runs, strict=True)
    covered = np.mean([covers(result, case.truth) for result in results])
    width = np.median([np.ptp(r.interval or math.nan) for r in results]) / case.truth
    warned, wrong = np.mean([bool(r.warnings) for r in results]), error(results, case.truth)
    cells = f"{np.mean(shares):.0%} | {wrong:.1%} | {covered:.0%} | {width / 3.92 / wrong:.2f}"
    calls, pending = np.mean([r.calls for r in results]), results[0].details.get("pending", "")
    return f"{case.workers:,} | {calls:,.0f} | {pending} | {cells} | {warned:.0%}"


if __name__ == "__main__":
    schedules = ("waiting", "auto", "arrival")
    usual = [f"virtual:{name}:{each}" for name in CASES if name != "walks" for each in schedules]
    chosen = options(__doc__, usual, seeds=20)
    threadpool_limits(1)
    logging.disable(logging.WARNING)
    print("| case | workers | calls | pending | busy | error | covered | width | warned |")
    print("|---" * 9 + "|")
    for case in chosen.cases:
        print(f"| {case} | {measure(case, chosen.seeds, chosen.processes)} |", flush=True)
