"""The kinds of model, and how a [model] table is told to be one of them."""

from typing import Any

from hpc_rare.core import JobError
from hpc_rare.core.spelling import suggestion
from hpc_rare.job.bridge import BridgeTable
from hpc_rare.job.command import CommandTable
from hpc_rare.job.model import ModelTable, NoModel, PathTable, PythonTable

KINDS: dict[str, type[ModelTable]] = {
    "python": PythonTable,
    "command": CommandTable,
    "step": PathTable,
    "umbridge": BridgeTable,
}
"""Each kind of model, by the key that marks it."""


def read_model(values: Any, needed: bool) -> ModelTable:
    """Validate a [model] table. Unless a model is `needed`, it may name none."""
    if not isinstance(values, dict):
        raise JobError(f"model: must be a table, not {values!r}")
    known = [key for table in KINDS.values() for key in table.model_fields]
    for key in values.keys() - known:
        raise JobError(f"model.{key}: unknown key{suggestion(key, known)}")
    if len(kinds := [kind for kind in KINDS if kind in values]) > 1:
        raise JobError(f"model: give `{kinds[0]}` or `{kinds[1]}`, not both")
    if not kinds and not needed:
        return NoModel.read("model", values)
    if not kinds:
        raise JobError('model: give `python = "model.py:function"` or `command = "..."`')
    for key in values.keys() - KINDS[kinds[0]].model_fields.keys():
        owner = " or model.".join(kind for kind in KINDS if key in KINDS[kind].model_fields)
        raise JobError(f"model.{key}: would be ignored: it goes with model.{owner}")
    return KINDS[kinds[0]].read("model", values)
