"""Kriging of a few outputs, which follows them better than regression where inputs are few too."""

import numpy as np
from numpy.random import Generator

from hpc_rare.core import Ints, Singles
from hpc_rare.formulas.scope import Named
from hpc_rare.surrogates.kriging.fitting import Family


class KrigedOutputs:
    """As `Regression`, from these `rows` of the known points."""

    def __init__(self, normal: Singles, outputs: Named, rows: Ints, rng: Generator):
        family, points = Family(), normal[rows].astype(float)
        self._fits = {
            name: [
                family.build(family.fit(points, y, None, rng), points, y) for y in values[rows].T
            ]
            for name, values in outputs.items()
        }
        self.left_out = self(normal)
        for name, fits in self._fits.items():
            own = [warp.inverse(fit.values - fit.leave_one_out()[0]) for fit, warp in fits]
            self.left_out[name][rows] = np.transpose(own)

    def __call__(self, normal: Singles) -> Named:
        points = normal.astype(float)
        return {
            name: np.column_stack([warp.inverse(fit.mean(points)) for fit, warp in fits])
            for name, fits in self._fits.items()
        }
