"""The tables of a job, and the table in which each key or keyword belongs."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from hpc_rare.core import JobError, State
from hpc_rare.core.spelling import suggestion
from hpc_rare.job.coarse import coarse_keys
from hpc_rare.job.dependence import Dependence
from hpc_rare.job.fields import Duration, Table, Whole, Word
from hpc_rare.job.goal import GoalTable
from hpc_rare.job.kinds import KINDS
from hpc_rare.job.method import Methods
from hpc_rare.job.scope import (
    STUDY_TABLES,
)


class RunTable(Table):
    """The keys of the [run] table."""

    seed: Annotated[Whole, Field(ge=0)] | None = None
    max_calls: Annotated[Whole, Field(ge=1)] | None = None
    max_time: Duration | None = None
    checkpoint_interval: Duration = 60.0
    grain: Annotated[Literal["auto", "batch", "evaluation"], Word] = "auto"
    schedule: Annotated[Literal["fixed", "arrival"], Word] = "fixed"


TABLES = ("inputs", "dependence", "model", "goal", "method", "run")
WHOLE_TABLES = *STUDY_TABLES, "optimize", "report"
"""The tables that the Python API takes as dicts."""
_OTHER_KEYWORDS = ("method", "out", "workers", "executor", "retry_failed", "coarse_cost")
"""Keywords of the Python API that are not keys of a job, and that a misspelling may have meant."""


def table_of_key(methods: Methods) -> dict[str, str]:
    """The table in which each key belongs."""
    schemas: dict[str, Iterable[type[Table]]] = {
        "dependence": [Dependence],
        "model": KINDS.values(),
        "goal": [GoalTable],
        "method": methods.values(),
        "run": [RunTable],
    }
    return {key: name for name in schemas for table in schemas[name] for key in table.model_fields}


def check_placement(tables: dict[str, Any], homes: dict[str, str]) -> None:
    for name, table in tables.items():
        if name in homes and name not in TABLES:
            raise JobError(f"{name}: belongs in the [{homes[name]}] table")
        if name not in (known := (*TABLES, *WHOLE_TABLES)):
            raise JobError(f"[{name}]: unknown table{suggestion(name, known)}")
        for key in table if isinstance(table, dict) and name in TABLES[1:] else ():
            if homes.get(key, name) != name:
                raise JobError(f"{name}.{key}: belongs in the [{homes[key]}] table")


def with_keywords(tables: dict[str, Any], keywords: dict[str, Any], methods: Methods) -> State:
    """The tables of a job, with the Python API's keywords sorted into them."""
    homes, keywords = table_of_key(methods), dict(keywords)
    coarse = coarse_keys(keywords.pop("coarse", None), keywords.pop("coarse_cost", None))
    for keyword, value in keywords.items():
        key = "name" if keyword == "method" else keyword
        if key in WHOLE_TABLES:
            if not isinstance(value, Mapping | None):
                raise JobError(f"{key}: must be a dict, not {value!r:.80}")
            if value or key in STUDY_TABLES:
                tables[key] = _updated(tables.get(key, {}), value or {})
        elif key in TABLES:
            raise JobError(f"{key}: give the keys of this table one by one, as keywords")
        elif key not in homes:
            known = [*homes, *WHOLE_TABLES, *_OTHER_KEYWORDS]
            raise JobError(f"{key}: unknown keyword{suggestion(key, known)}")
        elif value is not None:
            tables[homes[key]] = _updated(tables.get(homes[key], {}), {key: value})
    if coarse and isinstance(model := tables.get("model", {}), dict):
        tables["model"] = model | {"coarse": _updated(model.get("coarse", {}), coarse)}
    return tables


def _updated(table: Any, keys: Mapping[str, Any]) -> Any:
    """A table with these keys on top. What is not a table is left for `Job.read` to refuse."""
    return {**table, **keys} if isinstance(table, Mapping) else table
