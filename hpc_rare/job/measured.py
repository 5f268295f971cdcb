"""The keys of an input that name a table: measurements to fit, or the positions of a field.

The numbers are copied into the input's own table, so that a stored run needs no other file.
"""

import itertools
import math
import os
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from hpc_rare.core import Floats, JobError
from hpc_rare.files.sheet import Sheet, key_of
from hpc_rare.inputs import fitting
from hpc_rare.inputs.field import Correlation, Expansion
from hpc_rare.job.fields import Finite, Table, Text, Whole, Word, listed, reported_as

MOST_POSITIONS = 20_000
"""A field has at most this many positions. Its terms are held in memory for every one, and go into
each checkpoint."""
_MOST_MEASUREMENTS = 100_000
"""A law is fitted to at most this many measurements, since they go into each checkpoint."""
_SMALL_FIELD = 500
"""A field of up to this many positions keeps all its variance."""
_USUAL_VARIANCE = 0.99
"""A larger field keeps this share of its variance, unless the job says otherwise."""
_AXES = "x", "y", "z"


def _is_file(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _numbers(place: str, value: Any, most: int) -> Floats:
    with reported_as(
        f"{place}: must be a file's name, or a list of numbers", ValueError, TypeError
    ):
        numbers = np.array(value, dtype=float, ndmin=1)
    if not 0 < len(numbers) <= most or not np.isfinite(numbers).all():
        raise JobError(f"{place}: needs from 1 to {most:,} rows, all of finite numbers")
    return numbers


def _finite_columns(sheet: Sheet, places: list[int]) -> Floats:
    if not sheet.rows:
        raise JobError(f"{sheet.path}: there are no numbers below {sheet.header[places[0]]}")
    for row, column in np.argwhere(~np.isfinite(table := sheet.numbers(places)))[:1]:
        place = f"{sheet.path}, row {sheet.rows[row][0]}, {sheet.header[places[column]]}"
        raise JobError(f"{place}: {table[row, column]} is not a finite number")
    return table


def with_fit(
    name: str, table: dict[str, Any], folder: Path
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the table of the fitted law, and the table to store, which has the measurements."""
    place, law = f"inputs.{name}", str(table.get("distribution", "")).strip().lower()
    if law not in fitting.FITTED_LAWS:
        raise JobError(f"{place}.distribution: `fit` takes one of {', '.join(fitting.FITTED_LAWS)}")
    for key in table.keys() - {"distribution", "fit", "column", "sheet", "size"}:
        raise JobError(f"{place}.{key}: would be ignored, since the fit gives the whole law")
    if _is_file(given := table["fit"]):
        column, title = str(table.get("column", name)), table.get("sheet")
        sheet = Sheet.read(folder / given, [column], None if title is None else str(title))
        index = sheet.place(column)
        sheet.rows = [(line, row) for line, row in sheet.rows if row[index]]
        given = _finite_columns(sheet, [index])[:, 0]
    elif keys := table.keys() & {"column", "sheet"}:
        raise JobError(f"{place}.{min(keys)}: would be ignored, since `fit` is no file")
    if (values := _numbers(f"{place}.fit", given, _MOST_MEASUREMENTS)).ndim > 1:
        raise JobError(f"{place}.fit: must be a flat list")
    shared = {"distribution": law} | {key: table[key] for key in table.keys() & {"size"}}
    return shared | fitting.fit(law, values), shared | {"fit": values.tolist()}


class FieldTable(Table):
    """The keys that make an input a random field."""

    correlation: Annotated[Correlation, Word]
    length: Annotated[list[Annotated[Finite, Field(gt=0)]], BeforeValidator(listed)]
    variance: Annotated[Finite, Field(gt=0, le=1)] | None = None
    size: Annotated[Whole, Field(ge=2, le=MOST_POSITIONS)] | None = None
    grid: Annotated[list[Annotated[Whole, Field(ge=2)]], BeforeValidator(listed)] | None = None
    extent: Annotated[list[Annotated[Finite, Field(gt=0)]], BeforeValidator(listed)] | None = None
    positions: Any = None
    columns: Annotated[list[Text], BeforeValidator(listed)] | None = None
    sheet: Text | None = None

    def places(self, place: str, folder: Path) -> Floats:
        """The positions, ``(size, axes)``."""
        if (self.columns or self.sheet) and not _is_file(self.positions):
            key = "columns" if self.columns else "sheet"
            raise JobError(f"{place}.{key}: would be ignored, since `positions` is no file")
        if (self.positions is None) == (self.grid is None) and (self.grid or not self.size):
            raise JobError(f"{place}: a field needs one of `size`, `grid` and `positions`")
        if self.positions is None:
            if math.prod(counts := self.grid or [self.size or 0]) > MOST_POSITIONS:
                raise JobError(f"{place}.grid: may have at most {MOST_POSITIONS:,} points")
            places = np.array(list(itertools.product(*(np.linspace(0, 1, n) for n in counts))))
            if len(extent := self.extent or [1.0]) not in (1, len(counts)):
                raise JobError(
                    f"{place}.extent: give one, or one for each of the {len(counts)} axes"
                )
            places *= extent
        elif self.extent:
            raise JobError(f"{place}.extent: would be ignored, since the field has `positions`")
        else:
            given = (
                self._read(folder / self.positions) if _is_file(self.positions) else self.positions
            )
            places = _numbers(f"{place}.positions", given, MOST_POSITIONS)
        if self.size not in (None, len(places)):
            raise JobError(
                f"{place}.size: is {self.size:,}, but there are {len(places):,} positions"
            )
        return places.reshape(len(places), -1)

    def _read(self, path: Path) -> Floats:
        sheet = Sheet.read(path, self.columns or list(_AXES[:1]), self.sheet)
        further = [axis for axis in _AXES[1:] if axis in map(key_of, sheet.header)]
        return _finite_columns(sheet, list(map(sheet.place, self.columns or [_AXES[0], *further])))


def as_field(
    name: str, table: dict[str, Any], folder: Path
) -> tuple[Expansion, dict[str, Any], Floats]:
    """Take a field's keys out of `table`. Return its expansion, those keys, and its positions."""
    given = {key: table.pop(key) for key in FieldTable.model_fields if key in table}
    if str(given.get("correlation")).strip().lower() in ("matern", "matérn"):
        given["correlation"] = "matern52"
    keys = FieldTable.read(place := f"inputs.{name}", given)
    places = keys.places(place, folder)
    if len(keys.length) not in (1, axes := places.shape[1]):
        raise JobError(f"{place}.length: give one, or one for each of the {axes} axes")
    named = dict(zip((name.strip().lower() for name in keys.columns or ()), "xyz", strict=False))
    for axis in (axis for axis in "xyz" if named.get(axis, axis) != axis):
        if any(isinstance(text, str) and "position_" in text for text in table.values()):
            raise JobError(
                f"{place}.columns: formulas would know the column {axis} as "
                f"position_{named[axis]}, since they go by its place in the list. Rename the "
                "column, or change the order."
            )
    variance = keys.variance or (1.0 if len(places) <= _SMALL_FIELD else _USUAL_VARIANCE)
    scaled = tuple(map(tuple, (places / keys.length).tolist()))
    stored = keys.model_dump(exclude={"positions", "columns", "sheet"}, exclude_none=True)
    stored["variance"] = variance
    if keys.positions is not None:
        stored["positions"] = places.tolist()
    return Expansion(scaled, keys.correlation, variance), stored, places
