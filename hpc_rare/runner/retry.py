"""Having a run simulate its failed points again, as after a fault of the machine."""

import numpy as np

from hpc_rare.core import State
from hpc_rare.evidence.simulations import Simulations


def without_failures(tasks: dict[str, State], learns: bool) -> dict[str, State]:
    """The tasks from which a run goes on, once the journal has forgotten its crashes.

    A method that `learns` keeps the points that it chose, and asks again for their outputs. Any
    other starts over, and takes from the journal whatever it comes to again.
    """
    return {name: _unanswered(state) for name, state in tasks.items()} if learns else {}


def _unanswered(state: State) -> State:
    """A task's state without its outputs, if any was a crash. A study wraps it as "inner"."""
    if "inner" in state:
        inner = _unanswered(state["inner"])
        return (
            state if inner is state["inner"] else state | {"inner": inner, "calls": inner["calls"]}
        )
    if "status" in state:  # An inherited table asks for nothing again, but gets those calls back.
        table = Simulations.from_state(state)
        kept = table[table.sound | table.coarse]
        lost = len(table) - len(kept)
        rest = {key: value for key, value in state.items() if key != "sample"}
        return rest | kept.state() | {"calls": int((~kept.coarse).sum())} if lost else state
    if "note" not in state or np.isfinite(state.get("outputs", 0)).all():
        return state
    return {key: value for key, value in state.items() if key not in ("outputs", "named")} | {
        "calls": 0
    }
