"""A Gaussian mixture that imitates the inputs given failure, for importance sampling.

A draw x from a mixture q has the weight ``phi(x) / q(x)``, where phi is the standard normal
density. The closer q is to the law of the inputs given failure, the more equal the weights are.
The mixture is fitted to weighted failure points, and gains a component at a time.

In many dimensions a sample covariance is mostly noise, and noise in a proposal multiplies the
variance of its weights. So the eigenvalues that chance could explain are replaced by their mean.
Each mode also comes with wider and rescaled copies, called defensive components, which keep the
weights from growing large in its tails. They are no help against a mode that the points lack.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from hpc_rare.core import Bools, Floats, Ints, State
from hpc_rare.densities.fitting import TINY, nearest_direction, shrunk_covariance, unit_vectors

MOST_COMPONENTS = 12
"""A mixture has at most this many modes, which bounds the cost of a fit."""
_REFITS = 3
"""A trial clustering is refitted this many times. Few will do, since a fit need not be exact."""
_POWER_ITERATIONS = 8
"""The steps of the search for the widest axis of a cluster, which need not be found exactly."""
_CLUSTER_CREDIT = 3
"""A cluster is credited with at most this many times its share of the effective sample size."""
_EDGE_MARGIN = 1.1
"""The noise in a cluster's eigenvalues is ``sqrt(d / n)`` (the Marchenko-Pastur law), times this
margin."""
_MUCH_NOISE = 0.5
"""From this noise on, related points could pass for a wide direction, so none is kept."""
_LEAST_GAIN = 0.03
"""A new component must raise the mean log density by at least this, however large the sample."""
_GAIN_PER_PARAMETER = 1.5
"""It must also gain this for each parameter, over the effective sample size, to beat chance."""
_POINTS_PER_INPUT = 5
"""With fewer effective points for each input, that test is weak, so the modes must also point
apart."""
_APART_COSINE = 0.25
"""Two modes point apart if the cosine between their means is below this."""
_SEED_REACH = 0.6
"""A new cluster takes the points that lie at least this share as far out as its seed."""
_LEAST_SEED_WEIGHT = 0.01
"""A seed needs this share of the mean weight, or it would not matter."""
_MAIN_SHARE = 0.72
"""The share of a mode's weight that goes to its fit, together with the rescaled copies."""
_WIDE_SHARE = 0.24
"""The share of a mode's weight that goes to a wide copy of its fit."""
_SAFE_SHARE = 0.04
"""The share of a mode's weight that goes to a copy no narrower than the inputs."""
_EVEN_SHARE = 0.1
"""Extra weight that is spread evenly over the modes. It costs little, and keeps a minor mode well
sampled."""
_THIN = 0.5
"""A fitted variance below this counts as thin."""
_THIN_FACTOR = 1.3
"""Thin variances are raised by this larger factor, since too narrow is the costlier error."""
_USUAL_FACTOR = 1.05
"""The other fitted variances are raised by this factor, for the same reason."""
_WIDE_FACTOR = 1.8
"""Along its axes, the wide copy's variances are this many times the fit's."""
_LEAST_WIDE = 0.6
"""The floor of the wide copy's variances. It exceeds 1/2, below which the weights of a normal tail
have infinite variance."""
_BULK_WIDENING = 1.5
"""The wide copy's bulk variance gains only this share over sqrt(d), because its cost compounds over
the inputs."""
_OUTWARD_SHARE = 0.5
"""If more than this share of the mean lies off the axes, the copies get an axis along that part."""
_SCALES = 0.8, 1.25
"""The factors of the rescaled copies."""
_CONFINED = 0.7
"""The other inputs count as confined if the bulk variance is below this."""
_CONFINED_SHARE = 0.1
"""The share of each rescaled copy where the other inputs are confined, since they usually have more
room further out."""
_FREE_SHARE = 0.01
"""The share of each rescaled copy where the other inputs are not confined."""
_USUAL_QUANTILE = 0.9
"""The usual cosine between a point and its nearest mode is this quantile of them all."""
_STRAY_SHARE = 0.7
"""A point strays if its own cosine is below this share of the usual one."""
_LEAST_COSINE = 0.15
"""If the usual cosine is below this, the modes explain no point at all."""
_DISTINCT_COSINE = 0.6
"""A refit keeps apart the modes whose directions have a smaller cosine than this."""
_MINOR_SHARE = 0.15
"""In a refit, each mode's weight is at least this divided by the number of modes."""
_VANISHING = 1e-5
"""A refit drops a mode that has a smaller share than this."""
_FEWEST_DRAWS = 10
"""A refit also drops a mode that has fewer draws than this."""
_SHIFT_OVER_NOISE = 2
"""A mean is realigned if its squared shift is this many times what chance would give."""
_POWERS = 0.8 ** np.arange(40)
"""The powers that are tried in turn on the weights. The last leaves them almost equal."""


