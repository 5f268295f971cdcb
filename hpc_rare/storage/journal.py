"""Every expensive evaluation, appended to a file as it arrives.

Records have a fixed size and a checksum each, so a torn or damaged one costs only itself.
"""

import hashlib
import json
import logging
import os
import time
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hpc_rare.core import Floats, RunError
from hpc_rare.storage import durable

JOURNAL = "journal.bin"
FAILURES = "failures.log"

_MAGIC = b"hpc-rare journal 1 "
_MOST_FAILURES_LOGGED = 1000

log = logging.getLogger(__name__)


def keys_of(points: Floats) -> list[bytes]:
    """What stands for each of ``(n, d)`` points in a dictionary."""
    if not points.size:
        return []
    rows = np.ascontiguousarray(points).view(f"V{8 * points.shape[1]}").ravel().tolist()
    if points.shape[1] <= 8:
        return rows
    return [hashlib.blake2b(row, digest_size=16).digest() for row in rows]


def read_header(folder: Path) -> dict[str, Any] | None:
    """What the journal says of the run that began it, if there is a journal."""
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
    """Outputs by point. A failed point's output is NaN. Without a folder, nothing is written."""

    def __init__(self, folder: Path | None, dimension: int):
        self._folder, self._dimension = folder, dimension
        self._record = np.dtype([("point", "<f8", dimension), ("output", "<f8"), ("crc32", "<u4")])
        self.outputs: dict[bytes, float] = {}
        self.failed = 0
        self._file: int | None = None
        self._unsynced_since: float | None = None

    def read(self) -> tuple[Floats, Floats]:
        """The points and outputs on disk, oldest first."""
        data = b""
        if self._folder is not None and read_header(self._folder) is not None:
            data = (self._folder / JOURNAL).read_bytes().partition(b"\n")[2]
        size = self._record.itemsize
        records = np.frombuffer(data, self._record, len(data) // size)
        sums = [zlib.crc32(data[i * size : (i + 1) * size - 4]) for i in range(len(records))]
        sound = records["crc32"] == np.array(sums, dtype=np.uint32)
        if damaged := np.count_nonzero(~sound[:-1]):
            log.warning("%d damaged records of the journal were skipped", damaged)
        return records["point"][sound].reshape(-1, self._dimension), records["output"][sound]

    def has_records(self) -> bool:
        if self._folder is None or read_header(self._folder) is None:
            return False
        with (self._folder / JOURNAL).open("rb") as file:
            return bool(file.readline() and file.read(1))

    def discard_if_empty(self) -> None:
        if self._folder is not None and not self.has_records():
            (self._folder / JOURNAL).unlink(missing_ok=True)

    def open(self, header: dict[str, Any]) -> None:
        """Take in what is on disk and get ready to append. `header` is used if the file is new."""
        if self._folder is None:
            return
        path = self._folder / JOURNAL
        if read_header(self._folder) is None:
            durable.replace(path, _MAGIC + json.dumps(header).encode() + b"\n")
        self._remember(*self.read())
        with durable.writing(path), path.open("rb") as file:
            start, size = len(file.readline()), path.stat().st_size
            self._file = os.open(path, os.O_WRONLY | os.O_APPEND)
            os.truncate(self._file, size - (size - start) % self._record.itemsize)

    def add(self, points: Floats, outputs: Floats) -> None:
        rows = self._remember(points, outputs)
        if self._file is None or self._folder is None or not rows:
            return
        bodies = [row.tobytes() for row in np.column_stack([points, outputs])[rows].astype("<f8")]
        data = b"".join(body + zlib.crc32(body).to_bytes(4, "little") for body in bodies)
        with durable.writing(self._folder / JOURNAL):
            try:
                while data:
                    data = data[os.write(self._file, data) :]
            except OSError:
                self.close()  # Anything appended to half a record would be unreadable.
                raise
        self._unsynced_since = self._unsynced_since or time.monotonic()

    def note_crash(self, text: str) -> None:
        if self.failed <= 3:
            log.warning("going on after a failure at %s", text)
        if self._folder is not None and self.failed <= _MOST_FAILURES_LOGGED:
            path = self._folder / FAILURES
            with durable.writing(path), path.open("a", errors="backslashreplace") as file:
                file.write(f"{text}\n\n")

    def sync(self, after: float = 0.0) -> None:
        """Push to the disk what has waited this many seconds. A kill loses nothing even before."""
        if self._file is None or self._folder is None or self._unsynced_since is None:
            return
        if time.monotonic() - self._unsynced_since >= after:
            with durable.writing(self._folder / JOURNAL):
                os.fsync(self._file)
            self._unsynced_since = None

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None

    def _remember(self, points: Floats, outputs: Floats) -> list[int]:
        """The rows that were new."""
        rows = []
        for row, (key, output) in enumerate(zip(keys_of(points), outputs.tolist(), strict=True)):
            if key not in self.outputs:
                self.outputs[key] = output
                self.failed += output != output
                rows.append(row)
        return rows
