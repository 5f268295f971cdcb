"""Training a network on the order of the outputs, by Adam.

The loss is that of RankNet (Burges et al. 2005): of two points, the one with the higher output is
to have the higher score, with a logistic penalty. It sees nothing but that order, so units, steep
transformations, counts, and answers of yes or no are all alike to it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Bools, Floats, Singles
from hpc_rare.surrogates.ranking.network import DEEPEST_VEIL, HIDDEN, VEIL_SCALE, Layers, Network

_BATCH = 128
"""All the pairs among this many points make one step."""
_RATE = 0.025
"""The highest learning rate. It falls to zero over a training."""
_WARM_UP = 30
"""The rate rises over these first steps, while Adam's averages are still rough."""
_MOMENTUM = 0.9
"""Adam's averaging of the gradient."""
_MEMORY = 0.99
"""Adam's averaging of its square, which is short because the trainings are."""
_EPSILON = 1e-6
"""This keeps Adam's steps finite where the gradient is zero."""
_DECAY = 0.8
"""The weight decay is this divided by the number of points."""
_DECAY_SHARES = {
    "shared": 3,
    "gates": 3,
    "to_units": 0.25,
    "sparse": 0.5,
    "sparse_gates": 0.5,
    "bias": 0.02,
    "mix": 0.1,
}
"""These layers get a multiple of it. A new direction costs more than a new use of an old one."""
_DECAY_RAMP = 0.4
"""The decay rises over this share of a training. It would shut a gate before its use was found."""
_MIX_RATE = 0.3
"""The mix of the forms changes every feature at once, so it learns at this share of the rate."""
_STRADDLING = 3.0
"""A pair with the threshold between its outputs counts this many times."""
_TIES = 0.6
"""The weight of a pair with equal outputs, which is to have equal scores."""
_SMALLEST_WEIGHT = 1e-4
"""Weights are kept above this, since products of smaller ones are subnormal and very slow."""
_STEPS_A_FLUSH = 16
"""A weight needs more steps than this to decay from there to a subnormal number."""


class Batch(NamedTuple):
    """Points as a network sees them.

    Attributes
    ----------
    features : (n, f)
        With the inputs in their physical form.
    differences : (n, 3, d), or (n, 1, d) if the inputs are normal
        What the other forms add to that one: the direction, the normal score and the logarithm.
    ranks, failing : (n,)
        The rank of each level, and whether it is beyond the threshold.
    """

    features: Singles
    differences: Singles
    ranks: Singles
    failing: Bools

    @classmethod
    def of(cls, network: Network, normal: Singles, levels: Floats, failing: Bools) -> "Batch":
        physical, *others = network.features.forms(normal)
        others = [] if network.features.is_normal else [form - physical for form in others]
        differences = np.stack([network.features.to_direction(normal), *others], axis=1)
        ranks = np.unique(levels, return_inverse=True)[1].astype(np.float32)
        features = np.hstack([physical, network.pooled(normal)])
        return cls(features, differences, ranks, failing)


def trained(start: Network, points: Batch, steps: int, restraint: float, rng: Generator) -> Network:
    """A network that has gone on learning from this one, with this share of the weight decay."""
    network, count = replace(start, weights=start.weights.copy()), len(points.ranks)
    weights = network.weights
    decay, rates = np.full_like(weights, restraint * _DECAY / count), np.ones_like(weights)
    for name, share in _DECAY_SHARES.items():
        getattr(network.split(decay), name)[:] *= share
    network.split(rates).mix[:] = _MIX_RATE
    if not points.failing.any():  # A veil has no meaning without two sides.
        network.layers.veils[:] = network.split(rates).veils[:] = 0
    gradient, mean, square = (np.zeros_like(weights) for _ in range(3))
    parts = network.split(gradient)
    for step, rows in enumerate(rng.integers(count, size=(steps, _BATCH)), start=1):
        fill_gradient(parts, network, Batch(*(column[rows] for column in points)))
        gradient += min(1, step / steps / _DECAY_RAMP) * decay * weights
        mean += (1 - _MOMENTUM) * (gradient - mean)
        square += (1 - _MEMORY) * (gradient * gradient - square)
        rate = _RATE * min(1, step / _WARM_UP) * (1 - step / steps) * math.sqrt(1 - _MEMORY**step)
        weights -= rate * rates * mean / (np.sqrt(square) + _EPSILON)
        network.layers.veils.clip(0, DEEPEST_VEIL, out=network.layers.veils)
        network.layers.mix[0].clip(0, 1, out=network.layers.mix[0])  # From none of a step to all.
        if not step % _STEPS_A_FLUSH:
            weights[np.abs(weights) < _SMALLEST_WEIGHT] = _SMALLEST_WEIGHT
    return network


