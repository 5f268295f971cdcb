"""The sheets of an .xlsx workbook, each as the text of a CSV file, with every digit."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpc_rare.core import JobError
from hpc_rare.core.spelling import suggestion

_ZIP, _OLD_OFFICE = b"PK\3\4", b"\xd0\xcf\x11\xe0"
_MOST_UNPACKED = 200 * 2**20
"""The most bytes that a workbook may unpack to. Reading that many takes about a minute."""
_MOST_CELLS = 5_000_000
"""The most cells of a sheet, the empty ones between its values included."""
NOT_COMPUTED = "a formula that was never computed"
"""Stands for such a cell, so that it is refused if it is used, and is not taken for an empty
one."""


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def texts(path: Path, data: bytes, title: str | None) -> dict[str, str]:
    """The text of the sheet with this title, or of all that are not empty, by their titles."""
    import openpyxl

    if data.startswith(_OLD_OFFICE):
        raise JobError(
            f"{path} is an old .xls workbook, or has a password. Save it as .xlsx or CSV."
        )
    try:
        if (
            sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).filelist)
            > _MOST_UNPACKED
        ):
            raise JobError(f"{path} unpacks to over the limit of {_MOST_UNPACKED >> 20} MB")
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            titles = _chosen(path, [sheet.title for sheet in values.worksheets], title)
            found = {own: _text(path, values[own], formulas[own]) for own in titles}
    except JobError:
        raise
    except Exception as error:  # openpyxl raises many kinds.
        raise JobError(
            f"{path} is a damaged workbook, or not an .xlsx one ({error!s:.100}). Save it as .xlsx "
            "or CSV."
        ) from None
    return {own: text for own, text in found.items() if text.strip()}


def _chosen(path: Path, titles: list[str], title: str | None) -> list[str]:
    if title is None:
        return titles
    if found := [own for own in titles if own.strip().casefold() == title.strip().casefold()]:
        return found
    raise JobError(f"{path}: there is no sheet {title:.80}{suggestion(title, titles)}")


def _text(path: Path, values: Any, formulas: Any) -> str:
    text, cells = io.StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row, sources in zip(_rows(values), _rows(formulas), strict=True):
        if (cells := cells + len(row) + 1) > _MOST_CELLS:
            raise JobError(f"{path}: the sheet {values.title} has over {_MOST_CELLS:,} cells")
        pairs = zip(row, sources, strict=True)
        writer.writerow(_cell(cell, source.value is not None) for cell, source in pairs)
    return text.getvalue()


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs state too small a range, which would drop rows.
    return sheet.iter_rows()


def _cell(cell: Any, has_source: bool) -> str:
    if cell.value is None:
        return NOT_COMPUTED * (has_source and cell.data_type != "str")
    return " ".join(str(cell.value).split())
