"""The tables of a command that say where its outputs are, and that it has run to its end."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from hpc_rare.core import JobError
from hpc_rare.formulas.scope import Scope
from hpc_rare.job.fields import Table, Text, Whole, Word, reported_as
from hpc_rare.job.file import lower_keys
from hpc_rare.job.scope import check_names
from hpc_rare.models.model import MOST_OUTPUTS


def _name_or_number(value: Any) -> int | str:
    if (isinstance(value, str) and value.strip()) or (type(value) is int and value >= 1):
        return value
    raise ValueError("must be a column's name, or its number counted from 1")


class OutputTable(Table):
    """The keys of ``model.output``, which say where the program's output is found."""

    file: Text | None = None
    regex: Text | None = None
    take: Annotated[Literal["first", "last", "min", "max", "max-abs", "all"], Word] | None = None
    groups: Annotated[Literal["first", "all"], Word] | None = None
    after: Text | None = None
    before: Text | None = None
    column: Annotated[int | str, BeforeValidator(_name_or_number)] | None = None
    sheet: Text | None = None
    key: Text | None = None
    size: Annotated[Whole, Field(ge=1, le=MOST_OUTPUTS)] | None = None

    def check(self, place: str) -> None:
        _check_file_and_regex(place, self.file, self.regex)
        if len(ways := [key for key in ("regex", "column", "key") if getattr(self, key)]) > 1:
            raise JobError(f"{place}: give `{ways[0]}` or `{ways[1]}`, not both")
        if self.groups and not self.regex:
            raise JobError(f"{place}.groups: would be ignored without `regex`")
        if self.sheet and not isinstance(self.column, str):
            raise JobError(f"{place}.sheet: would be ignored without the name of a `column`")


class FinishedTable(Table):
    """The keys of ``model.finished``, which say what only a sound run writes."""

    file: Text | None = None
    regex: Text


def read_finished(values: Any) -> FinishedTable:
    table = {"regex": re.escape(values)} if isinstance(values, str) else values
    table = lower_keys(table, "model.finished.") if isinstance(table, dict) else table
    found = FinishedTable.read("model.finished", table)
    _check_file_and_regex("model.finished", found.file, found.regex)
    return found


def _check_file_and_regex(place: str, file: str | None, regex: str | None) -> None:
    if file is not None and not stays_inside(Path(file)):
        raise JobError(f"{place}.file: must be a path inside the point's own folder")
    with reported_as(f"{place}.regex", re.error, RecursionError, OverflowError):
        re.compile(regex or "")


def read_output(values: Any, place: str = "model.output") -> OutputTable:
    table = lower_keys(values, f"{place}.") if isinstance(values, dict) else values
    (found := OutputTable.read(place, table)).check(place)
    return found


def read_outputs(tables: Any) -> dict[str, OutputTable]:
    check_names("model.outputs", tables, Scope(()))
    return {name: read_output(table, f"model.outputs.{name}") for name, table in tables.items()}


def stays_inside(path: Path) -> bool:
    return not path.is_absolute() and ".." not in path.parts and bool(path.parts)
