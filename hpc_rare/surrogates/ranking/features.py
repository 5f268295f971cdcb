"""The forms in which a network is shown the inputs.

A model is simple in its own variables. A sum of lognormal durations is linear in their physical
values, a product in their logarithms, and a component is either up or down. So each input has
three *forms*: its physical value, its normal score, and its logarithm. An angle or a ratio depends
only on a point's direction from the origin, and so that is offered beside them. The network learns
which mix to use, and inputs whose laws have the same shape share that mix.

Many like inputs often act together, as the wires of a cable do. They are therefore also *pooled*:
into how many of them lie above each of a few quantiles, and into the largest and the least. The
distance from the origin pools all the inputs. Copies of an input often stand in a row, in space or
in time, and so their slow *waves* are offered too. Training drops whatever does not help.
"""

import math

import numpy as np
from scipy import special

from hpc_rare.core import Floats, Ints, Singles
from hpc_rare.core.streams import stream
from hpc_rare.inputs.marginals import Marginal, Normal, discrete_law
from hpc_rare.inputs.space import Space
from hpc_rare.inputs.states import States

_FURTHEST = 12
"""The table of a form reaches this normal score. Beyond it, the form goes on as the score."""
_KNOTS_A_UNIT = 100
"""The table's step is then well below the error of any network."""
_GRID = np.linspace(-_FURTHEST, _FURTHEST, 2 * _FURTHEST * _KNOTS_A_UNIT + 1)
_DENSITY = special.softmax(-(_GRID**2) / 2)
_KNEE = 15.0
"""Beyond this many standard deviations a form grows only as its logarithm, to tame heavy tails."""
_FAR_KNEE = 1000.0
"""A regression has it here. It can follow a model exactly, but only in the inputs' true values."""
_STATE_SPREAD = 1.5
"""A state is scaled as it varies at this spread. A rare one would otherwise dwarf the others."""
_NEAREST = 1e-6
"""This is added to a distance from the origin, which itself has no direction."""
_FEWEST_POOLED = 6
"""Fewer like inputs than this are neither pooled nor turned into waves."""
_MOST_POOLS = 8
"""Only the largest groups of like inputs are pooled, which bounds the work."""
_RAMPS = ((-2, -1), (-1, 0), (0, 1), (1, 2))
"""Like inputs are counted by a ramp between each pair of these normal scores."""
_POOLED_KNEE = 8.0
"""Beyond this many standard deviations a pooled feature grows only as its logarithm."""
_POOLED_SCALE = 0.5
"""Pooled features are made smaller, and so dearer to use. They are apt to fit by accident."""
_BLOCK = 2000
"""Points are named this many at a time, which keeps the copies small."""
_MOST_WAVES = 48
"""A row of copies gets half as many waves as it has copies, up to this number."""


class Features:
    """What a network sees of the points of standard normal space.

    Attributes
    ----------
    dimension : int
    shapes : (d,)
        For each input, the index of its law's shape.
    is_normal : bool
        Whether all three forms are the normal score.
    states : States
        The inputs that have a few states, and are independent of all others.
    waves : (d, w)
        Unit vectors.
    """

    def __init__(self, space: Space):
        self.dimension, self._copula = space.dimension, space.copula
        # Where a tie or a condition stands between a score and its value, the score has to do.
        hidden = [tie.coordinates for tie in space.ties]
        hidden += [np.arange(self.dimension)[space.columns[i].span] for i in space.conditional]
        shown = np.setdiff1d(np.arange(self.dimension), np.concatenate([[], *hidden]))
        self._stepped = States.of(space, shown)
        self.states = States.of(
            space, np.setdiff1d(shown, space.copula.coordinates if space.copula else [])
        )
        tables, self.shapes = _tabulated(space, shown, self._stepped)
        self._tables, self._untamed = tables[:3], tables[[3, 1, 2]]
        self.is_normal = bool(np.all(self._tables == _GRID.astype(np.float32)))
        self._smooth = np.ones(self.dimension, np.float32)
        self._smooth[self._stepped.coordinates] = 0
        sizes = np.bincount(self.shapes, self._smooth)
        pooled = [s for s in np.argsort(-sizes, kind="stable") if sizes[s] >= _FEWEST_POOLED]
        self._pools = [np.flatnonzero(self.shapes == shape) for shape in pooled[:_MOST_POOLS]]
        self.waves = _waves(space)
        self._counted = space if all(map(discrete_law, space.marginals)) else None
        ramps = np.array([_GRID.clip(*ends) for ends in _RAMPS])
        self._ramp_means = ramps @ _DENSITY
        self._ramp_spreads = np.sqrt(ramps**2 @ _DENSITY - self._ramp_means**2)

    @property
    def shape_count(self) -> int:
        return self._tables.shape[1]

    def names(self, normal: Singles) -> Floats:
        """A number for each of ``(n, d)`` points, which is the same only for the same inputs."""
        names = np.empty(len(normal))
        odd = stream(0, "names").integers(2**63, size=self.dimension, dtype=np.uint64) * 2 + 1
        for start in range(0, len(normal), _BLOCK):
            block = normal[start : start + _BLOCK]
            if self._counted is not None:
                block = self._counted.to_physical(block.astype(float)).astype(np.float32)
            # Sums of integers wrap around, and do not depend on their order as those of floats do.
            names[start : start + _BLOCK] = (block + 0).view(np.uint32) @ odd >> 11
        return names

    def mixed(self, mix: Singles) -> Singles:
        """One table, from the ``(2, shapes)`` shares of the normal score and of the logarithm."""
        physical, *others = self._tables
        return physical + np.sum(mix[..., None] * (others - physical), axis=0)

    def forms(self, normal: Singles) -> list[Singles]:
        """The physical form of ``(n, d)`` points, their normal form, and their logarithmic one."""
        return [self.read(table, normal) for table in self._tables]

    def form(self, index: int, normal: Singles) -> Singles:
        """One of those, as a regression sees it."""
        return self.read(self._untamed[index], normal)

    def read(self, table: Singles, normal: Singles) -> Singles:
        """The ``(n, d)`` inputs in the form that a table gives."""
        scores = normal
        if self._copula is not None:
            scores, tied = normal.copy(), self._copula.coordinates
            scores[:, tied] = normal[:, tied] @ self._copula.factor.T.astype(np.float32)
        if self.is_normal:
            return scores
        inside = np.clip(scores, -_FURTHEST, _FURTHEST)
        knots = (inside * _KNOTS_A_UNIT + np.float32(len(_GRID) / 2)).astype(np.int32)
        knots[:, self._stepped.coordinates] = self._stepped.at(scores)
        knots += len(_GRID) * self.shapes
        return table.ravel().take(knots) + (scores - inside) * self._smooth

    def to_direction(self, normal: Singles) -> Singles:
        """The step from each of ``(n, d)`` points, along its ray, to the usual distance."""
        factors = np.sqrt(self._smooth.sum()) / (self._distances(normal) + _NEAREST)
        return normal * self._smooth * (factors - 1)[:, None]

    def _distances(self, normal: Singles) -> Singles:
        return np.sqrt(np.square(normal) @ self._smooth)

    def pooled(self, normal: Singles) -> Singles:
        """The ``(n, p)`` pooled features, each about standard normal before it is scaled."""
        columns = [math.sqrt(2) * (self._distances(normal) - math.sqrt(self._smooth.sum()))]
        for pool in self._pools:
            own = normal if len(pool) == self.dimension else normal.take(pool, axis=1)
            ones, root = np.ones(len(pool), np.float32), math.sqrt(len(pool))
            for ends, mean, spread in zip(
                _RAMPS, self._ramp_means, self._ramp_spreads, strict=True
            ):
                columns.append((own.clip(*ends) @ ones / root - mean * root) / spread)
            usual = special.ndtri(1 - 1 / len(pool))
            columns += [2 * (own.max(axis=1) - usual), 2 * (own.min(axis=1) + usual)]
        values = np.array(columns, np.float32).T
        return _POOLED_SCALE * _POOLED_KNEE * np.arcsinh(values / _POOLED_KNEE)


