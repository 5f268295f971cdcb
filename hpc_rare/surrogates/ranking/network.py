"""A small neural network that puts points in the order of their outputs.

Its score is a soft maximum, as the output of a system with several failure modes is. With x the
`features` of a point::

    h = squareplus(x W + b)
    score = log sum exp(h V + x U + c) + h . w

The first layer, W and U side by side, is the sum of two parts. One has a low rank, for modes that
share a few directions, and a gate on each feature. The other is sparse, for modes that each depend
on a few inputs. Both are products, so that plain weight decay drives what is not needed to zero
(Hoff 2017). `learning` trains it.

A brittle part or a diverging solver gives no sign until it fails, and then outranks everything. So
each mode has a *veil*, by which its term is lower at a safe point and higher at a failing one. The
veiled score orders the points on one side of the threshold, and the plain score tells the sides
apart. A mode with a deep veil is therefore learnt as a gentle slope, where the output has a cliff.

It fails where the output depends on many directions in unrelated ways. Its scores are then noisy,
which `boundary` measures on points that were held out.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Bools, Floats, Singles
from hpc_rare.surrogates.ranking.features import Features

_RANK = 40
"""The most directions that the modes can share."""
HIDDEN = 24
"""The units of h, which give curvature and groups in parallel."""
_MODES = 72
"""The terms of the soft maximum. Training finds a mode more easily when several compete for it."""
VEIL_SCALE = 5.0
"""A veil is this times its weight, so that one training can hide a mode."""
DEEPEST_VEIL = 5.0
"""No weight of a veil is larger. The mode is then quite hidden, and no exponential overflows."""
_SMALLEST_EXPONENT = -30
"""Exponentials are kept above this, since subnormal numbers are very slow."""
_BLOCK_CELLS = 100_000
"""Points are scored in blocks of this many values, which keeps the work in the cache."""
_MOST_IN_BLOCK = 1000
"""With few inputs, it is the units that fill the cache."""


class Surrogate(Protocol):
    """A function of ``(n, d)`` points of standard normal space that rises with the level."""

    def scores(self, normal: Singles) -> Floats: ...

    def gradients(self, normal: Singles) -> Singles:
        """By its features, of which the first d are the inputs in some form."""


@dataclass(frozen=True)
class Line:
    """The surrogate whose score is the distance along a ``(d,)`` unit vector."""

    direction: Singles

    def scores(self, normal: Singles) -> Floats:
        return (normal @ self.direction).astype(float)

    def gradients(self, normal: Singles) -> Singles:
        return np.broadcast_to(self.direction, normal.shape)


class Layers(NamedTuple):
    """Views of one vector. `shared` and `gates` have a row for each feature, then for each wave."""

    shared: Singles
    gates: Singles
    to_units: Singles
    sparse: Singles
    sparse_gates: Singles
    bias: Singles
    to_modes: Singles
    to_score: Singles
    veils: Singles
    mix: Singles


class Pass(NamedTuple):
    """What the network computes for n points, with a column for each. `shares` are the modes'.

    Sums and maxima over the units are several times faster that way round.
    """

    scores: Singles
    hidden: Singles
    slopes: Singles
    shares: Singles


@dataclass(frozen=True, eq=False)
class Network:
    """The weights as one vector. If it has a `line`, the distance along it is one more feature."""

    weights: Singles
    features: Features
    line: Line | None = None

    @classmethod
    def fresh(cls, features: Features, line: Line | None, rng: Generator) -> "Network":
        """Small random weights, with which each mode leans on an input of its own."""
        inputs, blank = features.dimension, cls(np.empty(0, np.float32), features, line)
        size = sum(map(math.prod, blank._shapes))
        network = replace(blank, weights=rng.standard_normal(size, np.float32))
        layers, modes = network.layers, np.arange(_MODES)
        layers.shared[:] *= 0.15 / math.sqrt(inputs)
        layers.to_units[:] *= 0.7 / math.sqrt(len(layers.to_units))
        for layer in (layers.sparse, layers.sparse_gates):
            layer *= 0.1
        for layer in (layers.to_modes, layers.to_score):
            layer *= 0.25 / math.sqrt(HIDDEN)
        layers.gates[:], layers.veils[:], layers.mix[:] = 1, 0, 0
        own = modes // 2 % inputs if 2 * inputs <= _MODES else modes * inputs // _MODES
        layers.sparse[own, HIDDEN + modes] = 1
        layers.sparse_gates[own, HIDDEN + modes] = (-1) ** modes
        return network

    def renewed(self, share: float, rng: Generator) -> "Network":
        """The network moved this share of the way to fresh weights (Ash and Adams 2020).

        Units that have decayed to nothing could otherwise never take up a mode that is found late.
        The mix of the forms stays, since it is slow to learn and too small to learn by heart.
        """
        fresh = Network.fresh(self.features, self.line, rng).weights
        self.split(fresh).mix[:] = self.layers.mix
        return replace(self, weights=self.weights + np.float32(share) * (fresh - self.weights))

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        inputs, units = self.features.dimension, HIDDEN + _MODES
        rows = sum(self.features.waves.shape) + self.pooled(np.zeros((1, inputs), np.float32)).size
        rank = min(rows, _RANK)
        first = [(rows, rank), (rows, 1), (rank, units), (inputs, units), (inputs, units), (units,)]
        return [*first, (HIDDEN, _MODES), (HIDDEN,), (_MODES,), (3, self.features.shape_count)]

    @cached_property
    def layers(self) -> Layers:
        return self.split(self.weights)

    def split(self, vector: Singles) -> Layers:
        parts = np.split(vector, np.cumsum([math.prod(shape) for shape in self._shapes])[:-1])
        return Layers(*(p.reshape(shape) for p, shape in zip(parts, self._shapes, strict=True)))

    def pooled(self, normal: Singles) -> Singles:
        """The features that follow the inputs' own."""
        pooled = self.features.pooled(normal)
        return np.column_stack([pooled, normal @ self.line.direction]) if self.line else pooled

    def first_layer(self) -> tuple[Singles, Singles]:
        """The shared directions, and the whole layer, each with a row for each feature."""
        layers, (inputs, waves) = self.layers, self.features.waves.shape
        gated = layers.shared * layers.gates
        directions, of_waves = gated[: len(gated) - waves], gated[len(gated) - waves :]
        directions[:inputs] += self.features.waves @ of_waves
        whole = directions @ layers.to_units
        whole[:inputs] += layers.sparse * layers.sparse_gates
        return directions, whole

    def forward(self, sums: Singles) -> Pass:
        """From the ``(units, n)`` products of the first layer and the features, which it spoils."""
        sums += self.layers.bias[:, None]
        root = np.sqrt(np.square(sums[:HIDDEN]) + 1)
        hidden = (sums[:HIDDEN] + root) / 2
        modes = sums[HIDDEN:]
        modes += self.layers.to_modes.T @ hidden
        largest = modes.max(axis=0)
        modes -= largest
        np.exp(np.maximum(modes, _SMALLEST_EXPONENT, out=modes), out=modes)
        total = modes.sum(axis=0)
        modes *= 1 / total
        scores = largest + np.log(total) + self.layers.to_score @ hidden
        return Pass(scores, hidden, hidden / root, modes)

    def veiled(self, done: Pass, failing: Bools) -> Singles:
        """The modes' terms under their veils. The log of their sum is added to the plain score."""
        factors = np.exp(VEIL_SCALE * self.layers.veils)[:, None]
        return done.shares * np.where(failing, factors, 1 / factors)

    def by_sums(self, done: Pass) -> Singles:
        """The derivatives of the scores by those sums."""
        by_hidden = self.layers.to_modes @ done.shares + self.layers.to_score[:, None]
        return np.concatenate([by_hidden * done.slopes, done.shares])

    @cached_property
    def _frozen(self) -> tuple[Singles, Singles]:
        """The table of the inputs' forms, and the first layer, once training is over."""
        return self.features.mixed(self.layers.mix[1:]), self.first_layer()[1]

    def _pass(self, normal: Singles) -> Pass:
        table, first = self._frozen
        turned = self.features.to_direction(normal) * self.layers.mix[0, self.features.shapes]
        features = np.hstack([self.features.read(table, normal) + turned, self.pooled(normal)])
        return self.forward(first.T @ features.T)

    def scores(self, normal: Singles) -> Floats:
        size = min(_MOST_IN_BLOCK, 1 + _BLOCK_CELLS // normal.shape[1])
        scores = np.empty(len(normal))
        for start in range(0, len(normal), size):
            scores[start : start + size] = self._pass(normal[start : start + size]).scores
        return scores

    def veiled_scores(self, normal: Singles, failing: Bools) -> Floats:
        done = self._pass(normal)
        return (done.scores + np.log(self.veiled(done, failing).sum(axis=0))).astype(float)

    def gradients(self, normal: Singles) -> Singles:
        return (self._frozen[1] @ self.by_sums(self._pass(normal))).T
