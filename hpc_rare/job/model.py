"""The [model] table: what all kinds of model share, and the kinds that are written in Python.

Reading the table runs none of the user's code. `ModelTable.build` makes the model from it, with
digests by which a resumed run can tell whether the model has changed.
"""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hpc_rare.core import Goal, JobError
from hpc_rare.core.spelling import canonical
from hpc_rare.formulas.scope import OUTPUT, Scope
from hpc_rare.inputs.marginals import Normal
from hpc_rare.inputs.space import Column, Space
from hpc_rare.job.fields import Duration, Finite, Flag, Table, Whole, Word, listed, reference
from hpc_rare.job.noise import Noise
from hpc_rare.job.problem import CRASH_LEVELS, Problem
from hpc_rare.job.scope import check_names
from hpc_rare.models.model import Absent, Model, NoOutputs, Server, Simulator
from hpc_rare.models.paths import Paths
from hpc_rare.models.python import PythonFunction
from hpc_rare.walks.kernels import Branching


def _read_responses(names: Any) -> list[str]:
    names = listed(names)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise JobError("model.responses: must be a list of different names")
    check_names("model.responses", dict.fromkeys(names, ""), Scope(()))
    return list(map(canonical, names))


def _as_table(value: Any) -> Any:
    if not isinstance(value, dict):
        raise ValueError('must be a table, as in { python = "model.py:coarse", cost = 0.01 }')
    return value


Responses = Annotated[list[str], BeforeValidator(_read_responses), Field(min_length=1)]
"""The names of outputs that come as a list of values."""
Horizon = Annotated[Whole, Field(ge=1, le=10**6)]
"""The most steps of a path, or segments of a trajectory."""


class ModelTable(Table, ABC):
    """The keys that every kind of model has, which say what it needs and how it may fail."""

    retries: Annotated[Whole, Field(ge=0, le=100)] = 0
    on_failure: Annotated[Literal["stop", "event", "safe"], Word] = "stop"
    timeout: Duration | None = None
    cores: Annotated[Whole, Field(ge=1, le=4096)] | None = None
    gpus: Annotated[Whole, Field(ge=0, le=64)] | None = None
    stochastic: Flag = False
    coarse: Annotated[dict[str, Any], BeforeValidator(_as_table)] | None = None
    """As it was given. `job.coarse` reads it."""

    @property
    def randomness(self) -> Noise:
        return Noise(self.stochastic)

    def build(
        self, problem: Problem, out: Path | None, name: str = "model"
    ) -> tuple[Model, dict[str, str]]:
        """Build the model.

        Parameters
        ----------
        problem : Problem
            The inputs, the goal and the job's folder.
        out : Path or None
            The run directory, if there is one.
        name : str
            "model" or "model.coarse", for the messages that come once the model is loaded.

        Returns
        -------
        model : Model
            The simulator with its policy on crashes.
        digests : dict of str to str
            A digest of each file or function that defines the model, by its name.
        """
        simulator, digests = self._named(name, problem.folder).simulator(problem, out)
        side = CRASH_LEVELS.get(self.on_failure)
        model = Model(
            simulator,
            problem.space.columns,
            retries=self.retries,
            stand_in=None if side is None else problem.goal.sign * side,
            scope=problem.scope,
            timeout=None if isinstance(simulator, Server) else self.timeout,
            grace=getattr(simulator, "grace", 0.0),
            cores=self.cores,
            gpus=self.gpus,
        )
        return model, digests

    def _named(self, name: str, folder: Path) -> Self:
        """This table, with its function named in messages as a key of the table `name`."""
        return self

    def output_sizes(self, needed: bool) -> dict[str, int] | None:
        """Each output's size, which is `OPEN` for an array, or None if only a call shows the names.

        `needed` is False with data alone.
        """
        return None

    @abstractmethod
    def simulator(self, problem: Problem, out: Path | None) -> tuple[Simulator, dict[str, str]]:
        """Return this kind's simulator and its digests, for the arguments of `build`."""


class NoModel(ModelTable):
    """The table of a job that only reads existing simulations, or that is formulas alone."""

    def output_sizes(self, needed: bool) -> dict[str, int] | None:
        return {} if needed else None

    def simulator(self, problem: Problem, out: Path | None) -> tuple[Simulator, dict[str, str]]:
        return NoOutputs() if problem.scope.has_goal and not problem.scope.outputs else Absent(), {}


class PythonTable(ModelTable):
    """The keys of a model that is a Python function."""

    python: Any
    vectorized: Flag = False

    def _named(self, name: str, folder: Path) -> Self:
        return self.model_copy(update={"python": reference(f"{name}.python", self.python, folder)})

    def simulator(self, problem: Problem, out: Path | None) -> tuple[Simulator, dict[str, str]]:
        function = reference("model.python", self.python, problem.folder)
        inputs, others = problem.scope.given_inputs, problem.scope.others
        arrays = OUTPUT in problem.scope.outputs
        return PythonFunction(function, inputs, self.vectorized, others, arrays), function.digest()


class PathTable(ModelTable):
    """The keys of a model that is a random path, from `start` until it reaches set A or set B."""

    step: Any
    coordinate: Any
    start: Annotated[list[Finite], BeforeValidator(listed), Field(min_length=1)]
    noise: Annotated[Whole, Field(ge=1, le=10**6)] | None = None
    absorbed_below: Finite | None = None
    horizon: Horizon | None = None
    max_steps: Annotated[Whole, Field(ge=1)] = 10**6

    @model_validator(mode="before")
    @classmethod
    def _absorbed_without_horizon(cls, keys: Any) -> Any:
        return {"absorbed_below": 0.0} | keys if "horizon" not in keys else keys

    def problem(self, goal: Goal, folder: Path) -> Problem:
        """Return the problem for `goal`. Its inputs are a position and the key of the noise."""
        if goal.quantity != "probability" or goal.sign < 0:
            raise JobError("goal: for a random path, give `above`: the coordinate where B begins")
        if self.absorbed_below is not None and goal.level <= self.absorbed_below:
            raise JobError("goal.above: must be above model.absorbed_below")
        if self.on_failure != "stop" or self.retries or self.timeout:
            raise JobError("model.on_failure, retries, timeout: would be ignored for a random path")
        if self.stochastic and self.noise:
            raise JobError("model.noise: would be ignored, since a stochastic step gets a seed")
        start = [*self.start, *[0.0] * bool(self.horizon)]  # It ends with the time, if that counts.
        size = len(start)
        columns = Column("position", 0, size), Column("noise_key", size, integer=True)
        space = Space(columns, (Normal(), Normal()))
        kernel = Branching(space, np.array(start), self._paths(goal, folder).first_passage)
        return Problem(goal, space, folder, kernel, "a random path")

    def simulator(self, problem: Problem, out: Path | None) -> tuple[Simulator, dict[str, str]]:
        paths = self._paths(problem.goal, problem.folder)
        return paths, paths.step.digest() | paths.coordinate.digest()

    def _paths(self, goal: Goal, folder: Path) -> Paths:
        step = reference("model.step", self.step, folder)
        coordinate = reference("model.coordinate", self.coordinate, folder)
        noise = 0 if self.stochastic else self.noise or len(self.start)
        lower = -np.inf if self.absorbed_below is None else self.absorbed_below
        ends = lower, goal.level, self.max_steps, self.horizon
        return Paths(step, coordinate, np.array(self.start), noise, *ends)
