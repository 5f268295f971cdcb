"""Design to a target reliability, and sweeps that reach the model, against exact probabilities.

python -m benchmarks.design [CASE...] [--seeds 40] [--first-seed 30101]
"""

import functools
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats
from threadpoolctl import threadpool_limits

import hpc_rare
from benchmarks import realistic
from benchmarks.outputs import figures
from benchmarks.realistic import factor, law, normals
from benchmarks.sweep import options, sweep, with_seconds
from hpc_rare.densities.unit_mixture import draw_around

NODES = np.linspace(-9, 9, 361)
WEIGHTS = stats.norm.pdf(NODES) * (NODES[1] - NODES[0])


class Case(NamedTuple):
    """`probabilities` gives those of a design's targets, and `cost` its cost."""

    keys: dict
    probabilities: Callable[..., dict[str, float]]
    cost: Callable[..., float]

    @property
    def targets(self) -> dict[str, float]:
        beta = self.keys["optimize"]["beta"]
        return beta if isinstance(beta, dict) else {"event": beta}

    def surplus(self, design) -> np.ndarray:
        """Each true β less its target."""
        found = self.probabilities(*design)
        return np.array([stats.norm.isf(found[k]) - beta for k, beta in self.targets.items()])

    def least_cost(self) -> float:
        bounds = list(self.keys["optimize"]["variables"].values())
        start, limits = np.mean(bounds, axis=1), {"type": "ineq", "fun": self.surplus}
        scaled = lambda design: self.cost(*design) / self.cost(*start)  # noqa: E731
        given = {"bounds": bounds, "constraints": limits, "options": {"ftol": 1e-9, "eps": 1e-5}}
        return self.cost(*optimize.minimize(scaled, start, method="SLSQP", **given).x)


def short_column():
    """Dakota's test problem, after Kuschel and Rackwitz (1997)."""

    def g(P, M, Y, b, h):
        return 4 * M / (b * h**2 * Y) + (P / (b * h * Y)) ** 2

    def probabilities(b, h):
        spread, z = np.log1p(0.01) ** 0.5, NODES[:, None]
        strength, load = 5 * np.exp(spread * NODES - spread**2 / 2), 500 + 100 * z
        bearable = (1 - (load / (b * h * strength)) ** 2) * b * h**2 * strength / 4
        return {
            "event": WEIGHTS @ stats.norm.sf(bearable, 2000 + 200 * z, 400 * 0.75**0.5) @ WEIGHTS
        }

    inputs = {"P": law("normal", mean=500, std=100), "M": law("normal", mean=2000, std=400)}
    keys = {"g": g, "inputs": inputs | {"Y": law("lognormal", mean=5, std=0.5)}, "calls": 150}
    asked = {"variables": {"b": [5, 15], "h": [15, 25]}, "minimize": "b * h", "beta": 2.5}
    keys |= {"pearson": [["P", "M", 0.5]], "above": 1, "optimize": asked}
    return Case(keys, probabilities, lambda b, h: b * h)


