"""A Gaussian mixture that imitates the inputs given failure, for importance sampling.

In many dimensions a sample covariance is mostly noise, and noise in a proposal multiplies the
variance of its weights. So eigenvalues that chance could explain are replaced by their mean.
Each component also comes with wider and rescaled copies, so that no weight can grow without bound.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from hpc_rare.core import Floats, State

MOST_COMPONENTS = 12


@dataclass(frozen=True)
class Component:
    """A normal with `variances` along the ``(d, r)`` `axes`, and `bulk` in other directions."""

    weight: float
    mean: Floats
    axes: Floats
    variances: Floats
    bulk: float

    @classmethod
    def fit(cls, points: Floats, weights: Floats, worth: float) -> "Component":
        """`worth` is the number of independent points that a weight of 1 stands for."""
        share, dimension = float(weights.sum()), points.shape[1]
        count = max(1.0, min(worth * share * 3, share**2 / np.sum(weights**2), worth))
        mean = weights @ points / share
        centred = (points - mean) * np.sqrt(weights / share)[:, None]
        # A few imaginary points of unit variance keep a small cluster from collapsing.
        sizes, axes = np.linalg.eigh(
            (count * centred.T @ centred + np.eye(dimension)) / (count + 1)
        )
        noise = 1.1 * math.sqrt(dimension / count)  # The Marchenko-Pastur edges.
        usual = float(np.median(sizes) if noise < 0.5 else sizes.mean())
        apart = sizes < usual * max(0, 1 - noise) ** 2
        if noise < 0.5:  # With fewer points, related ones pass for a wide direction.
            heaviest = weights.max() / share * dimension  # What one point alone would add.
            apart |= sizes > usual * ((1 + noise) ** 2 + heaviest)
        bulk = float(sizes[~apart].mean()) if not apart.all() else usual
        return cls(share, mean, axes[:, apart], sizes[apart], bulk)

    def log_density(self, points: Floats) -> Floats:
        """Weighted, and without the factor that all normals share."""
        centred = points - self.mean
        squares = np.einsum("ij,ij->i", centred, centred) / self.bulk
        squares += (centred @ self.axes) ** 2 @ (1 / self.variances - 1 / self.bulk)
        volume = np.log(self.variances / self.bulk).sum() + len(self.mean) * math.log(self.bulk)
        return math.log(self.weight) - (squares + volume) / 2

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        noise, root = rng.standard_normal((count, len(self.mean))), math.sqrt(self.bulk)
        along = (noise @ self.axes) * (np.sqrt(self.variances) - root)
        return self.mean + root * noise + along @ self.axes.T

    def with_defences(self, weight: float) -> list["Component"]:
        narrow = np.where(self.variances < 0.5, 1.3, 1.05) * self.variances
        wider = self.bulk * (1 + min(1.0, 1.5 / math.sqrt(len(self.mean))))
        wide = np.maximum(1.8 * self.variances, 0.6)
        axes, length = self.axes, np.linalg.norm(self.mean)
        outward = self.mean - axes @ (self.mean @ axes)
        if np.linalg.norm(outward) > 0.5 * length > 0:
            # Whatever the fit says, the failure domain may run on away from the origin.
            axes = np.column_stack([axes, outward / np.linalg.norm(outward)])
            wide = np.append(wide, max(wider, 0.6))
        # Where the other inputs are confined, they usually have more room further out.
        scaled = 0.1 if self.bulk < 0.7 else 0.01
        return [
            Component((0.72 - 2 * scaled) * weight, self.mean, self.axes, narrow, self.bulk),
            Component(0.24 * weight, self.mean, axes, wide, wider),
            Component(0.04 * weight, self.mean, axes, np.maximum(wide, 1), max(wider, 1)),
            *(
                Component(scaled * weight, s * self.mean, axes, wide, s**2 * self.bulk)
                for s in (0.8, 1.25)
            ),
        ]


@dataclass(frozen=True)
class Mixture:
    components: list[Component]

    @classmethod
    def fit(cls, points: Floats, weights: Floats, worth: float) -> "Mixture":
        """Add components for as long as they explain more than chance would."""
        weights = weights / weights.sum()
        labels = np.zeros(len(points), dtype=int)
        best, logs = _refined(points, weights, worth, labels, 0)
        chance = 0.03 + 1.5 * (points.shape[1] + 2) / worth
        while len(best) < MOST_COMPONENTS:
            trials = [
                _refined(points, weights, worth, new, 3) for new in _splits(points, weights, logs)
            ]
            if worth < 5 * points.shape[1]:
                trials = [trial for trial in trials if _point_apart(trial[0])]
            scores = [weights @ special.logsumexp(trial, axis=0) for _, trial in trials]
            if not trials or max(scores) < weights @ special.logsumexp(logs, axis=0) + chance:
                break
            best, logs = trials[int(np.argmax(scores))]
        return cls._defended(best)

    @classmethod
    def _defended(cls, modes: list[Component]) -> "Mixture":
        # A minor mode gets more than its share, which costs little and keeps it well sampled.
        shares = np.array([mode.weight for mode in modes])
        shares = (shares / shares.sum() + 0.1 / len(modes)) / 1.1
        return cls(
            [c for mode, w in zip(modes, shares, strict=True) for c in mode.with_defences(w)]
        )

    @property
    def modes(self) -> list[Component]:
        return self.components[::5]

    def strays(self, points: Floats) -> np.ndarray:
        """Which points lie in a direction that no mode has, by the standard of the others."""
        means = np.array([mode.mean / np.linalg.norm(mode.mean) for mode in self.modes])
        cosines = (points @ means.T).max(axis=1) / np.linalg.norm(points, axis=1)
        usual = np.quantile(cosines, 0.9)
        return (cosines < 0.7 * usual) | (usual < 0.15)

    def realigned(self, failures: Floats) -> "Mixture":
        """Each mean turned toward where its own failing draws lie, with no use of weights.

        With many inputs a pilot's mean is mostly noise, and the weights are then too uneven to
        correct it. But the draws that fail are shifted only in the direction that matters.
        """
        labels = np.argmax([mode.log_density(failures) for mode in self.modes], axis=0)
        modes = []
        for label, mode in enumerate(self.modes):
            own, mean = failures[labels == label], mode.mean
            shift = own.mean(axis=0) - mean if len(own) else 0 * mean
            if len(own) * (shift @ shift) > 2 * len(mean) * mode.bulk:
                mean = (mean + shift) @ shift / (shift @ shift) * shift
                mode = Component(mode.weight, mean, mode.axes[:, :0], mode.variances[:0], 1.0)
            modes.append(mode)
        return self._defended(modes)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        weights = np.array([component.weight for component in self.components])
        counts = rng.multinomial(count, weights / weights.sum())
        return np.concatenate(
            [c.draw(rng, n) for c, n in zip(self.components, counts, strict=True)]
        )

    def log_weights(self, points: Floats) -> Floats:
        """The log of the standard normal density over the mixture's."""
        ours = np.logaddexp.reduce([component.log_density(points) for component in self.components])
        return -np.einsum("ij,ij->i", points, points) / 2 - ours

    def state(self) -> State:
        return {f"component-{index:03d}": vars(c) for index, c in enumerate(self.components)}

    @classmethod
    def from_state(cls, state: State) -> "Mixture":
        return cls([Component(**state[name]) for name in sorted(state)])


