"""The [method] table: which method, and each one's keys."""

from typing import Any

from hpc_rare.core import JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.job.fields import word
from hpc_rare.methods.base.keys import MethodTable
from hpc_rare.methods.importance.keys import (
    FormTable,
    ImportanceTable,
    MonteCarloTable,
    SplittingTable,
)
from hpc_rare.methods.lipschitz.keys import LipschitzTable
from hpc_rare.methods.surrogate.keys import KrigingTable, MetaIsTable, PceTable, SmartTable
from hpc_rare.methods.walks.keys import WalksTable

METHODS: dict[str, type[MethodTable]] = {
    "walks": WalksTable,
    "importance": ImportanceTable,
    "bmp": KrigingTable,
    "monte-carlo": MonteCarloTable,
    "subset": SplittingTable,
    "ams": SplittingTable,
    "form": FormTable,
    "sorm": FormTable,
    "lipschitz": LipschitzTable,
    "ak-mcs": KrigingTable,
    "meta-is": MetaIsTable,
    "bss": KrigingTable,
    "smart": SmartTable,
    "pce": PceTable,
}


def read_method(values: Any) -> MethodTable:
    if not isinstance(values, dict):
        raise JobError(f'method: must be a table, as in [method] then name = "{values}"')
    name = word(values.get("name", "walks"))
    if not isinstance(name, str) or name not in METHODS:
        raise JobError(f"method.name: {name!r} is not a method{suggestion(str(name), METHODS)}")
    for key in values.keys() - METHODS[name].model_fields.keys():
        if users := [other for other, table in METHODS.items() if key in table.model_fields]:
            raise JobError(f"method.{key}: `{name}` would ignore it; it is for {', '.join(users)}")
    return METHODS[name].read("method", {**values, "name": name})