@dataclass(frozen=True)
class Component:
    """One normal law of a mixture.

    Attributes
    ----------
    weight : float
    mean : (d,)
    axes, variances : (d, r) and (r,)
        The orthonormal directions that have variances of their own.
    bulk : float
        The variance in every other direction.
    """

    weight: float
    mean: Floats
    axes: Floats
    variances: Floats
    bulk: float

    @classmethod
    def fit(cls, points: Floats, weights: Floats, ess: float) -> "Component":
        """Fit to one cluster. A total weight of 1 stands for `ess` independent points."""
        share, dimension = float(weights.sum()), points.shape[1]
        count = max(1.0, min(ess * share * _CLUSTER_CREDIT, share**2 / np.sum(weights**2), ess))
        mean = weights @ points / share
        centred = (points - mean) * np.sqrt(weights / share)[:, None]
        # One imaginary point keeps a small cluster from collapsing.
        sizes, axes = np.linalg.eigh(shrunk_covariance(count * centred.T @ centred, count, 1))
        noise = _EDGE_MARGIN * math.sqrt(dimension / count)
        usual = float(np.median(sizes) if noise < _MUCH_NOISE else sizes.mean())
        apart = sizes < usual * max(0, 1 - noise) ** 2
        if noise < _MUCH_NOISE:
            heaviest = weights.max() / share * dimension  # What one point alone would add.
            apart |= sizes > usual * ((1 + noise) ** 2 + heaviest)
        bulk = float(sizes[~apart].mean()) if not apart.all() else usual
        return cls(share, mean, axes[:, apart], sizes[apart], bulk)

    def log_density(self, points: Floats) -> Floats:
        """The log of the weight times the density, without the constant that all normals share."""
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
        """The components that stand for this mode in a mixture, with this weight in all."""
        narrow = np.where(self.variances < _THIN, _THIN_FACTOR, _USUAL_FACTOR) * self.variances
        wider = self.bulk * (1 + min(1.0, _BULK_WIDENING / math.sqrt(len(self.mean))))
        wide = np.maximum(_WIDE_FACTOR * self.variances, _LEAST_WIDE)
        axes, length = self.axes, np.linalg.norm(self.mean)
        outward = self.mean - axes @ (self.mean @ axes)
        if np.linalg.norm(outward) > _OUTWARD_SHARE * length > 0:
            # Whatever the fit says, the failure domain may run on away from the origin.
            axes = np.column_stack([axes, outward / np.linalg.norm(outward)])
            wide = np.append(wide, max(wider, _LEAST_WIDE))
        share = _CONFINED_SHARE if self.bulk < _CONFINED else _FREE_SHARE
        mean = self.mean
        return [
            Component((_MAIN_SHARE - 2 * share) * weight, mean, self.axes, narrow, self.bulk),
            Component(_WIDE_SHARE * weight, mean, axes, wide, wider),
            Component(_SAFE_SHARE * weight, mean, axes, np.maximum(wide, 1), max(wider, 1)),
            *(Component(share * weight, s * mean, axes, wide, s**2 * self.bulk) for s in _SCALES),
        ]


