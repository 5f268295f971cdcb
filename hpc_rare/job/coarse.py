"""The [model.coarse] table: a cheaper model of the same thing.

It has the keys of [model], and takes from there whatever it does not give itself. So a coarser mesh
needs only its `templates` and its `cost`.
"""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from hpc_rare.core import JobError
from hpc_rare.job.fields import LIVE, Finite, Table
from hpc_rare.job.file import lower_keys
from hpc_rare.job.kinds import KINDS, read_model
from hpc_rare.job.model import ModelTable
from hpc_rare.job.problem import Problem
from hpc_rare.models.fingerprint import COARSE as OF_COARSE
from hpc_rare.models.model import Model
from hpc_rare.storage.journal import COARSE

_OF_THE_RUN = ("retries", "on_failure", "cores", "gpus", "coarse")
"""Keys that only [model] has. A coarse model runs on the same workers, and may crash freely."""
_READING = ("output", "outputs", "interface", "responses")
"""The ways to find a command's outputs. A coarse model that gives one inherits none of them."""


class _Cost(Table):
    cost: Annotated[Finite, Field(gt=0, lt=1)]


@dataclass(frozen=True)
class Coarse:
    """The coarse model's keys, and the `cost` of a call as a share of one of the fine model."""

    table: ModelTable
    cost: float

    @classmethod
    def read(cls, model: dict[str, Any]) -> "Coarse | None":
        """From the keys of [model], which has been validated apart from its `coarse`."""
        if (given := model.get("coarse")) is None:
            return None
        own = lower_keys(given, "model.coarse.")
        if "cost" not in own:
            raise JobError(
                "model.coarse.cost: is missing (coarse_cost in Python). Give the time of a coarse "
                "call as a share of a fine one's, such as 0.01."
            )
        cost = _Cost.read("model.coarse", {"cost": own.pop("cost")}).cost
        for key in own.keys() & _OF_THE_RUN:
            raise JobError(f"model.coarse.{key}: would be ignored; it is a key of [model] alone")
        kind = next((kind for kind in KINDS if kind in model), None)
        if kind in (None, "step") or "step" in own:
            raise JobError("model.coarse: goes with a model that is a function or a program")
        inherited = {key: model[key] for key in model if key not in _OF_THE_RUN}
        # A stored job has LIVE for every function given in Python, so two of those may differ.
        if all(inherited.get(key) == value != LIVE for key, value in own.items()):
            raise JobError(
                "model.coarse: is the same as the model. Give it its own `python`, `command` or "
                "`templates` (coarse in Python)."
            )
        if own.keys() & (KINDS.keys() - {kind}):
            inherited = {}
        elif own.keys() & _READING:
            inherited = {key: inherited[key] for key in inherited if key not in _READING}
        with _as_its_own():
            table = read_model(inherited | own, needed=True)
            table.output_sizes(needed=True)  # This checks the keys that say how to read them.
        return cls(table, cost)

    def check_outputs(self, needed: list[str]) -> None:
        names = self.table.output_sizes(needed=True)
        for name in (name for name in needed if names is not None and name not in names):
            raise JobError(f"model.coarse: has no output `{name}`, which a formula needs")

    def build(self, problem: Problem, out: Path | None) -> tuple[Model, dict[str, str]]:
        """The model and its digests, as from `ModelTable.build`."""
        with _as_its_own():
            model, digests = self.table.build(problem, out and out / COARSE, "model.coarse")
        return replace(model, cost=self.cost), {OF_COARSE + k: v for k, v in digests.items()}


def coarse_keys(coarse: Any, cost: Any) -> dict[str, Any]:
    """The keys of [model.coarse] that the Python API's `coarse` and `coarse_cost` stand for.

    `coarse` is a table of such keys, or else the coarse model's function.
    """
    keys: dict[str, Any] = {}
    if isinstance(coarse, Mapping):
        keys.update(coarse)
    elif coarse is not None:
        keys["python"] = coarse
    if cost is not None:
        keys["cost"] = cost
    return keys


@contextlib.contextmanager
def _as_its_own() -> Iterator[None]:
    """Reword errors about a key of [model], so that they name the key of [model.coarse]."""
    try:
        yield
    except JobError as error:
        raise JobError(re.sub(r"^model(?!\.coarse)", "model.coarse", str(error))) from None
