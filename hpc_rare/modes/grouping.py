"""Sorting a sample of failures into modes.

Two groups of states are different modes if few states lie between them. A curved limit state is
therefore one mode, however wide it is. The states are first cut into more *cells* than there can be
modes, and neighbours are then joined until a valley parts every pair.
"""

import itertools
import math
import warnings

import numpy as np

from hpc_rare.core import Floats, Ints

_MOST_CELLS = 48
"""The first cut makes at most this many cells."""
_FEWEST_MEMBERS = 6
"""A group with fewer states may be a chance, and joins its nearest neighbour."""
_ABOVE_NOISE = 1.25
"""A direction counts if its second moment is this many times the largest that chance would give."""
_BANDWIDTH = 0.5
"""The density between two groups is smoothed over this many standard deviations."""
_VALLEY = 0.55
"""Two groups are apart if that density falls below this share of its value at the lesser one."""
_CLEAR = 2.5
"""The valley must also be this many standard deviations deep."""
_CREST = 0.75
"""A cell is on the crest of its group if the density there is this share of the highest."""
_NEAREST = 2.6
"""Groups whose centres are nearer than this, in standard deviations, are never apart."""


def grouped(states: Floats) -> Ints:
    """The mode of each of ``(n, d)`` different states, in standard normal space."""
    from scipy.cluster.vq import kmeans2

    if len(states) < 2 * _FEWEST_MEMBERS:
        return np.zeros(len(states), dtype=np.intp)
    states = _without_idle_directions(states)
    count = min(_MOST_CELLS, 2 * states.shape[1] + 4, len(states) // _FEWEST_MEMBERS)
    with warnings.catch_warnings(action="ignore"):  # A group may be left empty.
        _, first = kmeans2(states, count, minit="++", seed=np.random.default_rng(0))
    cells = {int(name): np.flatnonzero(first == name) for name in np.unique(first)}
    groups, members = dict(cells), {name: [name] for name in cells}
    heights = {name: -np.sum(states[rows] ** 2) / len(rows) / 2 for name, rows in cells.items()}

    def crest(group: int) -> list[Floats]:
        """The cells of a group in which the inputs' density is near its highest."""
        large = [name for name in members[group] if len(cells[name]) >= _FEWEST_MEMBERS]
        least = max(map(heights.__getitem__, large), default=0) + math.log(_CREST)
        return [states[cells[name]] for name in large if heights[name] >= least]

    def closeness(pair: tuple[int, int]) -> float:
        one, other = states[groups[pair[0]]], states[groups[pair[1]]]
        distance = float(np.linalg.norm(one.mean(axis=0) - other.mean(axis=0))) + 1e-12
        is_sure = distance > _NEAREST and min(len(one), len(other)) >= _FEWEST_MEMBERS
        # Seen from afar, the two halves of a ring have a valley between them. Their ends do not.
        sides = itertools.chain([(one, other)], itertools.product(*map(crest, pair)))
        return 0.0 if is_sure and all(itertools.starmap(_has_valley, sides)) else 1 / distance

    pairs = {pair: closeness(pair) for pair in itertools.combinations(groups, 2)}
    while pairs and pairs[best := max(pairs, key=pairs.__getitem__)] > 0:
        groups[best[0]] = np.append(groups[best[0]], groups.pop(best[1]))
        members[best[0]] += members.pop(best[1])
        pairs = {
            p: closeness(p) if best[0] in p else v for p, v in pairs.items() if best[1] not in p
        }
    modes = np.empty(len(states), dtype=np.intp)
    for mode, rows in enumerate(groups.values()):
        modes[rows] = mode
    return modes


def _without_idle_directions(states: Floats) -> Floats:
    """Along most directions failures are ordinary, and with many inputs those would drown the rest.

    By chance, a second moment reaches the edge of the law of Marchenko and Pastur.
    """
    _, lengths, directions = np.linalg.svd(states / len(states) ** 0.5, full_matrices=False)
    edge = (1 + (states.shape[1] / len(states)) ** 0.5) ** 2
    return states @ directions[: max(1, np.count_nonzero(lengths**2 > _ABOVE_NOISE * edge))].T


def _has_valley(first: Floats, second: Floats) -> bool:
    """Whether the density of two groups of states dips along the line between their centres."""
    start = first.mean(axis=0)
    distance = float(np.linalg.norm(line := second.mean(axis=0) - start)) + 1e-12
    along = (np.vstack([first, second]) - start) @ line / distance
    places = np.linspace(0, distance, 2 + int(distance / _BANDWIDTH))[:, None]
    density = np.exp(-(((along - places) / _BANDWIDTH) ** 2) / 2).sum(axis=1)
    peaks = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
    rim = np.minimum(*peaks)
    # A sum of kernels is nearly a Poisson count, whose root has a standard deviation of a half.
    is_clear = np.sqrt(rim) - np.sqrt(density) > _CLEAR / 2
    return bool(np.any(is_clear & (density < _VALLEY * rim)))
