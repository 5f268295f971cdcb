"""Points and outputs as CSV."""

import csv
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

from hpc_rare.core import Floats
from hpc_rare.inputs.space import Column, labels


def write_csv(
    file: TextIO, columns: tuple[Column, ...], points: Floats, extra: Mapping[str, Sequence[Any]]
) -> None:
    """One row a point, at full precision, followed by the `extra` columns.

    Input names are identifiers, so no cell can be taken for a formula.
    """
    whole = [column.integer for column in columns for _ in column.labels]
    writer = csv.writer(file, lineterminator="\n")
    names = labels(columns)
    taken = {name.lower() for name in names}
    writer.writerow([*names, *(f"model {key}" if key in taken else key for key in extra)])
    for point, *more in zip(points, *extra.values(), strict=True):
        cells = [int(v) if w else v for v, w in zip(point.tolist(), whole, strict=True)]
        writer.writerow([*cells, *more])
