"""The model's named outputs at each point of the journal.

The journal's own records hold only the number that the goal is about. The outputs behind it are
kept beside them, so that the same simulations can serve another formula. Each line of the file is a
checksum and a JSON object, so a torn or damaged line costs only itself.
"""

import hashlib
import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpc_rare.core import Bools, Floats
from hpc_rare.storage import durable

OUTPUTS = "outputs.log"


def _keys(points: Floats) -> list[str]:
    return [
        hashlib.blake2b(row.tobytes(), digest_size=16).hexdigest() for row in points.astype("<f8")
    ]


class NamedOutputs:
    """The named outputs of a run by point, in memory and, given a `folder`, on disk.

    The file is created with its first line.
    """

    def __init__(self, folder: Path | None):
        self._path = (folder or Path()) / OUTPUTS
        self._on_disk = folder is not None
        self._outputs: dict[str, dict[str, float]] = {}
        self._file: int | None = None

    def load(self) -> "NamedOutputs":
        """Take in what is on disk."""
        data = self._path.read_bytes() if self._on_disk and self._path.exists() else b""
        for line in data.splitlines():
            checksum, _, body = line.partition(b" ")
            if body and checksum == b"%08x" % zlib.crc32(body):
                record = json.loads(body)
                self._outputs[record["point"]] = record["outputs"]
        return self

    def holds(self, points: Floats) -> Bools:
        return np.array([key in self._outputs for key in _keys(points)], dtype=bool)

    def at(self, points: Floats) -> dict[str, Floats]:
        """Each output at ``(n, d)`` points, with NaN where none is stored."""
        rows = [self._outputs.get(key, {}) for key in _keys(points)] if self._outputs else []
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}

    def add(self, points: Floats, named: Mapping[str, Floats]) -> None:
        """Record each ``(n,)`` output at ``(n, d)`` points."""
        lines = []
        for row, key in enumerate(_keys(points)):
            self._outputs[key] = {name: float(values[row]) for name, values in named.items()}
            body = json.dumps({"point": key, "outputs": self._outputs[key]}).encode()
            lines.append(b"%08x %s\n" % (zlib.crc32(body), body))
        if not self._on_disk:
            return
        data = b"".join(lines)
        with durable.writing(self._path):
            if self._file is None:
                self._file = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
                data = b"\n" * bool(os.fstat(self._file).st_size) + data  # After a torn line.
            while data:
                data = data[os.write(self._file, data) :]

    def sync(self) -> None:
        if self._file is not None:
            with durable.writing(self._path):
                os.fsync(self._file)

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None
