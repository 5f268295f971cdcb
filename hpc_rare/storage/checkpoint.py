"""The HDF5 checkpoint: the job, and the state of every task.

HDF5 files do not survive being killed while they are changed, so none ever is: each is built in
memory and replaces the last. So that this does not grow with the run, finished tasks move out
to segments, which are written once. HDF5 is handed open files, and so takes no locks.

A task is kept in the group `tasks`, unless its name begins with another group and a slash.
"""

import io
import json
import uuid
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_rare.core import JobError, RunError, State, Task
from hpc_rare.storage import durable

FORMAT_VERSION = 3
CHECKPOINT = "checkpoint.h5"
SEGMENTS = "segments"

_SEGMENT_BYTES = 8 * 2**20
"""A segment of this size is written in a moment, and a large run does not have too many."""
_BYTES_PER_ARRAY = 5000
"""The overhead of writing an array, as the number of bytes that take as long to write."""


@dataclass
class Saved:
    """What a checkpoint holds, in the format of this `version`."""

    run: dict[str, Any]
    tasks: dict[str, State]
    version: int


class _Damaged(Exception):
    pass


class Checkpoint:
    """Reads and writes the checkpoint of a run directory."""

    def __init__(self, folder: Path):
        self._folder, self.path = folder, folder / CHECKPOINT
        self._segments: set[str] = set()
        self._finished: dict[str, State] = {}
        self._finished_weight = 0
        self._prefix, self._segments_made = uuid.uuid4().hex[:8], 0
        self._moved_out: dict[str, tuple[str, int]] = {}
        """For each task in a segment: the segment's name, and the task's calls at the time."""

    def load(self) -> Saved:
        if not self.path.is_file():
            raise JobError(f"{self._folder} is not a run directory: it has no {CHECKPOINT}")
        while True:
            version = self.path.stat().st_mtime_ns
            try:
                return self._load()
            except _Damaged as damage:
                if self.path.stat().st_mtime_ns != version:
                    continue  # A live run has just replaced a segment.
                raise RunError(
                    f"{damage}. Nothing was changed. Restore it from a backup, or move "
                    f"{self.path} aside and repeat the run's command: the run then starts over, "
                    "but takes every expensive evaluation from its journal."
                ) from None

    def _load(self) -> Saved:
        header, tasks = _read(self.path)
        for segment in header["segments"]:
            for name, task in _read(self._folder / SEGMENTS / segment)[1].items():
                if header["segment_of"].get(name) == segment:
                    tasks[name] = task
                    self._moved_out[name] = segment, task["calls"]
        self._prefix, self._segments_made = header["prefix"], header["segments_made"]
        self._segments = set(header["segments"])
        return Saved(header["run"], tasks, header["version"])

    def rewrite_segments(self) -> None:
        """Have the next save write every task anew, because the loaded states have been changed."""
        self._moved_out = {}

    def set_aside(self, task: Task) -> None:
        """Take a finished task, and write a segment once there are enough of them.

        A segment counts for nothing until a checkpoint names it.
        """
        self._finished[task.name] = state = _state(task)
        self._finished_weight += _weight(state)
        if self._finished_weight > _SEGMENT_BYTES:
            segment = self._write_segment(self._finished)
            self._moved_out |= {name: (segment, s["calls"]) for name, s in self._finished.items()}
            self._finished, self._finished_weight = {}, 0

    def save(self, run: dict[str, Any], tasks: Mapping[str, Task]) -> None:
        def has_moved_out(task: Task) -> bool:
            return self._moved_out.get(task.name, ("", None))[1] == task.calls

        self._finished, self._finished_weight = {}, 0
        for task in tasks.values():
            if task.done and not has_moved_out(task):
                self.set_aside(task)
        moved_out = {name: self._moved_out[name] for name in tasks if has_moved_out(tasks[name])}
        inline = {name: _state(task) for name, task in tasks.items() if name not in moved_out}
        segments = {segment for segment, _ in moved_out.values()}
        header = {
            "run": run,
            "segments": sorted(segments),
            "segment_of": {name: segment for name, (segment, _) in moved_out.items()},
            "prefix": self._prefix,
            "segments_made": self._segments_made,
        }
        self._write(self.path, header, inline)
        for stale in self._segments - segments:
            (self._folder / SEGMENTS / stale).unlink(missing_ok=True)
        self._moved_out, self._segments = moved_out, segments

    def _write_segment(self, tasks: dict[str, State]) -> str:
        path = self._folder / SEGMENTS / f"{self._prefix}-{self._segments_made:06d}.h5"
        with durable.writing(path):
            path.parent.mkdir(exist_ok=True)
        self._write(path, {}, tasks)
        self._segments_made += 1
        self._segments.add(path.name)
        return path.name

    def _write(self, path: Path, header: dict[str, Any], tasks: dict[str, State]) -> None:
        image, text = io.BytesIO(), json.dumps(header).encode()
        # From format 1.10 on, HDF5 keeps checksums of its own structure.
        with h5py.File(image, "w", libver=("v110", "v110")) as file:
            file.attrs["format_version"] = FORMAT_VERSION
            file["header"] = np.bytes_(text)
            file["header"].attrs["crc32"] = zlib.crc32(text)
            file.create_group("tasks")
            for name, state in tasks.items():
                path_in_file = name if "/" in name else f"tasks/{name}"
                _store(file.create_group(path_in_file), {**state, "crc32": _checksum(state)})
        durable.replace(path, image.getbuffer())


def _state(task: Task) -> State:
    return {**task.state(), "calls": task.calls}


def _read(path: Path) -> tuple[dict[str, Any], dict[str, State]]:
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise RunError(
                    f"{path} has format version {version}, written by a newer hpc-rare; this one "
                    f"reads up to {FORMAT_VERSION}. Upgrade hpc-rare. Nothing was changed."
                )
            text = bytes(file["header"][()])
            if zlib.crc32(text) != file["header"].attrs["crc32"]:
                raise ValueError("its header fails its checksum")
            paths = [f"{top}/{name}" for top in file.keys() - {"header"} for name in file[top]]
            tasks = {inner.removeprefix("tasks/"): _fetch(file[inner]) for inner in sorted(paths)}
        for name, state in tasks.items():
            if state.pop("crc32") != _checksum(state):
                raise ValueError(f"{name} fails its checksum")
        return json.loads(text) | {"version": version}, tasks
    except RunError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise _Damaged(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:  # h5py raises many kinds.
        raise _Damaged(f"{path} is damaged ({error})") from None


def _store(group: h5py.Group, state: State) -> None:
    for key, value in state.items():
        if isinstance(value, dict):
            _store(group.create_group(key), value)
        elif isinstance(value, np.ndarray):
            group[key] = value
        else:
            group.attrs[key] = value


def _fetch(group: h5py.Group) -> State:
    state = {k: v.item() if isinstance(v, np.generic) else v for k, v in group.attrs.items()}
    for key in group:
        item = group[key]
        state[key] = _fetch(item) if isinstance(item, h5py.Group) else item[...]
    return state


def _leaves(state: State) -> list[Any]:
    """The arrays and scalars, in the order of their names."""
    values = [state[key] for key in sorted(state)]
    return [leaf for v in values for leaf in (_leaves(v) if isinstance(v, dict) else [v])]


def _checksum(state: State) -> int:
    checksum = 0
    for leaf in _leaves(state):
        checksum = zlib.crc32(np.ascontiguousarray(leaf).ravel().view(np.uint8).data, checksum)
    return checksum


def _weight(state: State) -> int:
    return sum(getattr(leaf, "nbytes", 0) + _BYTES_PER_ARRAY for leaf in _leaves(state))
