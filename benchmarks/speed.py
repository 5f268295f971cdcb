"""What the walks cost on a cheap model, in CPU time, wall time and memory."""

import json
import tempfile
import time

import numpy as np

import hpc_rare
from benchmarks.sweep import JOBS, measured
from jobs.problems import cone


def floor(calls: int = 500_000, width: int = 1000) -> float:
    """CPU seconds a call to draw 20 normals and evaluate the cone."""
    rng, began = np.random.default_rng(1), time.process_time()
    for _ in range(calls // width):
        cone(rng.standard_normal((width, 20)))
    return (time.process_time() - began) / calls


def cpu_a_call(walks: int, kernel: str) -> None:
    pairs = []
    for seed in range(8):
        began = time.process_time()
        keys = {"walks": walks, "kernel": kernel, "seed": seed}
        result = hpc_rare.run(JOBS / "watermark.toml", out=None, **keys)
        pairs.append(((time.process_time() - began) / result.calls, floor()))
    ours, least = np.median(pairs, axis=0) * 1e6
    print(
        f"{walks:,} walks, {kernel} kernel: {ours:.2f} µs a call, floor {least:.2f} µs, "
        f"ratio {ours / least:.2f}"
    )


def command(walks: int, workers: int) -> tuple[float, float, dict]:
    """Wall seconds, the largest process's peak MB, and the result of a whole `hpc-rare run`."""
    with tempfile.TemporaryDirectory() as out:
        words = ["run", JOBS / "watermark.toml", f"--set=method.walks={walks}", "--json"]
        run = measured(*words, f"--workers={workers}", f"--out={out}")
        return run.seconds, run.megabytes, json.loads(run.stdout)


if __name__ == "__main__":
    for kernel in ("guided", "gaussian"):
        cpu_a_call(4000, kernel)
        cpu_a_call(20_000, kernel)
    runs = {key: command(*key) for key in ((50_000, 1), (500_000, 1), (500_000, 2))}
    for (walks, workers), (seconds, megabytes, result) in runs.items():
        print(
            f"{walks:,} walks, {workers} workers: {seconds:.1f} s, {megabytes:.0f} MB, "
            f"{result['calls']:,} calls"
        )
    print(f"two workers: {runs[500_000, 1][0] / runs[500_000, 2][0]:.2f} times as fast as one")
