"""Simulators that draw their own random numbers, and those that step through time.

python -m benchmarks.noise [CASE...] [--seeds 40] [--first-seed 31001]

A case that ends in "-segments" runs the plan of `trajectories` with its states in memory, so that
many seeds are affordable. One that ends in "-program" runs a real program with state files.
"""

import logging
import math
import runpy
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks.realistic import law
from benchmarks.sweep import HEADER, JOBS, options, row, sweep
from hpc_rare.formulas.seed import seeds_of
from hpc_rare.job.job import Job
from hpc_rare.methods.registry import method_tables
from hpc_rare.reading.run import Run

NODES = np.linspace(-9, 9, 721)
WEIGHTS = stats.norm.pdf(NODES) * (NODES[1] - NODES[0])
WIND = {"speed": law("weibull", shape=2, scale=10), "turbulence": law("lognormal", mean=1, cov=0.2)}


def peak_load(speed, turbulence):
    """The location and the scale of the largest load in a storm."""
    return 0.01 * speed**2 + 0.5 * turbulence, 0.012 * speed * turbulence


def gumbel_load(speed, turbulence, seed):
    return np.random.default_rng(seed).gumbel(*peak_load(speed, turbulence))


def gumbel_truth(level):
    spread, speeds = math.log1p(0.04) ** 0.5, 10 * (-stats.norm.logsf(NODES)) ** 0.5
    given = peak_load(speeds[:, None], np.exp(spread * NODES - spread**2 / 2))
    with np.errstate(over="ignore"):
        return WEIGHTS @ stats.gumbel_r.sf(level, *given) @ WEIGHTS


def many_inputs(x, seed):
    """Twenty inputs, of which the noise's scale follows two that the location does not."""
    scale = 0.08 * np.exp(0.15 * (x[0] + x[1]))
    return np.random.default_rng(seed).gumbel(x[2:].sum() / 18**0.5, scale)


def many_inputs_truth(level):
    with np.errstate(over="ignore"):
        chances = stats.gumbel_r.sf(level, NODES[:, None], 0.08 * np.exp(0.15 * 2**0.5 * NODES))
    return WEIGHTS @ chances @ WEIGHTS


def normal_load(x, seed):
    return x[0] + 0.4 * np.random.default_rng(seed).standard_normal()


def lognormal_load(x, seed):
    """Its noise has a tail that is longer than an exponential one."""
    return x[0] + 0.5 * np.random.default_rng(seed).lognormal(0, 0.45)


def lognormal_truth(level):
    return WEIGHTS @ stats.norm.sf(level - 0.5 * np.exp(0.45 * NODES))


def queue_peak(load, seed):
    """The longest that a queue gets in 200 arrivals and departures."""
    moves = np.where(np.random.default_rng(seed).random(200) < load / (1 + load), 1, -1).cumsum()
    return (moves - np.minimum.accumulate(np.minimum(moves, 0))).max()


def queue_truth(level):
    def passing(load):
        up, shares = load / (1 + load), np.eye(level + 1)[0]
        moves = up * np.eye(level + 1, k=1) + (1 - up) * np.eye(level + 1, k=-1)
        moves[0, 0] = 1 - up
        return up * sum((shares := shares @ moves)[-1] for _ in range(199))

    return np.mean([passing(load) for load in 0.3 + 0.2 * (np.arange(100) + 0.5) / 100])


def horizon_truth(keep, level, steps):
    """That x, which keeps this share of itself and gains a standard normal, passes a level."""
    edges = np.linspace(-3 * level, level, 2001)
    middles = (edges[1:] + edges[:-1]) / 2
    moves, shares = (
        np.diff(stats.norm.cdf(edges - keep * middles[:, None])),
        np.diff(stats.norm.cdf(edges)),
    )
    found = stats.norm.sf(level)
    for _ in range(steps - 1):
        found, shares = found + shares @ stats.norm.sf(level - keep * middles), shares @ moves
    return found


def gamble_truth(up, level, steps):
    """That a walk of whole steps from 0 passes a level. Its heights are full of ties."""
    shares, found = np.eye(level + steps + 1)[steps], 0.0
    for _ in range(steps):
        found += up * shares[-1]
        shares = up * np.append(0, shares[:-1]) + (1 - up) * np.append(shares[1:], 0)
    return found


def by_segments(step, start, seed, calls, above, coordinate=lambda x: x, **ends):
    """A run of `trajectories`. `step` takes a state and a generator."""
    model = {"command": "true {{seed}}", "state": "x", **ends}
    tables = {"model": model, "goal": {"above": above}, "method": {"calls": calls}}
    run = Run(Job.read(tables | {"run": {"seed": seed}}, Path(), method_tables()), {})
    plan, states = run.method.plan(run.findings), {}
    while task := plan.ask():
        while not task.done:
            own, segment, parent = (point := task.ask())[0, -3:]
            rng = np.random.default_rng(int(seeds_of(point)[0]))
            state = states[own, segment + 1] = step(
                states[parent, segment] if segment else start, rng
            )
            task.tell([coordinate(state)])
        run.account.calls += task.calls
        plan.tell(task)
    return run.result()