def _tabulated(space: Space, shown: Ints, stepped: States) -> tuple[Singles, Ints]:
    """The tables of each distinct shape, ``(4, shapes, knots)``, and each input's shape."""
    rows, by_law = {index: row for row, index in enumerate(stepped.coordinates.tolist())}, {}
    places: dict[bytes, int] = {}
    tables: list[list[Floats]] = []
    shapes, is_shown = [], np.isin(np.arange(space.dimension), shown)
    for index, law in enumerate(space.laws):
        if (key := (id(law), is_shown[index])) not in by_law:
            if index in rows:
                forms = [_state_form(law, stepped.medians[rows[index]])] * 4
            else:
                forms = _forms(law if is_shown[index] else Normal())
            by_law[key] = places.setdefault((np.round(forms[:3], 2) + 0.0).tobytes(), len(places))
            tables += [forms] * (len(places) - len(tables))
        shapes.append(by_law[key])
    return np.array(tables, np.float32).transpose(1, 0, 2).copy(), np.array(shapes, np.int32)


def _forms(law: Marginal) -> list[Floats]:
    """The three forms, and then the physical one again with its knee far out."""
    if isinstance(law, Normal):
        return [_GRID] * 4
    with np.errstate(all="ignore"):
        values = law(_GRID.copy())
        logs = np.log(values) if values[1] > 0 else _GRID
        return [_standardised(values), _GRID, _standardised(logs), _standardised(values, _FAR_KNEE)]


def _standardised(values: Floats, knee: float = _KNEE) -> Floats:
    """A table with a mean of 0, and about the spread of a standard normal."""
    low, middle, high = np.interp([-2, 0, 2], _GRID, values)
    scale = (high - low) / 4 or np.ptp(values[np.abs(_GRID) < 5]) / 10
    tamed = knee * np.arcsinh((values - middle) / scale / knee)
    return tamed - tamed @ _DENSITY if np.isfinite(tamed).all() else _GRID


def _state_form(law: Marginal, medians: Singles) -> Floats:
    """A table whose first entries are the standardised values of the states."""
    values, table = law(_GRID.copy()), np.zeros(len(_GRID))
    mean, wide = values @ _DENSITY, special.softmax(-((_GRID / _STATE_SPREAD) ** 2) / 2)
    spread = math.sqrt((values - mean) ** 2 @ wide) / _STATE_SPREAD
    table[: len(medians)] = (law(medians.astype(float)) - mean) / (spread or 1)
    return table


def _waves(space: Space) -> Singles:
    """The slow half of the discrete cosine basis of each row of copies."""
    blocks = [np.zeros((space.dimension, 0))]
    for column in space.columns:
        if (size := column.size or 1) >= _FEWEST_POOLED:
            phases = np.outer(np.arange(size) + 0.5, np.arange(min(size // 2, _MOST_WAVES)))
            blocks.append(block := np.zeros((space.dimension, phases.shape[1])))
            block[column.span] = np.cos(np.pi * phases / size)
            block /= np.linalg.norm(block, axis=0)
    return np.hstack(blocks).astype(np.float32)
