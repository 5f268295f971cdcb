"""An external program that advances a trajectory by one segment, from state files to state files.

A point ends with its *place*: the trajectory's number, the segments before this one, and the number
of the trajectory that made the last of those. Its state is kept in a folder named by that place.
"""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from hpc_rare.core import Floats, MachineError, RunError
from hpc_rare.formulas.seed import seeds_of
from hpc_rare.models.model import Crash, Reading, SetupError

PLACE = "trajectory", "segment", "parent"
STATES = "states"
"""The folder of a run directory that holds the states."""
_OUTPUT = ".coordinate"
"""A state's folder has its segment's output in this file, and then its seed."""
_NAME = re.compile(r"(\d+)-(\d+)")


@dataclass(frozen=True)
class States:
    """The `files` of a state, which are kept under `folder`. Those of the `start` are elsewhere.

    `place` is where a point's place begins.
    """

    files: tuple[Path, ...]
    start: Path
    folder: Path
    place: int

    @property
    def end(self) -> int:
        return self.place + len(PLACE)

    def _folders(self, point: Floats) -> tuple[Path, Path]:
        """Those of the states before and after a segment."""
        own, segment, parent = map(int, point[self.place : self.end])
        before = self.folder / f"{parent}-{segment}" if segment else self.start
        return before, self.folder / f"{own}-{segment + 1}"

    def lay_out(self, point: Floats, work: Path) -> None:
        """Copy the state before a segment. A time of 0 marks each file as not yet changed."""
        before = self._folders(point)[0]
        if not before.is_dir():
            raise RunError(
                f"the state {before} is missing. Every host must see the run directory, and "
                "nothing may be deleted from it."
            )
        for name in (name for name in self.files if (before / name).is_file()):
            (work / name).parent.mkdir(parents=True, exist_ok=True)
            (work / name).unlink(missing_ok=True)
            shutil.copyfile(before / name, work / name)
            os.utime(work / name, ns=(0, 0))

    def keep(self, point: Floats, work: Path, reading: Reading) -> Reading:
        """Store the state that a segment has left, whole or not at all.

        A segment can be run twice, as after a kill. The first state then stays, with its output.
        """
        for name in (name for name in self.files if not (work / name).is_file()):
            raise Crash(f"it did not write the state file {name}")
        if not any((work / name).stat().st_mtime_ns for name in self.files):
            raise SetupError("it has changed none of the files in model.state")
        after, seed = self._folders(point)[1], f"{seeds_of(point[None, : self.end])[0]:.0f}"
        aside = after.with_name(f"{after.name}.{uuid.uuid4().hex[:8]}")
        try:
            for name in self.files:
                (aside / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(work / name, aside / name)
            (aside / _OUTPUT).write_text(f"{float(reading.value)!r} {seed}")
            for path in (*(aside / name for name in self.files), aside / _OUTPUT, aside):
                _sync(path)
            if not after.exists():
                aside.rename(after)
                _sync(self.folder)
            value, theirs = (after / _OUTPUT).read_text().split()
            if theirs != seed:
                raise RunError(f"the state {after} is not this run's. Start a new run.")
            return reading._replace(value=float(value))
        except OSError as error:
            raise MachineError(f"cannot keep a state in {self.folder}: {error.strerror}") from None
        finally:
            shutil.rmtree(aside, ignore_errors=True)

    def prune(self, is_needed: Callable[[int, int], bool], workers_rest: bool) -> None:
        """Delete the states that are not needed, by their trajectory and its segments so far.

        While the workers rest, the halves that a kill has left go too.
        """
        for path in list(self.folder.iterdir()) if self.folder.is_dir() else ():
            place = _NAME.fullmatch(path.name)
            if not is_needed(int(place[1]), int(place[2])) if place else workers_rest:
                shutil.rmtree(path, ignore_errors=True)

    def size(self) -> int | None:
        """The bytes of a state, once there is one."""
        with contextlib.suppress(OSError):
            for path in (path for path in self.folder.iterdir() if _NAME.fullmatch(path.name)):
                return sum((path / name).stat().st_size for name in self.files)
        return None


def _sync(path: Path) -> None:
    file = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError) if path.is_dir() else contextlib.nullcontext():
            os.fsync(file)  # Some network file systems refuse to sync a directory.
    finally:
        os.close(file)
