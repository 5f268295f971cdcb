"""Models with the structure of real ones: many failure modes, and skewed or discrete inputs.

`steered` was developed on these. `benchmarks.sealed` has others that it has never been tuned on.
Every reference was computed for this project.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Model(NamedTuple):
    """The event is that any of the ``(n, m)`` `outputs` of ``(n, d)`` values is above `limit`.

    Its probability is `truth`, with this relative standard `error`.
    """

    inputs: dict
    outputs: Callable[[np.ndarray], np.ndarray]
    limit: float
    truth: float
    error: float = 0.0

    def largest(self, x):
        return self.outputs(x).reshape(len(x), -1).max(axis=1)


def law(name, **keys):
    return {"distribution": name, **keys}


def normals(size):
    return law("normal", mean=0, std=1, size=size)


def factor(cov, **keys):
    """A lognormal factor with a mean of 1."""
    return law("lognormal", mean=1, cov=cov, **keys)


def _bar_forces(bays):
    """Of a simply supported Warren truss with bars at 45 degrees, for a unit load on a top node.

    By the method of sections, a chord carries the moment about the node opposite, over the height,
    and a diagonal carries the shear. Lengths are in units of the height.
    """
    span, loads = 2 * bays, 1 + 2 * np.arange(bays)

    def moments(places):
        near, far = np.minimum.outer(places, loads), np.maximum.outer(places, loads)
        return near * (span - far) / span

    shears = (np.arange(span)[:, None] < loads) - loads / span
    return np.vstack([moments(loads), moments(loads[:-1] + 1), np.sqrt(2) * shears])


_FORCES = _bar_forces(6)
_CAPACITIES = np.abs(_FORCES.sum(axis=1)).clip(min=1.5)


def truss(x):
    """The utilisation of each of 23 bars, which were sized for the mean loads."""
    loads, strengths = np.hsplit(x, [6])
    return np.abs(loads @ _FORCES.T) / (_CAPACITIES * strengths)


_DEPTHS, _LOG_VARIANCE = np.linspace(1 / 32, 5 - 1 / 32, 80), np.log(1 + 0.25**2)
_SOIL = np.linalg.cholesky(_LOG_VARIANCE * np.exp(-np.abs(np.subtract.outer(_DEPTHS, _DEPTHS))))


def slope(x):
    """The stress over the strength at 80 depths of an infinite slope, in a lognormal soil."""
    weight, soil = np.hsplit(x, [1])
    strength = (1 + 0.6 * _DEPTHS) * np.exp(soil @ _SOIL.T - _LOG_VARIANCE / 2)
    return weight * _DEPTHS / strength


def yielding(x):
    """The size of an elastic-plastic oscillator's drift at 120 instants of an earthquake."""
    step, stiffness, strength = 1 / 30, 40 * x[:, 0], 1.5 * x[:, 1]
    times = step * np.arange(120)
    shaking = 2.5 * times * np.exp(1 - times) * x[:, 2:]
    speeds, speed, spring = np.empty_like(shaking), 0.0, 0.0
    for instant, push in enumerate(shaking.T):
        speeds[:, instant] = speed = speed + step * (push - 0.6 * speed - spring)
        spring = np.minimum(np.maximum(spring + step * stiffness * speed, -strength), strength)
    return np.abs(step * speeds.cumsum(axis=1))


def schedule(x):
    """The length of a project whose 40 tasks are the edges of a grid of 5 by 5 milestones."""
    east, south = x[:, :20].T.reshape(5, 4, -1), x[:, 20:].T.reshape(4, 5, -1)
    reached = [np.zeros(len(x)), *east[0].cumsum(axis=0)]
    for row in range(1, 5):
        reached = list(reached + south[row - 1])
        for column in range(1, 5):
            from_west = reached[column - 1] + east[row, column - 1]
            reached[column] = np.maximum(reached[column], from_west)
    return reached[-1]


def bundle(x):
    """The load over the strength of 40 brittle wires that share it equally (Daniels 1945)."""
    intact = 1 - np.arange(40) / 40
    return x[:, 0] / np.max(intact * np.sort(x[:, 1:], axis=1), axis=1)


