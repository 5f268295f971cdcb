"""The [model] table of a UM-Bridge server."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, JsonValue

from hpc_rare.core import JobError
from hpc_rare.formulas.formula import OPEN
from hpc_rare.formulas.scope import OUTPUT
from hpc_rare.job.fields import Table, Text
from hpc_rare.job.model import ModelTable, Responses
from hpc_rare.job.problem import Problem
from hpc_rare.models.bridge import Bridge
from hpc_rare.models.model import Simulator


class ServerTable(Table):
    """The keys of ``model.umbridge``."""

    url: Text
    name: Text = "forward"
    config: dict[str, JsonValue] = Field(default_factory=dict)


def _read_server(values: Any) -> ServerTable:
    server = ServerTable.read(
        "model.umbridge", {"url": values} if isinstance(values, str) else values
    )
    if not server.url.startswith(("http://", "https://")):
        raise JobError("model.umbridge.url: must begin with http:// or https://")
    return server


class BridgeTable(ModelTable):
    """The keys of a model that a UM-Bridge server offers."""

    umbridge: Annotated[ServerTable, BeforeValidator(_read_server)]
    responses: Responses | None = None

    def output_sizes(self, needed: bool) -> dict[str, int] | None:
        return dict.fromkeys(self.responses, OPEN) if self.responses else None

    def simulator(self, problem: Problem, out: Path | None) -> tuple[Simulator, dict[str, str]]:
        server, columns = self.umbridge, problem.scope.given_inputs
        if self.stochastic:
            raise JobError("model.stochastic: a UM-Bridge model cannot be given a seed")
        if problem.scope.sweep:
            raise JobError("sweep: a UM-Bridge model is given the inputs alone")
        arrays = OUTPUT in problem.scope.outputs
        outputs = self.responses, arrays
        return Bridge(server.url, server.name, server.config, columns, *outputs, self.timeout), {}
