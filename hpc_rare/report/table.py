"""Points and outputs as named columns, and as CSV."""

import csv
from collections.abc import Mapping
from typing import TextIO

import numpy as np

from hpc_rare.core import Floats
from hpc_rare.inputs.space import Column

_CELLS_A_BLOCK = 500_000
"""Rows are turned into text a block at a time, so that a large table takes little memory."""


def as_columns(
    columns: tuple[Column, ...], points: Floats, extra: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """One column for each coordinate, then the extra ones, renamed if an input has their name."""
    table = {
        label: points[:, index].astype(int) if column.integer else points[:, index]
        for column in columns
        for index, label in enumerate(column.labels, column.start)
    }
    taken = {label.lower() for label in table}
    return table | {f"model {key}" if key in taken else key: extra[key] for key in extra}


def write_csv(file: TextIO, table: Mapping[str, np.ndarray]) -> None:
    """At full precision, with NaN as an empty cell.

    Text that does not begin as a name does, as the key of a model's dict may not, is marked as
    text, so that no cell can be taken for a formula.
    """
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_cell, table))
    size = 1 + _CELLS_A_BLOCK // len(table)
    for start in range(0, len(next(iter(table.values()))), size):
        block = (column[start : start + size].tolist() for column in table.values())
        rows = zip(*block, strict=True)
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str):
        return value if value[:1].isidentifier() else f"'{value}"
    return "" if value != value else value
