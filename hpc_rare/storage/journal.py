"""The journal: every expensive evaluation, appended to a file as it arrives.

A checkpoint is written only now and then. The journal holds what has been paid for since, so that a
resumed run can look those outputs up and need not simulate them again.

The file is one line of header followed by records, each a point, its output and a checksum. The
records have a fixed size, so a torn or damaged one costs only itself.
"""

import hashlib
import json
import logging
import os
import time
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from hpc_rare.core import Floats, RunError
from hpc_rare.storage import durable
from hpc_rare.storage.named import NamedOutputs

JOURNAL = "journal.bin"
CRASH_LOG = "failures.log"
COARSE = "coarse"
"""The folder, in a run directory, of a coarse model's journal."""

_MAGIC = b"hpc-rare journal 1 "
_MOST_CRASHES_SHOWN = 3
"""This many crashes are reported on the terminal, which a model that crashes often must not
flood."""
_LONGEST_POINT_SHOWN = 150
"""A point with more characters than this, as that of a field has, would bury the crash's reason."""
_MOST_CRASHES_LOGGED = 1000
"""This many crashes are reported in the log file, which must not fill the disk."""
_MOST_VALUES_UNHASHED = 8
"""Longer points are hashed to make their keys, so that the keys take little memory."""

log = logging.getLogger(__name__)


def keys_of(points: Floats) -> list[bytes]:
    """Return a dictionary key for each of ``(n, d)`` points."""
    data, size = points.tobytes(), 8 * points.shape[1]
    rows = [data[start : start + size] for start in range(0, len(data), size or 1)]
    if points.shape[1] <= _MOST_VALUES_UNHASHED:
        return rows
    return [hashlib.blake2b(row, digest_size=16).digest() for row in rows]


def _records(points: Floats, outputs: Floats, rows: Iterable[int]) -> bytes:
    table = np.concatenate([points, outputs[:, None]], axis=1, dtype="<f8")
    data, size = table.tobytes(), 8 * table.shape[1]
    bodies = [data[row * size : (row + 1) * size] for row in rows]
    return b"".join([body + zlib.crc32(body).to_bytes(4, "little") for body in bodies])


def read_header(folder: Path) -> dict[str, Any] | None:
    """Return the header of the run that began the journal in `folder`, if there is one."""
    if not (path := folder / JOURNAL).exists():
        return None
    try:
        with path.open("rb") as file:
            line = file.readline()
        if not line.startswith(_MAGIC):
            raise ValueError("it does not begin as a journal of this version does")
        return json.loads(line.removeprefix(_MAGIC))
    except (OSError, ValueError) as error:
        raise RunError(
            f"{path} is damaged ({error}). Nothing was changed. Restore it from a backup, or move "
            "it aside to go on from the checkpoint alone."
        ) from None


