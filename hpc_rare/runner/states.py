"""Keeping only those state files of a run's trajectories that a branch can still need."""

import contextlib
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path

from hpc_rare.methods.base.plan import Plan
from hpc_rare.methods.trajectories.plan import STATES_A_WALK, Trajectories
from hpc_rare.models.model import Model
from hpc_rare.models.segments import States
from hpc_rare.runtime.master import Master

_PRUNING_SHARE = 0.1
"""States are pruned once this many segments have come in for each living trajectory."""

log = logging.getLogger(__name__)


def disk_for_states(plan: Trajectories, size: int) -> int:
    """The bytes that a run's states are foreseen to take, if one has this size."""
    return STATES_A_WALK * plan.living * size


class Pruner:
    def __init__(self, states: States, plan: Trajectories, master: Master):
        self._states, self._plan, self._master = states, plan, master
        self._calls, self._has_forecast = master.calls, False

    def watch(self) -> None:
        if self._master.calls - self._calls >= _PRUNING_SHARE * self._plan.living:
            self.prune(workers_rest=False)
        if not self._has_forecast and self._master.calls and (size := self._states.size()):
            self._has_forecast, needed = True, disk_for_states(self._plan, size)
            if needed > (free := shutil.disk_usage(self._states.folder).free):
                log.warning(
                    f"The states will take about {needed / 1e9:,.1f} GB, and their disk has "
                    f"{free / 1e9:,.1f} GB free. Make room, or set a lower method.walks."
                )

    def prune(self, workers_rest: bool) -> None:
        """The journal reaches the disk first, so a resumed run never needs what is deleted."""
        self._master.journal.sync()
        self._calls = self._master.calls
        self._states.prune(self._plan.needed_states(), workers_rest)


@contextlib.contextmanager
def pruning(model: Model, plan: Plan, master: Master, out: Path | None) -> Iterator[Pruner | None]:
    """For the length of a run. Unless it is kept in the directory `out`, no state outlives it."""
    if not isinstance(plan, Trajectories):
        yield None
        return
    states: States = getattr(model.simulator, "states")  # noqa: B009
    if out is not None and not getattr(model.simulator, "keep"):  # noqa: B009
        # A killed segment leaves its folder behind, with a copy of a state.
        for folder in (out / "simulations").glob("point-*"):
            shutil.rmtree(folder, ignore_errors=True)
    (pruner := Pruner(states, plan, master)).prune(workers_rest=True)
    try:
        yield pruner
    finally:
        if out is not None and not plan.done:
            pruner.prune(workers_rest=False)
        else:
            master.journal.sync()
            shutil.rmtree(states.folder, ignore_errors=True)
