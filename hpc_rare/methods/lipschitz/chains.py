"""The probabilities of cubes under a density known up to a constant (Bernard et al., section 4).

In each split cube, Metropolis chains are counted by the child that they end in. A leaf's
probability is the product of those shares down its branch. No model call is needed. The shares are
wrong if the density is too peaked for the chains to settle, which few accepted fresh draws show.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_rare.core import Bools, Floats, State
from hpc_rare.methods.lipschitz.box import Box
from hpc_rare.methods.lipschitz.tree import Tree
from hpc_rare.walks.kernels import metropolis_choice

_TAIL_REACH = 5
"""An unbounded side of a cube is cut this many standard deviations past its middle, which leaves
out next to nothing."""
_LONGEST_MOVE = 0.3
"""The longest local move, as a share of the cube. The shortest is a tenth of it."""


@dataclass(frozen=True)
class Dependent:
    """The user's `log_density` in physical units, or else the copula's in normal scores."""

    box: Box
    log_density: Callable[[Floats], Floats] | None

    def count(
        self, centres: Floats, halves: Floats, chains: int, steps: int, rng: np.random.Generator
    ) -> State:
        """The `counts` by child, ``(n, 2^d)``, and the mean fresh `moves` a chain, ``(n,)``."""
        if self.log_density is None:
            low, middle, high = self.box.edge_scores(centres, halves)
            reach = _TAIL_REACH + np.abs(middle).max(axis=1, keepdims=True)
            low, high = np.where(np.isinf(low), -reach, low), np.where(np.isinf(high), reach, high)
        else:
            edges = (centres + side * halves[:, None] for side in (-1, 0, 1))
            low, middle, high = map(self.box.physical, edges)
        low, middle, high = (np.repeat(edge, chains, axis=0) for edge in (low, middle, high))

        points = rng.uniform(low, high)
        logs, moves = self._log(points), np.zeros(len(points))
        for step in range(steps):
            # The paper's fresh uniform draws, by turns with local moves for a peaked density.
            if step % 2:
                proposals = rng.uniform(low, high)
            else:
                size = _LONGEST_MOVE * 10 ** -rng.random((len(points), 1))
                proposals = points + size * (high - low) * rng.standard_normal(points.shape)
            inside = np.all((low <= proposals) & (proposals <= high), axis=1)
            new = self._log(np.clip(proposals, low, high))
            kept = inside & metropolis_choice(rng, new - logs)
            points[kept], logs[kept] = proposals[kept], new[kept]
            moves += kept * (step % 2)

        fan = 2 ** centres.shape[1]
        child = (points > middle) @ 2 ** np.arange(centres.shape[1])[::-1]
        cells = np.repeat(np.arange(len(centres)) * fan, chains) + child
        counts = np.bincount(cells, minlength=len(centres) * fan).reshape(-1, fan)
        return {"counts": counts, "moves": moves.reshape(-1, chains).mean(axis=1)}

    def _log(self, points: Floats) -> Floats:
        if self.log_density is not None:
            return np.maximum(self.log_density(points), -1e100)
        copula, free = self.box.space.copula, points.copy()
        assert copula is not None
        free[:, copula.coordinates] = points[:, copula.coordinates] @ np.linalg.inv(copula.factor).T
        return -np.einsum("ij,ij->i", free, free) / 2


def masses_from(tree: Tree, shares: Floats) -> Floats:
    """Every cube's probability, from each split cube's shares by child, ``(splits, 2^d)``."""
    masses = np.ones(len(tree.label))
    for depth in range(tree.depths.max() + 1):
        (rows,) = (tree.depths == depth).nonzero()
        masses[1:].reshape(shares.shape)[rows] = masses[tree.parents[rows], None] * shares[rows]
    return masses


def variance_of(tree: Tree, shares: Floats, leaves: Bools) -> float:
    """The variance of a set of leaves' probability, times the chains a cube: Theorem 4.4.

    The theorem sums over pairs of leaves. Each split cube's counts are independent of the others',
    so the same sum is one multinomial variance for each, which takes time linear in the tree.
    """
    within, masses, total = leaves.astype(float), masses_from(tree, shares), 0.0
    for depth in range(tree.depths.max(), -1, -1):
        (rows,) = (tree.depths == depth).nonzero()
        children = within[1:].reshape(shares.shape)[rows]
        within[tree.parents[rows]] = mean = np.sum(shares[rows] * children, axis=1)
        spread = np.sum(shares[rows] * (children - mean[:, None]) ** 2, axis=1)
        total += masses[tree.parents[rows]] ** 2 @ spread
    return float(total)
