"""FORM and SORM beside OpenTURNS. Needs `pip install ".[benchmarks]"`."""

import openturns as ot

import hpc_rare
from benchmarks.openturns_side import Event
from benchmarks.sweep import JOBS
from hpc_rare.job.file import read_tables

CASES = {"oscillator6": {"below": 0}, "oscillator8": {"below": 0}, "vessel": {"above": 0.01}}

if __name__ == "__main__":
    for name, goal in CASES.items():
        tables = read_tables(JOBS / f"{name}.toml")
        model = f"{JOBS}/{tables['model']['python']}"
        ours = hpc_rare.probability(model, tables["inputs"], method="sorm", seed=1, **goal)
        solver = ot.Cobyla()
        solver.setMaximumConstraintError(1e-8)  # The vessel's strain is itself small.
        theirs = Event.of_job(name, **goal).analysed(ot.SORM, solver)
        print(
            f"{name}: beta {ours.details['design_point_beta']:.4f} and "
            f"{theirs.getHasoferReliabilityIndex():.4f}, SORM {ours.estimate:.4g} and "
            f"{theirs.getEventProbabilityBreitung():.4g}, in {ours.calls} calls"
        )