def youn_choi():
    """Youn and Choi (2004). The variables are the means of the inputs."""

    def g(x1, x2):
        second = (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120
        return {"y1": x1**2 * x2, "y2": second, "y3": x1**2 + 8 * x2}

    def probabilities(m1, m2):
        x1, x2 = m1 + 0.3 * NODES, stats.norm(m2, 0.3)
        b, c = (x1 - 5) / 15 - (x1 - 12) / 60, (x1 - 5) ** 2 / 30 + (x1 - 12) ** 2 / 120 - 1
        root = np.sqrt(np.maximum(b**2 - c / 6, 0))
        inside = x2.cdf(12 * (root - b)) - x2.cdf(12 * (-root - b))
        chances = x2.cdf(20 / x1**2), inside, x2.sf((75 - x1**2) / 8)
        return {name: WEIGHTS @ own + 1e-300 for name, own in zip("abc", chances, strict=True)}

    inputs = {f"x{i}": law("normal", mean=f"m{i}", std=0.3) for i in (1, 2)}
    asked = {"variables": {"m1": [0, 10], "m2": [0, 10]}, "minimize": "m1 + m2"}
    keys = {"g": g, "inputs": inputs, "optimize": asked | {"beta": dict.fromkeys("abc", 3)}}
    keys |= {"limit_states": {"a": "y1 < 20", "b": "y2 < 1", "c": "y3 > 75"}, "calls": 150}
    return Case(keys, probabilities, lambda m1, m2: m1 + m2)


def truss():
    """truss29, with a factor on the areas of its lower chord, its upper chord and its diagonals.

    For the reference, the strengths are integrated exactly, and the loads by importance sampling.
    """
    model, groups = realistic.REALISTIC["truss29"], np.repeat([0, 1, 2], [6, 5, 12])
    volumes = np.bincount(groups, realistic._CAPACITIES * np.array([2, 2, 2**0.5])[groups])

    def g(load, strength, lower, upper, web):
        areas = np.array([lower, upper, web])[groups]
        return {"use": model.outputs(np.hstack([load, strength])) / areas}

    @functools.cache
    def loads():
        centres = np.vstack([4.2 * np.eye(6), 2.2 * np.eye(6) + 0.8, np.full((3, 6), 1.3)])
        normal, weights = draw_around(centres, 150_000, np.random.default_rng(30))
        scale = 0.15 * 6**0.5 / np.pi
        values = stats.gumbel_r.isf(special.ndtr(-normal), 1 - np.euler_gamma * scale, scale)
        return np.log(model.outputs(np.hstack([values, np.ones((len(values), 23))]))), weights

    def probabilities(*areas):
        (logs, weights), spread = loads(), np.log1p(0.08**2) ** 0.5
        scores = (logs - np.log(model.limit * np.array(areas))[groups]) / spread + spread / 2
        return {"event": weights @ -np.expm1(special.log_ndtr(-scores).sum(axis=1))}

    names = "lower", "upper", "web"
    cost = " + ".join(f"{volume} * {name}" for volume, name in zip(volumes, names, strict=True))
    asked = {"variables": dict.fromkeys(names, (0.5, 2)), "minimize": cost, "beta": 4.7}
    keys = {"g": g, "inputs": model.inputs, "event": f"max(use) > {model.limit}", "calls": 3000}
    return Case(keys | {"optimize": asked}, probabilities, lambda *areas: volumes @ areas)


def smooth(largest_only=False):
    """A beam that yields or sags, with 20 lognormal inputs of which each limit state has all."""
    axes, spread = stats.special_ortho_group.rvs(20, random_state=30)[:3], np.log1p(0.01) ** 0.5

    def g(x, width, depth):
        load, own, other = axes @ (np.log(x) / spread + spread / 2).T
        stress = np.exp(0.12 * load + 0.004 * other**2) / (width * depth**2) * 0.6
        sag = (1 + 0.07 * load + 0.09 * own) ** 2 / (width**1.6 * depth) * 0.5
        return np.maximum(stress, sag) if largest_only else {"stress": stress, "sag": sag}

    def probabilities(width, depth):
        load = np.linspace(-6, 12, 3601)
        room = (np.log(width * depth**2 / 0.6) - 0.12 * load) / 0.004
        yields = stats.chi2.sf(room.clip(min=0), 1)
        sags = special.ndtr((1 + 0.07 * load - (2 * width**1.6 * depth) ** 0.5) / 0.09)
        return {"event": stats.norm.pdf(load) @ (yields + sags - yields * sags) * 0.005}

    asked = {"variables": {"width": [0.6, 2], "depth": [0.6, 2]}, "beta": 4.2}
    keys = {"g": g, "inputs": {"x": factor(0.1, size=20)}, "calls": 3000}
    keys |= {"above": 1} if largest_only else {"event": "stress > 1 or sag > 1"}
    asked |= {"minimize": "width * depth + 0.2 * depth"}
    return Case(keys | {"optimize": asked}, probabilities, lambda w, d: w * d + 0.2 * d)


def swept():
    """The keys and the truths for 8 thicknesses of a model with 30 inputs and two modes."""
    values, axes = np.linspace(1, 1.5, 8), stats.special_ortho_group.rvs(30, random_state=31)

    def g(x, t):
        z = x @ axes.T
        first = np.exp(0.12 * z[:, 0] + 0.006 * (z[:, 1] ** 2 + z[:, 2] ** 2)) / t
        return np.maximum(first, 1.02 * np.exp(0.06 * z[:, 0] + 0.08 * z[:, 3]) / t**0.7)

    def probability(t):
        z = np.linspace(-4, 10, 2801)
        first = stats.chi2.sf(np.maximum((np.log(1.5 * t) - 0.12 * z) / 0.006, 0), 2)
        second = special.ndtr((0.06 * z - np.log(1.5 * t**0.7 / 1.02)) / 0.08)
        return stats.norm.pdf(z) @ (first + second - first * second) * 0.005

    keys = {"g": g, "inputs": {"x": normals(30)}, "above": 1.5, "sweep": {"t": values}}
    return keys | {"method": "auto", "calls": 3000}, list(map(probability, values))


CASES = {"short-column": short_column(), "youn-choi": youn_choi(), "truss29": truss()}
CASES |= {"smooth20": smooth(), "smooth20-largest": smooth(largest_only=True)}
HEADER = (
    "| problem | calls | seeds | cost over the least | true β less the target | covered | met | "
    "met, and truly missed | warned | CPU s |\n" + "|---" * 10 + "|"
)


def cells(case: Case, results: list[hpc_rare.Result]) -> list[str]:
    designs = [list(result.details["optimum"].values()) for result in results]
    costs = np.array([case.cost(*design) for design in designs]) / case.least_cost() - 1
    surpluses, covered = np.array([case.surplus(design).min() for design in designs]), []
    for result, design in zip(results, designs, strict=True):
        rows = result.details.get("limit_states", {}) | {"event": vars(result)}
        for name, truth in case.probabilities(*design).items():
            low, high = rows[name]["interval"] or (1, 0)
            covered += [low <= truth <= high] * bool(stats.norm.isf(truth) < case.targets[name] + 1)
    met = np.array([result.details["verdict"] == "met" for result in results])
    return [
        f"{costs.min():.2%} to {costs.max():.2%}",
        f"{surpluses.min():.3f} to {surpluses.max():.3f}",
        *(f"{np.mean(each):.0%}" for each in (covered, met)),
        f"{np.sum(met & (surpluses < 0))} of {np.sum(surpluses < 0)}",
    ]


def cells_of_sweep(truths: list[float], results: list[hpc_rare.Result]) -> list[str]:
    rows = zip(*(result.details["sweep"] for result in results), strict=True)
    errors, covered = np.transpose(list(map(figures, rows, truths)))
    errors = f"errors of {errors.min():.1%} to {errors.max():.1%}"
    return [errors, "", f"{covered.min():.0%} to {covered.max():.0%}", "", ""]


if __name__ == "__main__":
    chosen = options(__doc__, [*CASES, "sweep30"], seeds=40, first_seed=30_101)
    threadpool_limits(1)
    logging.disable(logging.WARNING)
    print(HEADER)
    for name in chosen.cases:
        keys, truths = swept() if name == "sweep30" else (CASES[name].keys, [])
        ask = functools.partial(with_seconds, hpc_rare.probability, vectorized=True, **keys)
        runs = sweep(
            lambda i, ask=ask: ask(seed=chosen.first_seed + i - 1), chosen.seeds, chosen.processes
        )
        results, seconds = zip(*runs, strict=True)
        own = cells_of_sweep(truths, results) if truths else cells(CASES[name], results)
        warned = np.mean([bool(result.warnings) for result in results])
        start = f"| `{name}` | {keys['calls']:,} | {len(runs)}"
        print(f"{start} | {' | '.join(own)} | {warned:.0%} | {np.mean(seconds):.0f} |", flush=True)
