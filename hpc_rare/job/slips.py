"""Laws that are valid, but almost surely not what was meant.

Each rule gives the likely meaning, and another way to write the law for whoever did mean it.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpc_rare.core import Code, Diagnostic, Floats
from hpc_rare.formulas.scope import RandomField
from hpc_rare.inputs.marginals import EXTREME_SCORE

_SKEWED = "lognormal", "weibull", "gamma"
_LARGEST_COV = 1
"""From this on, a coefficient of variation is more likely a percentage."""
_LARGEST_SKEWED_COV = 2
"""The same limit for a positive, skewed quantity. One such as a permeability can scatter by more
than its mean."""
_NARROWEST = 1e-6
"""Hardly anything is known to within this share of its mean, and still worth making random."""
_WIDE_LOG = 3
"""The standard deviation of a logarithm at which 95% of a law spans 5 powers of ten."""
_WIDEST_LOG = 5
"""The standard deviation of a logarithm at which 95% of a law spans 8 powers of ten."""
_LARGEST_LOG = 60
"""The logarithm of a value, 1e26, that no engineering unit reaches."""
_STEEPEST_WEIBULL = 100
"""Measured Weibull moduli stay below this."""
_FAR_SCORE = 8
"""Nobody means to keep only the part of a normal law that lies further out than this."""
_LONG = 20
"""Over this share of its correlation length, a field is all but a single value."""
_LONG_ON_ONE_AXIS = 200
"""A layered soil can be that even along one axis, so such a length is allowed to be larger."""
_SHORT = 20
"""Positions that are this many correlation lengths apart are independent."""
_SCALED_FAMILIES = "lognorm", "weibull_min", "gamma", "expon", "rayleigh"
"""SciPy takes `loc` where most texts put the scale of these."""


def slips(inputs: dict[str, dict[str, Any]]) -> list[Diagnostic]:
    """A warning for each likely slip in the inputs' tables."""
    return [
        Diagnostic(Code.LIKELY_SLIP, f"inputs.{name}{text}")
        for name, table in inputs.items()
        for text in _slips(table)
    ]


def _slips(table: dict[str, Any]) -> Iterator[str]:
    law, mean = table["distribution"], abs(table.get("mean", 0))
    if (cov := table.get("cov", 0)) >= (_LARGEST_SKEWED_COV if law in _SKEWED else _LARGEST_COV):
        yield (
            f".cov is {cov:g}, which is {100 * cov:g}% of the mean. For {cov:g} percent, write "
            f"{cov / 100:g}. If so wide a law is meant, give std = {cov * mean:g}."
        )
    if (std := table.get("std", 1)) < min(1, _NARROWEST * mean):
        yield (
            f".std is {std:g}, beside a mean of {table['mean']:g}. For {100 * std:g}% of the mean, "
            f"write cov = {std:g}. If so narrow a law is meant, give cov = {std / mean:g}."
        )
    centre, spread = table.get("log_mean", 0), table.get("log_std", 0)
    if spread >= _WIDEST_LOG or centre > spread >= _WIDE_LOG or centre > _LARGEST_LOG:
        yield (
            f" has log_mean = {centre:g} and log_std = {spread:g}, which describe its logarithm. "
            "For the value itself, write mean and std. If this law is meant, give it as "
            '"lognorm", with s and scale.'
        )
    if law == "weibull" and table.get("scale", 0) < _STEEPEST_WEIBULL <= table.get("shape", 0):
        yield (
            f" has shape = {table['shape']:g} and scale = {table['scale']:g}, which are likely to "
            'be swapped. If this law is meant, give it as "weibull_min", with c and scale.'
        )
    if law == "truncnorm" and table["a"] > _FAR_SCORE and table.get("loc", 0):
        yield (
            f" begins {table['a']:g} standard deviations above loc, since SciPy counts a and b in "
            'those. For bounds in physical units, write "normal" with lower and upper.'
        )
    if law == "normal" and "mean" in table:
        gap = max(
            table.get("lower", -math.inf) - table["mean"],
            table["mean"] - table.get("upper", math.inf),
        )
        if (score := gap / table.get("std", cov * mean)) > EXTREME_SCORE:
            yield (
                f" is truncated to values that are {score:.0f} standard deviations from its mean. "
                "Check that lower and upper have the units of the mean. If this law is meant, give "
                'it as "norm", with loc and scale.'
            )
    if law in _SCALED_FAMILIES and table.get("loc", 0) > 0 and "scale" not in table:
        yield (
            f" is shifted by loc = {table['loc']:g}, and has a scale of 1. SciPy takes loc before "
            f"scale, so scale = {table['loc']:g} may be meant. If the shift is, add scale = 1."
        )


def field_slips(fields: Mapping[str, RandomField]) -> list[Diagnostic]:
    """A warning for each field whose correlation length is out of all proportion to its extent."""
    texts = []
    for name, field in fields.items():
        places = np.unique(field.expansion.places, axis=0)  # In units of the lengths.
        spans = (spans := np.ptp(places, axis=0))[spans > 0]
        if len(spans) and (spans.max() < 1 / _LONG or spans.min() < 1 / _LONG_ON_ONE_AXIS):
            texts.append(
                f"inputs.{name}.length is {1 / spans.min():,.0f} times the field's extent, so it "
                "hardly varies. Without `positions` or `extent` the field runs from 0 to 1. Give "
                "`extent` in the units of `length`, or use a single input."
            )
        elif len(spans) and _least_gap(places) > _SHORT:
            texts.append(
                f"inputs.{name}.length is far below the spacing of the field's positions, so they "
                "are independent. Check that both have the same units, or give only `size`."
            )
    return [Diagnostic(Code.LIKELY_SLIP, text) for text in texts]


def _least_gap(places: Floats) -> float:
    from scipy.spatial import KDTree

    return float(KDTree(places).query(places, [2])[0].min())
