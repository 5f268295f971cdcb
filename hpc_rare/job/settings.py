"""The inputs' law for each setting of a sweep or a design, on which it may depend."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hpc_rare.core import JobError
from hpc_rare.core.spelling import canonical
from hpc_rare.formulas.scope import Constant, RandomField
from hpc_rare.inputs.space import Column, Space
from hpc_rare.inputs.variables import Variable
from hpc_rare.job.dependence import Dependence
from hpc_rare.job.inputs import Inputs, read_inputs, try_conditionals
from hpc_rare.job.noise import Noise


@dataclass(frozen=True)
class Settings:
    """The tables from which a job's inputs are read, and the `variables` that they may use.

    `noise` says which hidden inputs follow the job's own.
    """

    variables: tuple[Variable, ...]
    tables: Any
    constants: Mapping[str, Constant]
    dependence: Dependence
    folder: Path
    noise: Noise

    def inputs_at(self, setting: Mapping[str, float]) -> Inputs:
        return self._read(self.tables, {**self.constants, **setting})

    def _read(self, tables: Any, constants: Mapping[str, Constant]) -> Inputs:
        if not tables and self.noise.is_stochastic:
            inputs = Inputs(Space((), ()))
        else:
            inputs = read_inputs(tables, constants, self.folder)
            inputs.space = self.dependence.tied(inputs.space, inputs.fields)
            try_conditionals(inputs.space, inputs.fields)
        inputs.space = inputs.space.with_normals(*self.noise.hidden_inputs(inputs.space))
        return inputs

    @cached_property
    def usual(self) -> Inputs:
        """In the middle of the variables' range."""
        return self.inputs_at({variable.name: variable.middle for variable in self.variables})

    @property
    def change_laws(self) -> bool:
        return any(canonical(variable.name) in self.usual.used for variable in self.variables)

    def joint(self) -> tuple[Space, dict[str, RandomField]]:
        """The inputs followed by the variables, with the fields that follow from both.

        The variables' own laws are placeholders.
        """
        if not self.change_laws:
            own = (Column(variable.name, 0) for variable in self.variables)
            return self.usual.space.with_normals(*own), self.usual.fields
        from scipy import stats

        own_laws = {v.name: stats.uniform(v.low, v.high - v.low) for v in self.variables}
        constants = {name: value for name, value in self.constants.items() if name not in own_laws}
        inputs = self._read({**self.tables, **own_laws}, constants)
        return inputs.space, inputs.fields

    def fields(self) -> dict[str, RandomField]:
        """The fields as a simulator gets them, each by the setting of its own point."""
        return self.joint()[1] if self.usual.fields and self.change_laws else self.usual.fields

    @cached_property
    def can_be_joined(self) -> bool:
        """A discrete law cannot follow a variable from point to point."""
        with contextlib.suppress(JobError):
            return bool(self.joint())
        return False
