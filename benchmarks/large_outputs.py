"""The time and memory of large arrays of outputs, and of long sweeps.

python -m benchmarks.large_outputs [arrays] [sweeps]
"""

import resource
import tempfile
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks.problems import tail
from benchmarks.sweep import options, with_seconds

ELEMENTS, TERMS, CALLS, LEVEL = 20_000, 25, 3000, 5.0


def arrays():
    """A stationary normal field along a line, whose probability is about that of Rice's formula."""
    waves = 2 * np.pi * np.arange(1, TERMS + 1) / 4
    phases = np.outer(waves, np.linspace(0, 1, ELEMENTS))
    shapes = np.vstack([np.cos(phases), np.sin(phases)]) / TERMS**0.5
    rice = tail(LEVEL) + np.sqrt(np.mean(waves**2)) / (2 * np.pi) * np.exp(-(LEVEL**2) / 2)
    keys = {"event": f"max(stress) > {LEVEL}", "method": "auto", "calls": CALLS, "seed": 1}
    with tempfile.TemporaryDirectory() as out:
        ask = partial(hpc_rare.probability, lambda x: {"stress": x @ shapes}, 2 * TERMS)
        result, seconds = with_seconds(ask, vectorized=True, out=out, **keys)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        export = with_seconds(partial(hpc_rare.export, out, "elements"))[1]
    print(f"{seconds:.0f} s and {megabytes:,.0f} MB; the elements take {export:.0f} s.")
    print(f"{result.estimate / rice:.3f} ± {result.cov:.3f} of Rice's formula; {result.warnings}")


def sweeps():
    """Events that are not nested, with the method that asks each value by itself."""
    for count in 10, 100:
        keys = {"event": "abs(x[0] - centre) < 1", "sweep": {"centre": np.linspace(-3, 3, count)}}
        with tempfile.TemporaryDirectory() as out:
            steps = (
                partial(hpc_rare.probability, None, 2, walks=200, seed=1, out=out, **keys),
                partial(hpc_rare.export, out, "curve"),
                partial(hpc_rare.plot, out),
            )
            seconds = [with_seconds(step)[1] for step in steps]
        print("{} values: run {:.1f} s, export {:.2f} s, plot {:.1f} s".format(count, *seconds))


if __name__ == "__main__":
    threadpool_limits(1)
    for name in options(__doc__, ["arrays", "sweeps"], seeds=1).cases:
        {"arrays": arrays, "sweeps": sweeps}[name]()
