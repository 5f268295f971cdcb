"""Kills, busy workers and the cost of checkpoints."""

import heapq
import itertools
import math
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import hpc_rare
from benchmarks.sweep import JOBS
from hpc_rare.runner import resume
from hpc_rare.runner.stored import Run, read_job
from hpc_rare.runtime.master import Master, Schedule, Usage
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.worker import Worker
from hpc_rare.storage.journal import Journal
from tests.commands import Project, answer, kill_tree, wait_until


def kills(project: Project) -> None:
    """100 SIGKILLs, on changing layouts, of one run with an expensive model."""
    project.python_job(
        """
        time.sleep(0.01)
        with open("calls", "a") as log:
            log.write(f"{a} {b}\\n")
        return a + b
        """,
        keys="",
    )
    rng, allowed = random.Random(1), 0
    for kill in range(100):
        ranks, workers = rng.choice([(None, 1), (None, 3), (2, 1), (4, 3)])
        before = len(project.lines("calls"))
        words = (f"--workers={workers}", "--set=run.checkpoint_interval=0.05")
        process = project.start("run", "job.toml", *words, ranks=ranks)
        if kill % 5:  # The others land during start-up and recovery.
            wait_until(lambda: len(project.lines("calls")) > before)  # noqa: B023
        time.sleep(rng.uniform(0, 0.4 if kill % 5 else 2))
        assert process.poll() is None, process.communicate()
        kill_tree(process)
        allowed += workers
    result = project.run("--workers=16")
    keys = {"above": 4, "walks": 600, "batch_size": 200, "seed": 1}
    same = answer(result) == answer(hpc_rare.probability(lambda a: a[0] + a[1], 2, **keys))
    calls = Counter(project.lines("calls"))
    print(
        f"100 kills: identical answer {same}; {calls.total() - len(calls)} of {result['calls']:,} "
        f"evaluations repeated, where one a worker a kill is {allowed}"
    )


def busy(project: Project) -> None:
    """32 workers on a model that sleeps 50 ms on average, exponentially distributed."""
    project.python_job("time.sleep(np.random.default_rng().exponential(0.05)); return a + b", "")
    for name, words, ranks in (("MPI ranks", (), 33), ("processes", ("--workers=32",), None)):
        words += ("--set=method.walks=2000", "--set=method.batch_size=", "--set=goal.above=3")
        spent = project.run(*words, f"--out={name}", ranks=ranks)["time"]
        print(
            f"32 {name}: {spent['model'] / 32 / spent['wall']:.1%} busy for {spent['wall']:.0f} s"
        )


class VirtualWorkers:
    """Workers whose evaluations take lognormal times on a clock that jumps from one to the next.

    The master's own real time is added to that clock.
    """

    def __init__(self, worker: Worker, count: int, mean_seconds: float):
        self._worker, self.count, self._mean = worker, count, mean_seconds
        self._running, self._order, self._rng = [], itertools.count(), random.Random(1)
        self._offset = -time.perf_counter()

    @property
    def busy(self) -> int:
        return len(self._running)

    def now(self) -> float:
        return time.perf_counter() + self._offset

    def submit(self, ticket, work, *arguments) -> None:
        began = time.perf_counter()
        reply = self._worker.do(work, *arguments)
        self._offset -= time.perf_counter() - began
        seconds = reply.calls * self._mean * self._rng.lognormvariate(-0.125, 0.5)
        reply.model_seconds = reply.busy_seconds = seconds
        heapq.heappush(self._running, (self.now() + seconds, next(self._order), ticket, reply))

    def collect(self, timeout: float):
        due, _, ticket, reply = heapq.heappop(self._running)
        self._offset += max(0.0, due - self.now())
        return ticket, reply


class NoKeeper:
    save = set_aside = doubt = watch = staticmethod(lambda *arguments: None)


def virtual(project: Project, workers: int = 2048, walks: int = 40_000) -> None:
    """The real master loop with 5-minute evaluations, beside Walter 2016, eq. A.1."""
    settings = [f"method.walks={walks}", "method.batch_size=1000", "model.vectorized=false"]
    job = resume.settle(read_job(JOBS / "four_branch.toml", settings), {})
    run, stop = Run(job, {}), Stop()
    plan = run.method.plan(run.findings)
    model, _ = job.build_model(None)
    pool = VirtualWorkers(Worker(model, stop), workers, 300)
    master = Master(plan, model, pool, Journal(None, 2), Schedule(), stop, Usage())
    master.run(NoKeeper())

    depth, usage = -math.log(run.result().estimate), master.usage
    steps = master.calls / walks / depth
    ideal = steps * depth * walks / workers
    straggling = math.sqrt(workers / (depth * walks) * 2 * math.log(workers))
    thesis = ideal * (1 + straggling + 1 / (steps * depth))
    print(
        f"{workers} simulated workers, {master.calls:,} calls: "
        f"{usage.model / workers / usage.wall:.1%} busy, {usage.wall / 3600:.1f} h. "
        f"Eq. A.1, one batch of {walks / workers:.0f} a core: "
        f"{(ideal + walks / workers) / thesis:.1%} busy, {thesis * 300 / 3600:.1f} h"
    )


def saturation(project: Project) -> None:
    """Evaluations a second through the master, with a model that takes no time."""
    project.python_job(keys="")
    for name, words, ranks in (("MPI ranks", (), 5), ("processes", ("--workers=4",), None)):
        result = project.run("--set=run.grain=evaluation", *words, f"--out={name}", ranks=ranks)
        print(f"4 {name}: {result['calls'] / result['time']['wall']:,.0f} evaluations a second")


def checkpoints(project: Project) -> None:
    """The time for which saving holds a worker up, on the cheapest model, and the bytes written."""
    for walks, interval, saving in (
        (800_000, 60, False),
        (800_000, 60, True),
        *((n, 5, True) for n in (100_000, 300_000)),
    ):
        out, before = project / f"{walks}-{interval}", _bytes_written()
        keys = {"walks": walks, "batch_size": 3000, "checkpoint_interval": interval, "workers": 1}
        spent = hpc_rare.run(JOBS / "watermark.toml", out=out if saving else None, **keys).time
        kept = np.sum([path.stat().st_size for path in out.rglob("*.*")])
        print(
            f"{walks:,} walks, {f'saving every {interval} s' if saving else 'not saving'}: "
            f"{spent['wall']:.0f} s, the worker waits {spent['waiting'] / spent['wall']:.1%}, "
            f"the master writes {spent['checkpoint'] / spent['wall']:.1%}; "
            f"{(_bytes_written() - before) / 1e6:.0f} MB written, {kept / 1e6:.0f} MB kept"
        )


def _bytes_written() -> int:
    return int(Path("/proc/self/io").read_text().split("write_bytes:")[1].split()[0])


if __name__ == "__main__":
    every = {case.__name__: case for case in (kills, busy, virtual, saturation, checkpoints)}
    if not set(sys.argv[1:]) <= set(every):
        sys.exit(f"{__doc__} Name any of: {', '.join(every)}")
    for name in sys.argv[1:] or every:
        with tempfile.TemporaryDirectory() as folder:
            every[name](Project(Path(folder)))