@dataclass(frozen=True)
class Mixture:
    """A density in standard normal space. Each mode is followed by its defensive components."""

    components: list[Component]

    @classmethod
    def fit(
        cls, points: Floats, weights: Floats, ess: float, labels: Ints | None = None
    ) -> "Mixture":
        """Fit a mixture, adding modes for as long as they explain more than chance would.

        Parameters
        ----------
        points : (n, d)
            Failure points in standard normal space.
        weights : (n,)
            They must be positive, and need not sum to 1.
        ess : float
            The effective sample size: the number of independent points that these stand for.
        labels : (n,), optional
            Clusters to start from. By default all the points are one.
        """
        weights = weights / weights.sum()
        start = np.zeros(len(points), dtype=int) if labels is None else labels
        best, logs = _refined(points, weights, ess, start, 0)
        chance = _LEAST_GAIN + _GAIN_PER_PARAMETER * (points.shape[1] + 2) / ess
        while len(best) < MOST_COMPONENTS:
            splits = _splits(points, weights, logs)
            trials = [_refined(points, weights, ess, labels, _REFITS) for labels in splits]
            if ess < _POINTS_PER_INPUT * points.shape[1]:
                trials = [trial for trial in trials if _point_apart(trial[0])]
            scores = [weights @ special.logsumexp(trial, axis=0) for _, trial in trials]
            if not trials or max(scores) < weights @ special.logsumexp(logs, axis=0) + chance:
                break
            best, logs = trials[int(np.argmax(scores))]
        return cls._defended(best)

    @classmethod
    def _defended(cls, modes: list[Component]) -> "Mixture":
        shares = np.array([mode.weight for mode in modes])
        shares = (shares / shares.sum() + _EVEN_SHARE / len(modes)) / (1 + _EVEN_SHARE)
        return cls([c for group in map(Component.with_defences, modes, shares) for c in group])

    @property
    def modes(self) -> list[Component]:
        """The main component of each mode."""
        return self.components[:: 3 + len(_SCALES)]

    def refit_weights(
        self, points: Floats, log_weights: Floats, least_ess: float
    ) -> tuple[Floats, Floats, float, Ints]:
        """Prepare failing draws from this mixture for the next fit, so that it loses no mode.

        The draws are sorted by the modes that point apart. Within each, the weights are tempered
        up to `least_ess`, and a minor mode is given more than its share.

        Returns
        -------
        points, weights, ess, labels
            The arguments of `fit`.
        """
        cosines = _directions(self.modes) @ _directions(self.modes).T
        nearest = np.argmax([mode.log_density(points) for mode in self.modes], axis=0)
        labels = np.argmax(cosines > _DISTINCT_COSINE, axis=1)[nearest]
        shares, counts = np.bincount(labels, special.softmax(log_weights)), np.bincount(labels)
        kept = np.flatnonzero((shares > _VANISHING) & (counts >= min(_FEWEST_DRAWS, counts.max())))
        weights, ess = np.zeros(len(points)), 0.0
        for label in kept if len(kept) else [counts.argmax()]:
            own, size = tempered(log_weights[labels == label], min(counts[label] / 3, least_ess))
            weights[labels == label] = own * max(shares[label], _MINOR_SHARE / max(1, len(kept)))
            ess += size
        used = weights > 0
        return points[used], weights[used], ess, labels[used]

    def strays(self, points: Floats) -> Bools:
        """Which of the ``(n, d)`` points lie much further from every mode's direction than most."""
        along, _ = nearest_direction(points, _directions(self.modes))
        cosines = along / np.linalg.norm(points, axis=1)
        usual = np.quantile(cosines, _USUAL_QUANTILE)
        return (cosines < _STRAY_SHARE * usual) | (usual < _LEAST_COSINE)

    def realigned(self, failures: Floats) -> "Mixture":
        """Turn each mean toward its own share of the ``(n, d)`` failing draws, using no weights.

        With many inputs a pilot's mean is mostly noise, and the weights are then too uneven to
        correct it. But the draws that fail are shifted only in the direction that matters.
        """
        labels = np.argmax([mode.log_density(failures) for mode in self.modes], axis=0)
        modes = []
        for label, mode in enumerate(self.modes):
            own, mean = failures[labels == label], mode.mean
            shift = own.mean(axis=0) - mean if len(own) else 0 * mean
            if len(own) * (shift @ shift) > _SHIFT_OVER_NOISE * len(mean) * mode.bulk:
                mean = (mean + shift) @ shift / (shift @ shift) * shift
                mode = Component(mode.weight, mean, mode.axes[:, :0], mode.variances[:0], 1.0)
            modes.append(mode)
        return self._defended(modes)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw independent points, ``(count, d)``. They come grouped by component."""
        weights = np.array([component.weight for component in self.components])
        counts = zip(self.components, rng.multinomial(count, weights / weights.sum()), strict=True)
        return np.concatenate([component.draw(rng, n) for component, n in counts])

    def log_weights(self, points: Floats) -> Floats:
        """The log of the standard normal density over the mixture's, at ``(n, d)`` points."""
        ours = np.logaddexp.reduce([component.log_density(points) for component in self.components])
        return -np.einsum("ij,ij->i", points, points) / 2 - ours

    def state(self) -> State:
        return {f"component-{index:03d}": vars(c) for index, c in enumerate(self.components)}

    @classmethod
    def from_state(cls, state: State) -> "Mixture":
        return cls([Component(**state[name]) for name in sorted(state)])