def fill_gradient(gradient: Layers, network: Network, batch: Batch) -> None:
    """Write the gradient of the mean loss over all pairs of a batch, whose features it spoils."""
    layers, features, inputs = network.layers, batch.features, network.features.dimension
    shapes, waves = network.features.shapes, network.features.waves
    for form in range(batch.differences.shape[1]):
        features[:, :inputs] += batch.differences[:, form] * layers.mix[form, shapes]
    directions, first = network.first_layer()
    done = network.forward(first.T @ features.T)
    veiled = network.veiled(done, batch.failing)
    sums = veiled.sum(axis=0)
    by_plain = _across_sides(done.scores, batch.failing)
    by_veiled = _within_sides(done.scores + np.log(sums), batch)
    veiled *= by_veiled / sums
    by_modes, by_score = done.shares * by_plain + veiled, by_plain + by_veiled
    gradient.veils[:] = veiled @ np.where(batch.failing, VEIL_SCALE, -VEIL_SCALE)
    by_hidden = layers.to_modes @ by_modes + np.outer(layers.to_score, by_score)
    by_sums = np.concatenate([by_hidden * done.slopes, by_modes])
    np.matmul(done.hidden, by_score, out=gradient.to_score)
    np.matmul(done.hidden, by_sums[HIDDEN:].T, out=gradient.to_modes)
    np.matmul(by_sums, np.ones_like(by_score), out=gradient.bias)

    by_first = features.T @ by_sums.T
    np.multiply(by_first[:inputs], layers.sparse_gates, out=gradient.sparse)
    np.multiply(by_first[:inputs], layers.sparse, out=gradient.sparse_gates)
    np.matmul(directions.T, by_first, out=gradient.to_units)
    by_directions = by_first @ layers.to_units.T
    by_gated = np.vstack([by_directions, waves.T @ by_directions[:inputs]])
    np.multiply(by_gated, layers.gates, out=gradient.shared)
    gradient.gates[:, 0] = np.einsum("ij,ij->i", by_gated, layers.shared)
    gradient.mix[:] = 0
    by_input = np.einsum("nfd,nd->fd", batch.differences, by_sums.T @ first[:inputs].T)
    gradient.mix[: len(by_input)] = [np.bincount(shapes, each) for each in by_input]


def _across_sides(scores: Singles, failing: Bools) -> Singles:
    """The derivatives, by the scores, of the loss of the pairs that straddle the threshold."""
    pairs = np.tanh(np.subtract.outer(scores[failing], scores[~failing]) / 2) - 1
    slopes = np.empty_like(scores)
    slopes[failing], slopes[~failing] = pairs.sum(axis=1), -pairs.sum(axis=0)
    slopes *= _STRADDLING / len(scores) ** 2
    return slopes


def _within_sides(scores: Singles, batch: Batch) -> Singles:
    """Those of the loss of all other pairs."""
    slopes = np.empty_like(scores)
    for side in batch.failing, ~batch.failing:
        order = np.subtract.outer(batch.ranks[side], batch.ranks[side]).clip(-1, 1)
        pairs = np.tanh(np.subtract.outer(scores[side] / 2, scores[side] / 2)) - order
        slopes[side] = np.einsum("ij,ij->i", pairs, np.maximum(np.abs(order), _TIES))
    slopes /= len(scores) ** 2
    return slopes