def memory_cell(x):
    """How far two read margins and two write margins of a six-transistor cell fall short.

    The transistors follow the square law. They are two pull-downs, two for access, and two
    pull-ups.
    """
    supply, kinds = 0.9, np.arange(6) // 2
    thresholds = 0.35 + np.array([0.026, 0.031, 0.034])[kinds] * x[:, :6]
    gains = np.array([600, 380, 150])[kinds] * np.exp(0.05 * x[:, 6:])

    def current(kind, gate, drain):
        overdrive = (gate - thresholds[:, kinds == kind]).clip(min=0)
        channel = np.minimum(overdrive, drain)
        return gains[:, kinds == kind] * channel * (overdrive - channel / 2) * (1 + drain / 10)

    def settled(gate, bit_line_is_high):
        """The voltages of both storage nodes, by bisection. Without a gate, the trip points."""
        node = np.full((len(x), 2), supply / 2)
        for halving in range(2, 27):
            at, below = node if gate is None else gate, supply - node
            access = current(1, below, below) if bit_line_is_high else -current(1, supply, node)
            inflow = access + current(2, supply - at, below) - current(0, at, node) - 1e-6 * node
            node = node + np.sign(inflow) * supply / 2**halving
        return node

    opposite_trip = settled(None, True)[:, ::-1]
    read, write = settled(supply, True) + 0.19, settled(0.0, False)
    return np.hstack([read - opposite_trip, write - opposite_trip])


def part_or_group(x):
    """One part, in series with a group of four in parallel."""
    return np.column_stack([x[:, :8].sum(axis=1) / np.sqrt(8) - 4, x[:, 8:].min(axis=1) - 1.4])


_UNITS = {
    12: (5, 0.02),
    20: (4, 0.1),
    50: (6, 0.01),
    76: (4, 0.02),
    100: (3, 0.04),
    155: (4, 0.04),
    197: (3, 0.05),
    350: (1, 0.08),
    400: (2, 0.12),
}
"""The IEEE Reliability Test System (1979): the number and unavailability of units, by megawatts."""
_MEGAWATTS = np.repeat(list(_UNITS), [count for count, _ in _UNITS.values()])
_OUTAGES = {f"unit{size}": law("bernoulli", p=p, size=n) for size, (n, p) in _UNITS.items()}

REALISTIC = {
    # Conditional on the loads.
    "truss29": Model(
        {"load": law("gumbel", mean=1, cov=0.15, size=6), "strength": factor(0.08, size=23)},
        truss,
        2.1,
        1.666e-6,
        0.009,
    ),
    # Sampling the union of its half-spaces.
    "slope81": Model({"weight": factor(0.05), "soil": normals(80)}, slope, 4.54, 1.838e-6, 0.001),
    # Splitting.
    "yielding122": Model(
        {"stiffness": factor(0.1), "strength": factor(0.1), "noise": normals(120)},
        yielding,
        0.751,
        2.13e-6,
        0.014,
    ),
    # Splitting.
    "schedule40": Model({"task": factor(0.5, size=40)}, schedule, 21.1, 2.26e-6, 0.015),
    # Daniels's recursion, and quadrature over the load.
    "bundle41": Model(
        {
            "load": law("gumbel", mean=1, cov=0.04),
            "wire": law("weibull", shape=6, scale=1, size=40),
        },
        bundle,
        2.3,
        1.922e-6,
    ),
    # Importance sampling.
    "memory12": Model({"mismatch": normals(12)}, memory_cell, 0.0, 8.51e-8, 0.006),
    "group12": Model({"x": normals(12)}, part_or_group, 0.0, 7.4202e-5),
    # Convolution.
    "generators32": Model(_OUTAGES, lambda x: x @ _MEGAWATTS, 1650, 4.0698e-6),
    # Twelve corridors of four lines each, of which one must stay up.
    "lines48": Model(
        {"down": law("bernoulli", p=0.02, size=48)},
        lambda x: x.reshape(-1, 12, 4).sum(axis=2),
        3.5,
        1 - (1 - 0.02**4) ** 12,
    ),
}