def tempered(log_weights: Floats, least_ess: float) -> tuple[Floats, float]:
    """Flatten weights, by raising them to a power below 1, until they are even enough to fit to.

    Parameters
    ----------
    log_weights : (n,)
    least_ess : float
        The effective sample size to reach.

    Returns
    -------
    weights : (n,)
        They sum to 1.
    ess : float
        Their effective sample size, ``1 / sum(weights**2)``.
    """
    for power in _POWERS:
        weights = special.softmax(power * log_weights)
        if (ess := 1 / np.sum(weights**2)) >= least_ess:
            break
    return weights, float(ess)


def _directions(components: list[Component]) -> Floats:
    return unit_vectors(np.array([component.mean for component in components]))


def _point_apart(components: list[Component]) -> bool:
    """Whether the means lie in clearly different directions, as modes do and relatives do not."""
    directions = _directions(components)
    return bool(np.triu(directions @ directions.T, 1).max() < _APART_COSINE)


_Fit = tuple[list[Component], Floats]


def _refined(points: Floats, weights: Floats, ess: float, labels: Ints, rounds: int) -> _Fit:
    """Fit a component to each cluster, and assign the points anew, up to `rounds` more times.

    Returns the components and their log densities at the points, ``(k, n)``.
    """
    for _ in range(rounds + 1):
        members = [labels == label for label in np.unique(labels)]
        components = [Component.fit(points[m], weights[m], ess) for m in members]
        logs = np.array([component.log_density(points) for component in components])
        before, labels = labels, logs.argmax(axis=0)
        if np.array_equal(before, labels):
            break
    return components, logs


def _splits(points: Floats, weights: Floats, logs: Floats) -> list[np.ndarray]:
    """Ways to add a cluster: halve the widest one, or start one at the worst explained point."""
    labels, widest, halved = logs.argmax(axis=0), 0.0, None
    for label in np.unique(labels):
        (rows,) = (labels == label).nonzero()
        centred = points[rows] - np.average(points[rows], axis=0, weights=weights[rows])
        axis = centred[np.abs(centred).sum(axis=1).argmax()]
        for _ in range(_POWER_ITERATIONS):
            axis = (weights[rows] * (centred @ axis)) @ centred
            axis = axis / max(float(np.linalg.norm(axis)), TINY)
        if (spread := weights[rows] @ (centred @ axis) ** 2) > widest:
            widest, halved = spread, labels.copy()
            halved[rows[centred @ axis > 0]] = len(logs)
    matters = weights > _LEAST_SEED_WEIGHT * weights.mean()
    worst = points[np.where(matters, logs.max(axis=0), np.inf).argmin()]
    seeded = np.where(points @ worst > _SEED_REACH * worst @ worst, len(logs), labels)
    return [new for new in (halved, seeded) if new is not None]
