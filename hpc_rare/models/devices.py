"""The variables that say which GPUs a process may use.

CUDA reads its own list. On AMD's devices, the runtime first keeps those of ROCR_VISIBLE_DEVICES,
and HIP or OpenCL then counts from 0 among what is left. The same number in both lists therefore
leaves no device, unless it is 0.
"""

from collections.abc import Mapping
from pathlib import Path

from hpc_rare.core import JobError

_OUTER, _CUDA = "ROCR_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES"
_INNER = ("HIP_VISIBLE_DEVICES", _CUDA, "GPU_DEVICE_ORDINAL", "ZE_AFFINITY_MASK")
"""The other lists. The first that is set is the one that counts."""
LISTS = _OUTER, *_INNER
_AMD_DRIVER = Path("/dev/kfd")


def _items(text: str) -> list[str]:
    return [item for item in map(str.strip, text.split(",")) if item and item != "NoDevFiles"]


def _visible(environment: Mapping[str, str]) -> tuple[str, list[str]] | None:
    """The devices that the lists leave, if any is set, with the name of the list that has them."""
    inner = next((name for name in _INNER if name in environment), _OUTER)
    if inner not in environment:
        return None
    listed, outer = _items(environment[inner]), _items(environment.get(_OUTER, ""))
    # SLURM writes the same devices into every list, if it is not told their make.
    if outer and listed != outer and all(n.isdigit() and int(n) < len(outer) for n in listed):
        return _OUTER, [outer[int(number)] for number in listed]
    return inner, listed


def identities(environment: Mapping[str, str]) -> tuple[str, ...]:
    """Names for the visible devices, which are the same in every process of a host.

    Where SLURM hides the other tasks' devices, every task calls its own the first.
    """
    listed = (_visible(environment) or ("", []))[1]
    of_step = _items(environment.get("SLURM_STEP_GPUS", ""))
    tasks = environment.get("SLURM_STEP_NUM_TASKS") != environment.get("SLURM_STEP_NUM_NODES")
    is_bound = "per_task" in environment.get("SLURM_GPU_BIND", "") or (
        "SLURM_GPUS_PER_TASK" in environment and "SLURM_GPU_BIND" not in environment
    )
    if of_step and tasks and is_bound:
        return tuple(f"{each} of task {environment.get('SLURM_LOCALID')}" for each in listed)
    return tuple(listed)


def share(
    environment: Mapping[str, str], index: int, among: int, gpus: int
) -> dict[str, str | None]:
    """The lists for one of the workers that divide these devices. None removes a list."""
    name, visible = _visible(environment) or (_CUDA, list(map(str, range(among * gpus))))
    if len(visible) < among * gpus:
        raise JobError(
            f"model.gpus: {among} workers on this host need {gpus} each, but {name} lists "
            f"{len(visible)}. Start fewer workers on each host."
        )
    own = ",".join(visible[index * gpus : (index + 1) * gpus])
    inner = [each for each in _INNER if each in environment]
    if name == _OUTER or _AMD_DRIVER.exists():
        return {_OUTER: own, **dict.fromkeys(inner, ",".join(map(str, range(gpus))))}
    return {_OUTER: None, **dict.fromkeys(inner or [_CUDA], own)}