NORMAL = "function normal() { return sqrt(-2 * log(1 - rand())) * cos(6.283185307 * rand()) }"
SEEDING = "BEGIN { srand({{seed}}); for (i = 0; i < 9; i++) rand() }"
"""awk's first numbers can be alike for like seeds, so a few are skipped."""
DRIFTING = '{ x = $1 + normal() } END { printf "%.9g\\n", x > "x"; print x }'
DOUBLE_WELL = (
    "{ x = 2 * $1 - $1^3 - 0.6 * $1 * $2^2 + sqrt(0.2) * normal();"
    " y = $2 + 0.3 * ($2 - $2^3) - 0.6 * $1^2 * $2 + sqrt(0.2) * normal() }"
    ' END { printf "%.9g %.9g\\n", x, y > "x"; print (1 + x) / 2 }'
)


def by_program(program, start, **keys):
    """A run of an awk program whose state is the file x."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "x").write_text(f"{start}\n")
        Path(folder, "job.toml").write_text('[model]\nstate = "x"\n')
        command = ["awk", f"{NORMAL} {SEEDING} {program}", "x"]
        return hpc_rare.run(Path(folder, "job.toml"), command=command, out=f"{folder}/run", **keys)


def stepper(keep, level, steps, **keys):
    def step(x, noise):
        return keep * x + noise

    given = {"above": level, "horizon": steps, **keys}
    return partial(hpc_rare.path_probability, [0], step, lambda x: x[:, 0], **given)


def segments(keep, level, steps, calls):
    def step(x, rng):
        return keep * x + rng.standard_normal()

    return partial(by_segments, step, 0.0, calls=calls, above=level, horizon=steps)


def double_well(calls):
    def step(x, rng):
        return problems["double_well_step"](x, rng.standard_normal((1, 2)))

    def coordinate(x):
        return problems["double_well_coordinate"](x)[0]

    problems, keys = runpy.run_path(JOBS / "problems.py"), {"above": 1, "absorbed_below": 0}
    return partial(
        by_segments, step, np.array([[-0.9, 0]]), calls=calls, coordinate=coordinate, **keys
    )


def stochastic(g, inputs, level):
    return partial(hpc_rare.probability, g, inputs, above=level, stochastic=True, calls=3000)


def gamble(x, rng):
    return x + (1 if rng.random() < 0.3 else -1)


def gamble_step(x, noise):
    return x + np.where(noise < stats.norm.ppf(0.3), 1, -1)


CASES = {
    "gumbel": (stochastic(gumbel_load, WIND, 18), lambda: gumbel_truth(18)),
    "gumbel20": (stochastic(many_inputs, 20, 5.3), lambda: many_inputs_truth(5.3)),
    "normal": (stochastic(normal_load, 2, 4.85), lambda: stats.norm.sf(4.85 / 1.16**0.5)),
    "lognormal": (stochastic(lognormal_load, 2, 6), lambda: lognormal_truth(6)),
    "queue": (
        stochastic(queue_peak, {"load": stats.uniform(0.3, 0.2)}, 23),
        lambda: queue_truth(23),
    ),
    "double-well": (partial(hpc_rare.run, JOBS / "double_well.toml", out=None), lambda: 0.0591),
    "reverting": (stepper(0.8, 8.5, 20), lambda: horizon_truth(0.8, 8.5, 20)),
    "drifting": (stepper(1, 21, 20), lambda: horizon_truth(1, 21, 20)),
    "gamble": (
        partial(hpc_rare.path_probability, 0, gamble_step, np.ravel, above=13, horizon=30),
        lambda: gamble_truth(0.3, 13, 30),
    ),
    "double-well-segments": (double_well(3000), lambda: 0.0591),
    "reverting-segments": (segments(0.8, 8.5, 20, 40_000), lambda: horizon_truth(0.8, 8.5, 20)),
    "drifting-segments": (segments(1, 21, 20, 40_000), lambda: horizon_truth(1, 21, 20)),
    "gamble-segments": (
        partial(by_segments, gamble, 0, calls=40_000, above=13, horizon=30),
        lambda: gamble_truth(0.3, 13, 30),
    ),
    "double-well-program": (
        partial(by_program, DOUBLE_WELL, "-0.9 0", calls=3000, above=1, absorbed_below=0),
        lambda: 0.0591,
    ),
    "drifting-program": (
        partial(by_program, DRIFTING, "0", calls=20_000, above=21, horizon=20),
        lambda: horizon_truth(1, 21, 20),
    ),
}

if __name__ == "__main__":
    chosen = options(__doc__, list(CASES), seeds=40, first_seed=31_001)
    threadpool_limits(1)
    logging.disable(logging.WARNING)
    print(HEADER)
    for name in chosen.cases:
        ask, truth = CASES[name]
        results = sweep(
            lambda i, ask=ask: ask(seed=chosen.first_seed + i - 1), chosen.seeds, chosen.processes
        )
        print(row(f"`{name}`, {truth():.2g}", results, truth()), flush=True)
