"""Rare-event probabilities of simulators, on workstations and clusters."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpc_rare.version import VERSION

if TYPE_CHECKING:
    from hpc_rare.api import (
        design,
        export,
        load,
        mean,
        path_probability,
        plot,
        probability,
        quantile,
        review,
        run,
    )
    from hpc_rare.core import JobError, ModelError, RunError
    from hpc_rare.report.result import Result

__version__ = VERSION
__all__ = [
    "JobError",
    "ModelError",
    "Result",
    "RunError",
    "design",
    "export",
    "load",
    "mean",
    "path_probability",
    "plot",
    "probability",
    "quantile",
    "review",
    "run",
]


def __getattr__(name: str) -> Any:
    # Every MPI rank imports this package, and most of them need little of it.
    if name not in __all__:
        raise AttributeError(f"module 'hpc_rare' has no attribute {name!r}")
    return getattr(import_module(f"hpc_rare.{'core' if 'Error' in name else 'api'}"), name)


def __dir__() -> list[str]:
    return __all__
