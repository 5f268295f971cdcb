"""FORM and SORM beside OpenTURNS, which must be installed: `pip install openturns`."""

import numpy as np
import openturns as ot

import hpc_rare
from benchmarks.sweep import JOBS
from hpc_rare.job.file import read_tables
from hpc_rare.job.job import Job

CASES = {"oscillator6": {}, "oscillator8": {}, "vessel": {"above": 0.01}}


def theirs(job: Job) -> tuple[float, float]:
    """Both tools see the same function of standard normal space."""
    model, size = job.build_model(None)[0], job.space.dimension
    model.simulator.prepare()

    def margin(normal):
        outputs = model.evaluate(job.space.to_physical(np.array([normal]))).outputs
        return job.goal.sign * outputs - job.goal.level

    function = ot.PythonFunction(size, 1, margin)
    function.setHessian(ot.CenteredFiniteDifferenceHessian(1e-2, function.getEvaluation()))
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(size)))
    solver = ot.Cobyla()
    solver.setMaximumCallsNumber(100_000)
    solver.setStartingPoint([0.0] * size)
    sorm = ot.SORM(solver, ot.ThresholdEvent(output, ot.Greater(), 0.0))
    sorm.run()
    found = sorm.getResult()
    return found.getHasoferReliabilityIndex(), found.getEventProbabilityBreitung()


if __name__ == "__main__":
    for name, goal in CASES.items():
        tables = read_tables(JOBS / f"{name}.toml") | {"method": {"name": "sorm"}}
        tables["goal"] |= goal
        job = Job.read(tables, JOBS)
        function = f"{JOBS}/{tables['model']['python']}"
        ours = hpc_rare.probability(
            function,
            tables["inputs"],
            method="sorm",
            seed=1,
            **{k: v for k, v in tables["goal"].items() if k != "quantity"},
        )
        beta, breitung = theirs(job)
        print(
            f"{name}: beta {ours.details['beta']:.4f} and {beta:.4f}, "
            f"SORM {ours.estimate:.4g} and {breitung:.4g}"
        )
