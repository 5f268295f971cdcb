"""A whole job, validated."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from hpc_rare.core import Goal, JobError
from hpc_rare.inputs.space import Space
from hpc_rare.job.fields import Duration, Table, Whole, Word
from hpc_rare.job.goal import GoalTable
from hpc_rare.job.inputs import Dependence, read_space
from hpc_rare.job.method import METHODS, MethodTable, read_method
from hpc_rare.job.model import CommandTable, ModelTable, PythonTable, read_model
from hpc_rare.spelling import suggestion


class RunTable(Table):
    seed: Annotated[Whole, Field(ge=0)] | None = None
    max_calls: Annotated[Whole, Field(ge=1)] | None = None
    max_time: Duration | None = None
    checkpoint_interval: Duration = 60.0
    grain: Annotated[Literal["auto", "batch", "evaluation"], Word] = "auto"


_SCHEMAS: dict[str, list[type[Table]]] = {
    "dependence": [Dependence],
    "model": [PythonTable, CommandTable],
    "goal": [GoalTable],
    "method": [*METHODS.values()],
    "run": [RunTable],
}
_TABLES = ("inputs", *_SCHEMAS)
TABLE_OF_KEY = {
    key: name for name, tables in _SCHEMAS.items() for table in tables for key in table.model_fields
}


@dataclass(frozen=True)
class Job:
    """Reading one touches no file and runs none of the user's code."""

    folder: Path
    inputs: dict[str, Any]
    dependence: Dependence
    model: ModelTable
    goal_table: GoalTable
    method: MethodTable
    run: RunTable
    space: Space
    goal: Goal

    @classmethod
    def read(cls, tables: dict[str, Any], folder: Path) -> "Job":
        """`folder` is where the job's relative paths start."""
        _check_placement(tables)
        dependence = Dependence.read("dependence", tables.get("dependence", {}))
        model = read_model(tables.get("model", {}))
        goal_table = GoalTable.read("goal", tables.get("goal", {}))
        method = read_method(tables.get("method", {}))
        run = RunTable.read("run", tables.get("run", {}))
        space, inputs = read_space(tables.get("inputs"), dependence)
        goal = goal_table.build()
        method.settled(goal, space)
        return cls(
            folder.resolve(), inputs, dependence, model, goal_table, method, run, space, goal
        )

    def tables(self) -> dict[str, Any]:
        """The job as plain data, which `read` takes back."""
        tables = {
            "inputs": self.inputs,
            "dependence": self.dependence,
            "model": self.model,
            "goal": self.goal_table,
            "method": self.method,
            "run": self.run,
        }
        return json.loads(json.dumps(tables, default=_plain))


def _plain(value: Any) -> Any:
    if isinstance(value, Table):
        return {key: item for key, item in value if item is not None}
    return "python:object"


def _check_placement(tables: dict[str, Any]) -> None:
    for name, table in tables.items():
        if name in TABLE_OF_KEY and name not in _TABLES:
            raise JobError(f"{name}: belongs in the [{TABLE_OF_KEY[name]}] table")
        if name not in _TABLES:
            raise JobError(f"[{name}]: unknown table{suggestion(name, _TABLES)}")
        for key in table if isinstance(table, dict) and name != "inputs" else ():
            if TABLE_OF_KEY.get(key, name) != name:
                raise JobError(f"{name}.{key}: belongs in the [{TABLE_OF_KEY[key]}] table")


def tables_from_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    """Sort the Python API's keywords into tables."""
    tables: dict[str, dict[str, Any]] = {}
    for key, value in keywords.items():
        if (key := "name" if key == "method" else key) not in TABLE_OF_KEY:
            known = [*TABLE_OF_KEY, "method", "out", "workers"]
            raise JobError(f"{key}: unknown keyword{suggestion(key, known)}")
        if value is not None:
            tables.setdefault(TABLE_OF_KEY[key], {})[key] = value
    return tables