def tempered(log_weights: Floats, least_worth: float) -> tuple[Floats, float]:
    """Weights, flattened until they are worth this many equal ones; and what they are worth."""
    for power in 0.8 ** np.arange(40):
        weights = special.softmax(power * log_weights)
        if (worth := 1 / np.sum(weights**2)) >= least_worth:
            break
    return weights, float(worth)


def _point_apart(components: list[Component]) -> bool:
    """Whether the means lie in clearly different directions, as modes do and relatives do not."""
    directions = np.array([c.mean / np.linalg.norm(c.mean) for c in components])
    return bool(np.triu(directions @ directions.T, 1).max() < 0.25)


def _refined(
    points: Floats, weights: Floats, worth: float, labels: np.ndarray, rounds: int
) -> tuple[list[Component], Floats]:
    """Components fitted to clusters that they then redraw, and their log densities, ``(k, n)``."""
    for _ in range(rounds + 1):
        members = [labels == label for label in np.unique(labels)]
        components = [Component.fit(points[m], weights[m], worth) for m in members]
        logs = np.array([component.log_density(points) for component in components])
        if np.array_equal(labels, labels := logs.argmax(axis=0)):
            break
    return components, logs


def _splits(points: Floats, weights: Floats, logs: Floats) -> list[np.ndarray]:
    """Ways to add a cluster: halve the widest one, or start one at the worst explained point."""
    labels, widest, halved = logs.argmax(axis=0), 0.0, None
    for label in np.unique(labels):
        (rows,) = (labels == label).nonzero()
        centred = points[rows] - np.average(points[rows], axis=0, weights=weights[rows])
        axis = centred[np.abs(centred).sum(axis=1).argmax()]
        for _ in range(8):  # Power iteration.
            axis = (weights[rows] * (centred @ axis)) @ centred
            axis = axis / max(float(np.linalg.norm(axis)), 1e-300)
        if (spread := weights[rows] @ (centred @ axis) ** 2) > widest:
            widest, halved = spread, labels.copy()
            halved[rows[centred @ axis > 0]] = len(logs)
    worst = points[np.where(weights > 0.01 * weights.mean(), logs.max(axis=0), np.inf).argmin()]
    seeded = np.where(points @ worst > 0.6 * worst @ worst, len(logs), labels)
    return [new for new in (halved, seeded) if new is not None]
