"""A mixture whose components make the inputs independent, as a proposal in standard normal space.

In each component a continuous input is normal, with a mean and a variance of its own, and an input
with a few states has its own chances for them. The component is then stretched or squeezed along
its mean, where a threshold cuts it off. It takes a time in proportion to the number of
inputs to fit, to draw and to weigh. The error of each of its many parameters adds to the variance
of the weights, so they are shrunk toward what the components have in common.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import special

from hpc_rare.core import Floats, Ints, Singles
from hpc_rare.densities.fitting import unit_vectors
from hpc_rare.inputs.states import States

_EVEN_SHARE = 0.15
"""This share of the draws is spread evenly over the components, to keep minor modes in sight."""
_VARIANCES = (0.2, 3.0)
"""The range of a variance. Narrower components would leave very large weights at their edges."""
_SLACK = 0.08
"""This is added to a variance, since a component that is too narrow costs more than a wide one."""
_TWIN_VARIANCE = 0.6
"""The least variance of a broad twin. With many inputs, a larger one would move it far out."""
_CLEAR = 4.0
"""A single parameter is kept if its square is this many times the variance of its estimate."""
_IMAGINARY_POINTS = 10.0
"""A stretch is fitted as if this many points without one had joined the others."""
_IMAGINARY_STATES = 3.0
"""The chances of the states are fitted as if this many plain draws had joined the points."""
_PLAIN_STATES = 0.02
"""And they keep this share of their own chances, however many points there are."""
_SMALLEST_EXPONENT = -40
"""A smaller exponent is raised to this, since subnormal numbers are slow."""
_BLOCK = 2000
"""Points are weighed this many at a time, which keeps the tables small."""


@dataclass(frozen=True, eq=False)
class Layout:
    """What is known of the inputs before a fit.

    Attributes
    ----------
    states : States
    groups : (d,)
        Inputs of one group are alike, and their parameters are shrunk toward each other.
    directions : (d, m)
        Orthonormal directions that are known to matter. No mean is shrunk along them.
    """

    states: States
    groups: Ints
    directions: Singles

    @cached_property
    def smooth(self) -> Ints | slice:
        """The continuous coordinates."""
        others = np.setdiff1d(np.arange(len(self.groups)), self.states.coordinates)
        return others if len(self.states) else slice(None)

    def marks(self, normal: Singles) -> Singles:
        """A column for each state of each input, with 1 where a point has it."""
        every = np.arange(self.states.chances.shape[1], dtype=np.int8)
        marks = self.states.at(normal)[..., None] == every
        return marks.reshape(len(normal), -1).astype(np.float32)


@dataclass(frozen=True, eq=False)
class ProductMixture:
    """A mixture of k components, over c continuous inputs and j inputs with s states.

    Attributes
    ----------
    shares : (k,)
    means, variances : (k, c)
    stretches : (k,)
        The factors by which the standardised inputs are stretched along the `_axes`.
    chances : (k, j, s)
    """

    layout: Layout
    shares: Floats
    means: Singles
    variances: Singles
    stretches: Singles
    chances: Floats

    @classmethod
    def seeded(
        cls, layout: Layout, normal: Singles, count: int, copies: float, rng: Generator
    ) -> "ProductMixture":
        """At most `count` components for ``(n, d)`` points, about seeds that lie far apart.

        Each point is taken to have `copies` near relatives among them, itself included.
        """
        parts = normal @ layout.directions, normal[:, layout.smooth] / 3, layout.marks(normal)
        points = np.hstack(parts)  # Most of what lies across the known directions is noise.
        squares, gaps = np.einsum("ij,ij->i", points, points), np.full(len(points), np.inf)
        seeds = [int(rng.integers(len(points)))]
        for _ in range(count - 1):
            gaps = np.minimum(gaps, squares + squares[seeds[-1]] - 2 * points @ points[seeds[-1]])
            odds = gaps.clip(min=0) ** 2 + 1e-300
            seeds.append(int(rng.choice(len(points), p=odds / odds.sum())))
        nearest = np.argmax(points @ points[seeds].T - squares[seeds] / 2, axis=1)
        accounts = (nearest[:, None] == np.unique(nearest)).astype(np.float32)
        return cls._fitted(layout, normal, accounts, copies)

    @classmethod
    def about(cls, layout: Layout, centres: Floats, shares: Floats) -> "ProductMixture":
        """The inputs' own law, shifted to each of ``(k, d)`` centres."""
        means, states = centres[:, layout.smooth].astype(np.float32), layout.states
        shifted = special.ndtr(states.steps - centres[:, states.coordinates, None])
        chances = np.diff(shifted, axis=2, prepend=0, append=1)
        chances = (1 - _PLAIN_STATES) * chances + _PLAIN_STATES * states.chances
        ones = np.ones_like(means), np.ones(len(means), np.float32)
        return cls(layout, shares, means, *ones, chances)

    def refitted(self, normal: Singles, weights: Floats, copies: float = 1) -> "ProductMixture":
        """One step of the EM algorithm toward weighted points."""
        accounts = self._accounts(normal)[1] * (weights / weights.max())[:, None].astype(np.float32)
        return self._fitted(self.layout, normal, accounts, copies)

    @classmethod
    def _fitted(
        cls, layout: Layout, normal: Singles, accounts: Singles, copies: float
    ) -> "ProductMixture":
        totals = accounts.sum(axis=0, dtype=float) + 1e-30
        accounts, shares = (accounts / totals).astype(np.float32), totals / totals.sum()
        noise = np.clip(copies * np.sum(accounts**2, axis=0, dtype=float), 1e-9, 1)[:, None]
        smooth, groups = normal[:, layout.smooth], layout.groups[layout.smooth]
        means = accounts.T @ smooth
        excess = accounts.T @ np.square(smooth) - means**2 - 1
        known = np.linalg.qr(layout.directions[layout.smooth])[0]
        shrunk = _shrunk(means, noise, shares, groups)
        means = shrunk + (means - shrunk) @ known @ known.T
        variances = np.clip(1 + _SLACK + _shrunk(excess, 4 * noise, shares, groups), *_VARIANCES)
        slopes = (unit_vectors(means / np.sqrt(variances)) / np.sqrt(variances)).astype(np.float32)
        along = _variances(smooth @ slopes.T, accounts) + _SLACK * np.sum(slopes**2, axis=1)
        trust = 1 / (1 + _IMAGINARY_POINTS * noise[:, 0])
        stretches = np.sqrt(np.clip(1 + trust * (along - 1), *_VARIANCES)) ** slopes.any(axis=1)

        own = layout.states.chances
        seen = (accounts.T @ layout.marks(normal)).reshape(len(shares), *own.shape)
        plain = _PLAIN_STATES + 1 / (1 + 1 / (_IMAGINARY_STATES * noise[..., None]))
        chances = (1 - plain) * seen + plain * own
        chances /= chances.sum(axis=2, keepdims=True)
        shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)
        singles = (each.astype(np.float32) for each in (means, variances, stretches))
        return cls(layout, shares, next(singles), next(singles), next(singles), chances)

    @cached_property
    def _axes(self) -> Singles:
        """The direction of each mean, in the component's standardised inputs."""
        return unit_vectors((self.means / np.sqrt(self.variances)).astype(float)).astype(np.float32)

    def with_broad_twins(self, share: float) -> "ProductMixture":
        """The mixture with this share moved to twins that no threshold has cut off."""
        variances, stretches = self.variances.clip(min=_TWIN_VARIANCE), self.stretches.clip(min=1)
        return self.joined(replace(self, variances=variances, stretches=stretches), share)

    def joined(self, other: "ProductMixture", share: float) -> "ProductMixture":
        """The mixture with this share moved to the components of another."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        names = "means", "variances", "stretches", "chances"
        pairs = ([getattr(self, name), getattr(other, name)] for name in names)
        return ProductMixture(self.layout, shares, *map(np.concatenate, pairs))

    def draw(self, count: int, rng: Generator) -> Singles:
        """Independent points, ``(count, d)``. A state is drawn as its median score."""
        labels, states = rng.choice(len(self.shares), count, p=self.shares), self.layout.states
        smooth = rng.standard_normal((count, self.means.shape[1]), np.float32)
        axes = self._axes[labels]
        axes *= (np.einsum("ij,ij->i", smooth, axes) * (self.stretches - 1)[labels])[:, None]
        smooth += axes
        smooth *= np.sqrt(self.variances)[labels]
        smooth += self.means[labels]
        if not len(states):
            return smooth
        uniform, drawn = rng.random((count, len(states))), np.zeros((count, len(states)), np.int8)
        for edge in np.moveaxis(self.chances.cumsum(axis=2), 2, 0)[:-1]:
            drawn += uniform > edge[labels]
        normal = np.empty((count, len(self.layout.groups)), np.float32)
        normal[:, self.layout.smooth] = smooth
        normal[:, states.coordinates] = states.medians[np.arange(len(states)), drawn]
        return normal

    def log_ratios(self, normal: Singles) -> Floats:
        """The log of the mixture's density over the inputs' own, at ``(n, d)`` points."""
        blocks = np.array_split(normal, 1 + len(normal) // _BLOCK)
        return np.concatenate([self._accounts(block)[0] for block in blocks])

    @cached_property
    def _terms(self) -> tuple[Singles, ...]:
        """A component's log ratio is linear in the scores, in their squares, and in the marks."""
        constant = np.sum(self.means**2 / self.variances + np.log(self.variances), axis=1) / 2
        by_mark = np.log((self.chances + 1e-300) / (self.layout.states.chances + 1e-300))
        constant = np.log(self.shares / self.stretches) - constant
        linear, square = self.means / self.variances, (1 - 1 / self.variances) / 2
        terms = linear, square, by_mark.reshape(len(self.shares), -1), constant
        return tuple(each.T.astype(np.float32) for each in terms)

    def _accounts(self, normal: Singles) -> tuple[Floats, Singles]:
        """The log ratios, and how far each component accounts for each point, ``(n, k)``."""
        (linear, square, by_mark, constant), smooth = self._terms, normal[:, self.layout.smooth]
        terms = smooth @ linear + np.square(smooth) @ square + constant
        slopes = self._axes / np.sqrt(self.variances)
        along = smooth @ slopes.T - np.sum(slopes * self.means, axis=1)
        terms += np.square(along) * (1 - self.stretches**-2) / 2
        if len(by_mark):
            terms += self.layout.marks(normal) @ by_mark
        largest = terms.max(axis=1)
        terms = np.exp(np.maximum(terms - largest[:, None], _SMALLEST_EXPONENT))
        totals = terms.sum(axis=1)
        return (largest + np.log(totals)).astype(float), terms / totals[:, None]

    @property
    def centres(self) -> Singles:
        """The ``(k, d)`` mean scores of the components, the largest first."""
        states, centres = self.layout.states, np.empty((len(self.shares), len(self.layout.groups)))
        centres[:, self.layout.smooth] = self.means
        centres[:, states.coordinates] = np.sum(self.chances * states.medians, axis=2)
        return centres[np.argsort(-self.shares, kind="stable")].astype(np.float32)


def _variances(values: Singles, accounts: Singles) -> Singles:
    """The variance of each column of `values`, under the weights in that column of `accounts`."""
    return np.sum(accounts * (values - np.sum(accounts * values, axis=0)) ** 2, axis=0)


def _shrunk(values: Singles, noise: Floats, shares: Floats, groups: Ints) -> Floats:
    """Shrink ``(k, c)`` estimates toward their mean, and that toward the mean of each group.

    Each difference is kept if it stands out by itself, or as far as the whole row of them does
    (James and Stein 1961). `noise` is the variance of each row's estimates.
    """

    def kept(differences: Floats, noise: Floats) -> Floats:
        squares = differences**2 + 1e-12
        together = 1 - noise * squares.shape[1] / (squares.sum(axis=1, keepdims=True) + 1e-12)
        return differences * np.maximum(together, 1 - _CLEAR * noise / squares).clip(min=0)

    common = (shares @ values)[None]
    alike = (np.bincount(groups, common[0]) / np.maximum(1, np.bincount(groups)))[groups]
    common = alike + kept(common - alike, (shares**2 @ noise)[None])
    return common + kept(values - common, noise)
