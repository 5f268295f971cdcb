"""The error and coverage of `bmp` for its budget, and the time that it takes to think."""

import sys
import tempfile
import time

import numpy as np
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks.sweep import JOBS, TRUTH, table, trusting
from hpc_rare.reading.run import read_job
from hpc_rare.surrogates.learner import Iteration
from jobs import problems


def four_branch(seed: int) -> hpc_rare.Result:
    """A branch is found if it is the active one at a simulation with g < -2."""
    with tempfile.TemporaryDirectory() as out:
        result = trusting("four_branch_bmp", out=out)(seed)
        found = hpc_rare.export(out)
    along, across = (np.array([[1, 1], [1, -1]]) @ [found["x1"], found["x2"]])[
        :, found["output"] < -2
    ]
    straight = np.isclose(found["output"][found["output"] < -2], 6 / np.sqrt(2) - np.abs(across))
    if (
        branches := len(set(zip(straight, np.where(straight, across, along) > 0, strict=True)))
    ) < 4:
        print(f"seed {seed} found {branches} branches", file=sys.stderr)
    return result


def timing() -> None:
    """CPU seconds for a whole iteration: the fit, the walks and the choice."""
    threadpool_limits(1)
    read = read_job(JOBS / "oscillator8_bmp.toml")
    learner, rng = read.method.learner(read.problem), np.random.default_rng(1)
    for count, criterion in (
        (250, "j-gamma"),
        (250, "i-gamma"),
        (250, "i-alpha"),
        (1400, "j-gamma"),
    ):
        points = learner.first_design(count, rng)
        outputs, last, seconds = problems.oscillator8(*points.T), {}, []
        for known in (count - 1, count):
            began = time.process_time()
            last = learner.take(Iteration(points[:known], outputs[:known], last, criterion, 1, rng))
            seconds.append(time.process_time() - began)
        print(
            f"{count} simulations, {criterion}: first {seconds[0]:.1f} s, then {seconds[1]:.1f} s"
        )


CASES = {
    "oscillator6": (trusting("oscillator6_bmp"), TRUTH["oscillator6"]),
    "four_branch": (four_branch, TRUTH["four_branch"]),
    "oscillator8": (trusting("oscillator8_bmp"), TRUTH["oscillator8"]),
    "oscillator6-by-8": (trusting("oscillator6_bmp", points=8, calls=110), TRUTH["oscillator6"]),
    "oscillator6-starved": (trusting("oscillator6_bmp", calls=20), TRUTH["oscillator6"]),
    "four_branch-starved": (trusting("four_branch_bmp", calls=14), TRUTH["four_branch"]),
    "oscillator8-starved": (trusting("oscillator8_bmp", calls=90, points=10), TRUTH["oscillator8"]),
}

if __name__ == "__main__":
    if sys.argv[1:] == ["timing"]:
        timing()
    else:
        table(__doc__ + " Also takes `timing` alone.", CASES, seeds=20)
