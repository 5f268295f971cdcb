"""OpenTURNS at the budgets of `benchmarks.budgets`. Needs `pip install ".[benchmarks]"`.

python -m benchmarks.peer_budgets [CALLS...] [--seeds 20]   the table
python -m benchmarks.peer_budgets --figure FILE             error against calls, for both

OpenTURNS is given every advantage. Its samples are sized from the true probability so as to use the
whole budget, FORM takes one-sided differences, and the best setting is chosen after measuring.
"""

import argparse
import math

import numpy as np
import openturns as ot
import openturns.experimental as experimental
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks import openturns_side as theirs
from benchmarks.budgets import CASES, error, timed
from benchmarks.problems import PROBLEMS
from benchmarks.sweep import covers, sweep

FIGURE_PROBLEMS, FIGURE_CALLS = (
    ("oscillator8", "quadratic100"),
    (100, 300, 1000, 3000, 10**4, 10**5),
)
FIRST_SEED, FEW_INPUTS, FEW_CALLS = 2000, 20, 300


def level_size(event: theirs.Event, truth: float, kept: float, spare: int) -> int:
    """The points of each level, if `spare` more levels than the ideal are to fit the budget."""
    size = event.most_calls // (math.ceil(math.log(truth) / math.log(kept)) + spare)
    unit = 40 if size < 2000 else 500
    return max(unit, size // unit * unit)


def form_then_sampling(
    event: theirs.Event, truth: float, kind: type, off_centre: float
) -> tuple[object, int]:
    if kind is ot.Cobyla and event.size > FEW_INPUTS:
        raise ValueError("it is too slow for many inputs")
    evaluation = event.function.getEvaluation()
    event.function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-5, evaluation))
    solver = kind()
    for measure in ("Absolute", "Relative", "Residual", "Constraint"):
        getattr(solver, f"setMaximum{measure}Error")(1e-2)
    margin = ot.CompositeRandomVector(event.function, ot.RandomVector(ot.Normal(event.size)))
    event.event = ot.ThresholdEvent(margin, ot.Greater(), 0.0)
    found = event.analysed(ot.FORM, solver, off_centre)
    return ot.PostAnalyticalImportanceSampling(found), event.most_calls - event.calls


def subset(event: theirs.Event, truth: float, reach: float) -> tuple[object, int]:
    return ot.SubsetSampling(event.event, reach, 0.1), level_size(event, truth, 0.1, 1)


def cross_entropy(event: theirs.Event, truth: float) -> tuple[object, int]:
    return theirs.cross_entropy(event, 0.1, level_size(event, truth, 0.1, 1))


def nais(event: theirs.Event, truth: float) -> tuple[object, int]:
    if event.size > FEW_INPUTS:
        raise ValueError("its kernel density needs few inputs")
    return theirs.nais(event, 0.1, min(2000, level_size(event, truth, 0.1, 0)))


def active_learning(event: theirs.Event, seed: int) -> theirs.Result:
    """Kriging with the U criterion and subset sampling, from a wide design to the last call."""
    if event.size > FEW_INPUTS or event.most_calls > FEW_CALLS:
        return theirs.Result(None, None, None, 0, ["it refits for every call, which is too slow"])
    ot.RandomGenerator.SetSeed(seed)
    wide = ot.Normal([0] * event.size, [2.5] * event.size)
    design = ot.LHSExperiment(wide, max(12, 5 * event.size)).generate()
    covariance = ot.MaternModel([10] * event.size, 2.5)
    basis = ot.ConstantBasisFactory(event.size).build()
    fitter = ot.GaussianProcessFitter(design, event.function(design), covariance, basis)
    fitter.setOptimizationBounds(ot.Interval([0.5] * event.size, [200] * event.size))
    sampler = ot.SubsetSampling(event.event)
    criterion = experimental.ActiveLearningUFunction(0, 1e9)
    sampler.setBlockSize(100)
    sampler.setMaximumOuterSampling(20)
    try:
        learner = experimental.ActiveLearningReliabilityAlgorithm(fitter, sampler, criterion)
        learner.setMaximumIterations(event.most_calls - event.calls)
        learner.setConvergenceCriterion(learner.ACTIVE_LEARNING)
        learner.run()
    except (RuntimeError, TypeError) as fault:
        return theirs.Result(None, None, None, event.calls, [str(fault)])
    # Its last surrogate gets a far larger sample, which costs no call.
    found = learner.getResult()
    mean = found.getGprResult().getMetaModel()
    last = theirs.Event(lambda u: np.ravel(mean(u)), event.size, 10**7)
    return theirs.run(last, lambda own: (ot.SubsetSampling(own.event, 1.0, 0.1), 400_000), (), seed)


