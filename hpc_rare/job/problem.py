"""What a method is built for."""

from dataclasses import dataclass
from pathlib import Path

from hpc_rare.core import Goal
from hpc_rare.inputs.space import Space
from hpc_rare.walks.kernels import Kernel


@dataclass(frozen=True)
class Problem:
    """`own_kernel` is set where the inputs can be sampled in one way only; `because` says why."""

    goal: Goal
    space: Space
    folder: Path
    own_kernel: Kernel | None = None
    because: str = ""
    on_failure: str = "stop"