class Journal:
    """The outputs of a run by point, in memory and on disk.

    Parameters
    ----------
    folder : Path or None
        The run directory. Without one, nothing is written.
    width : int
        The number of values in a point.

    Attributes
    ----------
    outputs : dict of bytes to float
        Each output by `keys_of` its point. It is NaN where the simulator crashed.
    named : NamedOutputs
        The simulator's own outputs behind those.
    failed : int
        The number of points at which the simulator crashed.
    example : (d,) array or None
        The first point at which it did not.
    """

    def __init__(self, folder: Path | None, width: int):
        self._folder, self.width = folder, width
        self._record = np.dtype([("point", "<f8", width), ("output", "<f8"), ("crc32", "<u4")])
        self.outputs: dict[bytes, float] = {}
        self.named, self.failed = NamedOutputs(folder), 0
        self.example: Floats | None = None
        self._file: int | None = None
        self._unsynced_since: float | None = None

    def read(self) -> tuple[Floats, Floats]:
        """Return the points, ``(n, d)``, and outputs, ``(n,)``, that are on disk, oldest first."""
        data = b""
        if self._folder is not None and read_header(self._folder) is not None:
            data = (self._folder / JOURNAL).read_bytes().partition(b"\n")[2]
        size = self._record.itemsize
        records = np.frombuffer(data, self._record, len(data) // size)
        sums = [zlib.crc32(data[i * size : (i + 1) * size - 4]) for i in range(len(records))]
        sound = records["crc32"] == np.array(sums, dtype=np.uint32)
        if damaged := np.count_nonzero(~sound[:-1]):
            log.warning("%d damaged records of the journal were skipped", damaged)
        return records["point"][sound].reshape(-1, self.width), records["output"][sound]

    def has_records(self) -> bool:
        """Return whether the file holds anything after its header."""
        if self._folder is None or read_header(self._folder) is None:
            return False
        with (self._folder / JOURNAL).open("rb") as file:
            return bool(file.readline() and file.read(1))

    def discard_if_empty(self) -> None:
        """Remove a file without records, so that its header does not bind the next run."""
        if self._folder is not None and not self.has_records():
            (self._folder / JOURNAL).unlink(missing_ok=True)

    def forget_failures(self) -> None:
        """Take the crashes out of the file, so that they are tried again. Call it before `open`."""
        if self._folder is None or read_header(self._folder) is None:
            return
        header = (self._folder / JOURNAL).read_bytes().partition(b"\n")[0]
        points, outputs = self.read()
        records = _records(points, outputs, np.flatnonzero(~np.isnan(outputs)))
        durable.replace(self._folder / JOURNAL, header + b"\n" + records)

    def open(self, header: dict[str, Any], needs_named: bool = False) -> None:
        """Take in what is on disk and get ready to append. `header` is used if the file is new.

        With `needs_named`, a point whose named outputs have been lost counts as not evaluated.
        """
        if self._folder is None:
            return
        path = self._folder / JOURNAL
        if read_header(self._folder) is None:
            with durable.writing(path):
                self._folder.mkdir(exist_ok=True)
            durable.replace(path, _MAGIC + json.dumps(header).encode() + b"\n")
        points, outputs = self.read()
        named = self.named.load()
        whole = np.isnan(outputs) | named.holds(points) if needs_named else slice(None)
        self._remember(points[whole], outputs[whole], keys_of(points[whole]))
        with durable.writing(path), path.open("rb") as file:
            start, size = len(file.readline()), path.stat().st_size
            self._file = os.open(path, os.O_WRONLY | os.O_APPEND)
            os.truncate(self._file, size - (size - start) % self._record.itemsize)

    def add(
        self,
        points: Floats,
        outputs: Floats,
        named: dict[str, Floats] | None = None,
        keys: list[bytes] | None = None,
    ) -> None:
        """Record ``(n,)`` outputs at ``(n, d)`` points. Points already known are skipped.

        A caller that has the points' `keys` saves time by passing them.
        """
        if named:
            self.named.add(points, named)
        rows = self._remember(points, outputs, keys or keys_of(points))
        if self._file is None or self._folder is None or not rows:
            return
        data = _records(points, outputs, rows)
        try:
            while data:
                data = data[os.write(self._file, data) :]
        except OSError as error:
            self.close()  # Anything appended to half a record would be unreadable.
            raise durable.write_error(self._folder / JOURNAL, error) from None
        self._unsynced_since = self._unsynced_since or time.monotonic()

    def note_crash(self, point: str, reason: str, announce: bool) -> None:
        """Log a crash that has just been added, with its point and its reason as text."""
        if announce and self.failed <= _MOST_CRASHES_SHOWN:
            is_shown = self._folder is None or len(point) <= _LONGEST_POINT_SHOWN
            where = point if is_shown else f"a point that {CRASH_LOG} lists"
            log.warning("going on after a crash at %s\n%s", where, reason)
        if self._folder is not None and self.failed <= _MOST_CRASHES_LOGGED:
            path = self._folder / CRASH_LOG
            with durable.writing(path), path.open("a", errors="backslashreplace") as file:
                file.write(f"{point}\n{reason}\n\n")

    def sync(self, after: float = 0.0) -> None:
        """Flush the file to the disk, if a record has waited for at least `after` seconds.

        This guards against a crash of the machine. Killing the process loses nothing even before.
        """
        if self._file is None or self._folder is None or self._unsynced_since is None:
            return
        if time.monotonic() - self._unsynced_since >= after:
            self.named.sync()
            with durable.writing(self._folder / JOURNAL):
                os.fsync(self._file)
            self._unsynced_since = None

    def close(self) -> None:
        self.named.close()
        if self._file is not None:
            os.close(self._file)
            self._file = None

    def _remember(self, points: Floats, outputs: Floats, keys: list[bytes]) -> list[int]:
        """Add outputs to those in memory, and return the rows that were new."""
        rows = []
        for row, (key, output) in enumerate(zip(keys, outputs.tolist(), strict=True)):
            if key not in self.outputs:
                self.outputs[key] = output
                self.failed += output != output
                if self.example is None and output == output:
                    self.example = points[row].copy()
                rows.append(row)
        return rows