RIVALS = {
    "FORM, then sampling": (form_then_sampling, ot.AbdoRackwitz, 0.0),
    "FORM from off the centre, then sampling": (form_then_sampling, ot.AbdoRackwitz, 0.1),
    "FORM by Cobyla, then sampling": (form_then_sampling, ot.Cobyla, 0.1),
    "subset, range 1": (subset, 1.0),
    "subset, range 2": (subset, 2.0),
    "cross-entropy": (cross_entropy,),
    "NAIS": (nais,),
}


def best(name: str, calls: int, seeds: int, processes: int) -> tuple[float, float, str]:
    """The least error, with the coverage and the name of the method that had it."""
    (g, inputs, truth), found = PROBLEMS[name], []
    for label in *RIVALS, "active learning":

        def one(seed: int, label: str = label) -> theirs.Result:
            event = theirs.Event(lambda points: -g(points), inputs, calls)
            if label not in RIVALS:
                return active_learning(event, FIRST_SEED + seed)
            build, *settings = RIVALS[label]
            return theirs.run(event, build, (truth, *settings), FIRST_SEED + seed)

        results = sweep(one, seeds, processes)
        covered = sum(covers(result, truth) for result in results) / seeds
        found.append((error(results, truth), covered, label))
    least, covered, label = min(found)
    return least, covered, label if least != 1 else "none gave an estimate"


def ours(name: str, seeds: int, processes: int, **keys) -> float:
    runs = sweep(lambda seed: timed(PROBLEMS[name], FIRST_SEED + seed, **keys), seeds, processes)
    return error([result for result, _ in runs], PROBLEMS[name].truth)


def draw(file: str, seeds: int, processes: int) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2, sharey=True), FIGURE_PROBLEMS, strict=True):
        curves = {
            "hpc-rare, auto": [
                ours(name, seeds, processes, method="auto", calls=calls) for calls in FIGURE_CALLS
            ],
            "OpenTURNS, its best": [
                best(name, calls, seeds, processes)[0] for calls in FIGURE_CALLS
            ],
        }
        for label, errors in curves.items():
            axes.plot(FIGURE_CALLS, [100 * min(1, each) for each in errors], "o-", label=label)
            print(name, label, *(f"{each:.2%}" for each in errors), flush=True)
        sampled = ours(name, seeds, processes, method="importance", calls=FIGURE_CALLS[-1])
        axes.plot(FIGURE_CALLS[-1], 100 * sampled, "s", label="hpc-rare, importance")
        axes.set(xscale="log", yscale="log", xlabel="model calls", title=name)
        axes.yaxis.set_major_formatter("{x:g}%")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("error (100%: no useful estimate)")
    figure.axes[1].legend()
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calls", nargs="*", type=int, default=list(CASES))
    parser.add_argument("--figure", metavar="FILE")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--processes", type=int, default=2)
    chosen = parser.parse_args()
    threadpool_limits(1)
    if chosen.figure:
        draw(chosen.figure, chosen.seeds, chosen.processes)
    else:
        print("| problem | calls | method | error | covered |\n" + "|---" * 5 + "|")
        for calls, name in ((each, name) for each in chosen.calls for name in CASES[each]):
            least, covered, label = best(name, calls, chosen.seeds, chosen.processes)
            print(f"| {name} | {calls:,} | {label} | {least:.1%} | {covered:.0%} |", flush=True)
