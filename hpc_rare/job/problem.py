"""What a method is built for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hpc_rare.core import Goal
from hpc_rare.formulas.event import Target
from hpc_rare.formulas.scope import Scope
from hpc_rare.inputs.space import Space
from hpc_rare.job.optimize import Optimization
from hpc_rare.walks.kernels import Kernel

if TYPE_CHECKING:
    from hpc_rare.job.settings import Settings

CRASH_LEVELS = {"event": math.inf, "safe": -math.inf}
"""The level that stands in for a crash, for each `on_failure` that lets a run go on."""


class Course(NamedTuple):
    """A trajectory ends after `horizon` segments, or once its coordinate is at most `lower`."""

    horizon: int | None
    lower: float


@dataclass(frozen=True)
class Problem:
    """The question and the inputs of a job, with what else a method needs to know of it.

    Attributes
    ----------
    goal : Goal
    space : Space
    folder : Path
        Where the job's relative paths start.
    own_kernel : Kernel or None
        The only kernel that can sample these inputs, as with a `log_density` or a random path.
    because : str
        The part of the job that needs that kernel, for messages.
    on_failure : str
        The job's ``model.on_failure``.
    names : Scope or None
        The job's named values. Read them through `scope`.
    floor : float
        In a study, an upper bound is enough for a probability below this.
    parts : object or None
        In a study, what else kriging can learn from: the margins behind a system's output, or the
        other values of a sweep.
    targets : tuple of Target
        In a study, the question's event, and the others that its sample is to answer.
    targets_are_levels : bool
        Whether those others are the goal's milder thresholds, as in a sweep of nested events.
    swept_value : float or None
        In a study, the value of the sweep that the question is about.
    by_arrival : bool
        Whether a plan may choose points from whichever results have come in.
    coarse_cost : float
        The cost of a coarse call as a share of a fine one, or 0 if there is no coarse model.
    settings : Settings or None
        For a sweep or a design.
    optimization : Optimization or None
    is_taught : bool
        Whether a study hands the method enough simulations to have learnt the event from.
    has_guesses : bool
        Whether the outputs in its data are a surrogate's guesses, which may only teach.
    course : Course or None
        If a call is one segment of a trajectory.
    """

    goal: Goal
    space: Space
    folder: Path
    own_kernel: Kernel | None = None
    because: str = ""
    on_failure: str = "stop"
    names: Scope | None = None
    floor: float = 0.0
    parts: Any = None
    targets: tuple[Target, ...] = ()
    targets_are_levels: bool = True
    swept_value: float | None = None
    by_arrival: bool = False
    coarse_cost: float = 0.0
    settings: "Settings | None" = None
    optimization: Optimization | None = None
    is_taught: bool = False
    has_guesses: bool = False
    course: Course | None = None

    def at(self, setting: Mapping[str, float]) -> "Problem":
        """The problem for this design, or for this value of the sweep."""
        assert self.settings is not None
        space = self.settings.inputs_at(setting).space if self.settings.change_laws else self.space
        scope = replace(self.scope, design=dict(setting)) if self.scope.design else self.scope
        return replace(self, space=space, names=scope)

    @property
    def scope(self) -> Scope:
        """The named values, which are the inputs alone unless the job has more."""
        return self.names or Scope(self.space.columns)
