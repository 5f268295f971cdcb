"""Kills, busy workers and the cost of checkpoints."""

import json
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import hpc_rare
from benchmarks.sweep import JOBS
from tests.commands import Project, answer, kill_tree, wait_until
from tests.methods.test_trajectories import JOB, STEP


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


def _trajectories(project: Project, pause: str, calls: int) -> None:
    project.write("x", "0\n")
    project.write("step.sh", STEP.replace("read x < x", f"read x < x; sleep {pause}"))
    job = JOB.replace("LOG", str(project / "seeds")).replace("1000", str(calls))
    project.write("job.toml", job.replace("horizon = 8", "horizon = 20").replace("= 4", "= 9"))


def killed_trajectories(project: Project) -> None:
    """30 SIGKILLs, on changing layouts, of a program with state files."""
    _trajectories(project, "0.002", 8000)
    clean, rng, allowed, most = project.run("--out=clean", "--workers=4"), random.Random(1), 0, 0
    (project / "seeds").unlink()
    states = project / "runs/job/states"
    for _ in range(30):
        ranks, workers = rng.choice([(None, 1), (None, 3), (2, 1), (4, 3)])
        goal = len(project.lines("seeds")) + rng.randint(20, 350)
        words = (f"--workers={workers}", "--set=run.checkpoint_interval=0.3")
        process = project.start("run", "job.toml", *words, ranks=ranks)
        while len(project.lines("seeds")) < goal and process.poll() is None:
            most = max(most, len(list(states.iterdir())) if states.exists() else 0)
            time.sleep(0.02)
        kill_tree(process)
        allowed += workers
    result = project.run("--workers=4")
    repeated, left = len(project.lines("seeds")) - result["calls"], states.parent.glob("s[ti]*/*")
    print(
        f"30 kills: identical answer {answer(result) == answer(clean)}; {repeated} of "
        f"{result['calls']:,} segments repeated, where one a worker a kill is {allowed}; at most "
        f"{most} states for {result['details']['walks']} trajectories; {len(list(left))} left"
    )


def busy_trajectories(project: Project) -> None:
    """16 workers on segments whose times are lognormal, with a mean of 0.2 s."""
    normal = "sqrt(-2 * log(1 - rand())) * cos(6.2832 * rand())"
    pause = f'$(awk "BEGIN {{ srand($1); rand(); print 0.2 * exp({normal} - 0.5) }}")'
    _trajectories(project, pause, 30_000)
    process = project.start("run", "job.toml", "--json", ranks=17)
    spent = json.loads(project.finish(process, seconds=900).stdout)["time"]
    print(f"16 ranks: {spent['model'] / 16 / spent['wall']:.1%} busy for {spent['wall']:.0f} s")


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
    cases = kills, busy, killed_trajectories, busy_trajectories, checkpoints
    every = {case.__name__: case for case in cases}
    if not set(sys.argv[1:]) <= set(every):
        sys.exit(f"{__doc__} Name any of: {', '.join(every)}")
    for name in sys.argv[1:] or every:
        with tempfile.TemporaryDirectory() as folder:
            every[name](Project(Path(folder)))
