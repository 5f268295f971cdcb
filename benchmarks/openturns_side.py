"""OpenTURNS's algorithms on a job, set up so as to show them at their best.

They see the job as a vectorised function of standard normal space, which spares them their own
slower map. Levels have 10,000 points, in blocks of 500: one block a level degrades subset sampling.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import openturns as ot

from benchmarks.sweep import JOBS
from hpc_rare.reading.run import read_job

LEVEL, BLOCK, FEWEST_BLOCKS = 10_000, 500, 20
MOST_CALLS = 600_000
"""Its adaptive importance samplers do not always end by themselves."""

ot.Log.Show(ot.Log.NONE)
ot.TBB.Disable()


@dataclass
class Result:
    estimate: float | None
    interval: tuple[float, float] | None
    cov: float | None
    calls: int
    warnings: list[str] = field(default_factory=list)


class Event:
    """That a margin of standard normal points is above 0, and a count of the calls made for it."""

    def __init__(self, margin: Callable, size: int, most_calls: int = MOST_CALLS):
        self._margin, self.size, self.most_calls, self.calls = margin, size, most_calls, 0
        self.function = function = ot.PythonFunction(self.size, 1, func_sample=self._margins)
        function.setHessian(ot.CenteredFiniteDifferenceHessian(1e-2, function.getEvaluation()))
        margin = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(self.size)))
        self.event = ot.ThresholdEvent(margin, ot.Greater(), 0.0)

    def _margins(self, normal: object) -> np.ndarray:
        points = np.asarray(normal)
        self.calls += len(points)
        if self.calls > self.most_calls:
            raise RuntimeError("too many calls")
        return self._margin(points)[:, None]

    @classmethod
    def of_job(cls, name: str, **goal: float) -> "Event":
        settings = [f"goal.{key}={value}" for key, value in goal.items()]
        job = read_job(JOBS / f"{name}.toml", settings)
        model = job.build_model(None)[0]
        model.simulator.prepare()

        def margin(points: np.ndarray) -> np.ndarray:
            outputs = model.evaluate(job.space.to_physical(points)).outputs
            return job.goal.sign * outputs - job.goal.level

        return cls(margin, job.space.dimension)

    def analysed(self, kind: type, solver: object, off_centre: float = 0.1) -> object:
        """The result of `ot.FORM` or `ot.SORM`."""
        solver.setMaximumCallsNumber(100_000)
        solver.setStartingPoint(off_centre * np.array(ot.Normal(self.size).getRealization()))
        algorithm = kind(solver, self.event)
        algorithm.run()
        return algorithm.getResult()


def subset(event: Event, reach: float, kept: float) -> tuple[object, int]:
    return ot.SubsetSampling(event.event, reach, kept), LEVEL


def cross_entropy(event: Event, kept: float, size: int) -> tuple[object, int]:
    return ot.StandardSpaceCrossEntropyImportanceSampling(event.event, kept), size


def nais(event: Event, kept: float, size: int) -> tuple[object, int]:
    return ot.NAIS(event.event, kept), size


def design_point(event: Event, size: int) -> tuple[object, int]:
    return ot.PostAnalyticalImportanceSampling(event.analysed(ot.FORM, ot.AbdoRackwitz())), size


def estimate(name: str, build: object, settings: tuple, seed: int) -> Result:
    return run(Event.of_job(name), build, settings, seed)


def run(event: Event, build: object, settings: tuple, seed: int) -> Result:
    """A run that fails or does not end has no estimate, which counts as an error of 100%."""
    ot.RandomGenerator.SetSeed(seed)
    try:
        algorithm, size = build(event, *settings)
        block = max(1, min(BLOCK, size // FEWEST_BLOCKS))
        algorithm.setBlockSize(block)
        algorithm.setMaximumOuterSampling(size // block)
        algorithm.setMaximumCoefficientOfVariation(0)
        algorithm.run()
    except (RuntimeError, TypeError, ValueError) as error:
        return Result(None, None, None, event.calls, [str(error)])
    found = algorithm.getResult()
    value, half = found.getProbabilityEstimate(), found.getConfidenceLength(0.95) / 2
    if not (math.isfinite(value + half) and value > 0):
        return Result(None, None, None, event.calls, ["no estimate"])
    cov = found.getCoefficientOfVariation()
    return Result(value, (value - half, value + half), cov, event.calls)
