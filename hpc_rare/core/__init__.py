"""The few types that every layer shares."""

from hpc_rare.core.answer import Answer
from hpc_rare.core.diagnostic import Code, Diagnostic
from hpc_rare.core.errors import JobError, MachineError, ModelError, OutOfReach, RunError
from hpc_rare.core.goal import Goal, probability_of, reliability_index
from hpc_rare.core.task import Progress, Task, TaskSource, is_coarse, tell, tolerates_crashes
from hpc_rare.core.types import Bools, Floats, Ints, Singles, State

__all__ = [
    "Answer",
    "Bools",
    "Code",
    "Diagnostic",
    "Floats",
    "Goal",
    "Ints",
    "JobError",
    "MachineError",
    "ModelError",
    "OutOfReach",
    "Progress",
    "RunError",
    "Singles",
    "State",
    "Task",
    "TaskSource",
    "is_coarse",
    "probability_of",
    "reliability_index",
    "tell",
    "tolerates_crashes",
]
