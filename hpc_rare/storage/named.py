"""The model's named outputs at each point of the journal.

The journal's own records hold only the number that the goal is about. The outputs behind it are
kept beside them, so that the same simulations can serve another formula. Each line of the file is a
checksum and a JSON object, so a torn or damaged line costs only itself. The values of an array go
into a second file as bare numbers, and the line has their place there, their count and their
checksum.
"""

import contextlib
import hashlib
import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_rare.core import Bools, Floats, ModelError
from hpc_rare.evidence.simulations import changing_length
from hpc_rare.storage import durable

OUTPUTS, ARRAYS = "outputs.log", "arrays.bin"
_MALFORMED = ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError
"""What a line raises that has the right checksum, and yet is no record."""


class _Place(NamedTuple):
    """Where an array is in its file."""

    offset: int
    size: int
    crc32: int


def _keys(points: Floats) -> list[str]:
    return [
        hashlib.blake2b(row.tobytes(), digest_size=16).hexdigest() for row in points.astype("<f8")
    ]


class NamedOutputs:
    """The named outputs of a run by point, in memory and, given a `folder`, on disk.

    Arrays that are on disk are not kept in memory. Each file is created with its first record.
    """

    def __init__(self, folder: Path | None):
        self._folder = folder
        self._outputs: dict[str, dict[str, float | Floats | _Place]] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._files: dict[str, int] = {}

    def load(self) -> "NamedOutputs":
        """Take in what is on disk. A point whose array is damaged is left out."""
        path = (self._folder or Path()) / OUTPUTS
        for line in path.read_bytes().splitlines() if self._folder and path.exists() else ():
            checksum, _, body = line.partition(b" ")
            if body and checksum == b"%08x" % zlib.crc32(body):
                with contextlib.suppress(*_MALFORMED):
                    self._take(json.loads(body))
        return self

    def _take(self, record: dict[str, Any]) -> None:
        places = {k: _Place(*map(int, place)) for k, place in record.get("arrays", {}).items()}
        numbers = {name: float(value) for name, value in record["outputs"].items()}
        shapes = dict.fromkeys(numbers, ()) | {k: (place.size,) for k, place in places.items()}
        fits = all(self._shapes.get(name, shape) == shape for name, shape in shapes.items())
        if fits and all(zlib.crc32(self._bytes(each)) == each.crc32 for each in places.values()):
            self._outputs[record["point"]] = {**numbers, **places}
            self._shapes |= shapes

    def _bytes(self, place: _Place) -> bytes:
        assert self._folder is not None
        with contextlib.suppress(FileNotFoundError), (self._folder / ARRAYS).open("rb") as file:
            return os.pread(file.fileno(), 8 * place.size, place.offset)
        return b""

    def holds(self, points: Floats) -> Bools:
        return np.array([key in self._outputs for key in _keys(points)], dtype=bool)

    def at(self, points: Floats) -> dict[str, Floats]:
        """Each output at ``(n, d)`` points, with NaN where none is stored."""
        rows = [self._outputs.get(key, {}) for key in _keys(points)] if self._outputs else []
        names = dict.fromkeys(name for row in rows for name in row)
        named = {name: np.full((len(rows), *self._shapes[name]), np.nan) for name in names}
        for index, row in enumerate(rows):
            for name, value in row.items():
                if isinstance(value, _Place):
                    value = np.frombuffer(self._bytes(value), "<f8")
                named[name][index] = value
        return named

    def add(self, points: Floats, named: Mapping[str, Floats]) -> None:
        """Record each output, ``(n,)`` or ``(n, m)``, at ``(n, d)`` points."""
        for name, values in named.items() if len(points) else ():
            if (shape := self._shapes.setdefault(name, values.shape[1:])) != values.shape[1:]:
                raise ModelError(changing_length(name, shape, values.shape[1:]))
        lines = []
        for row, key in enumerate(_keys(points)):
            numbers = {k: float(values[row]) for k, values in named.items() if values.ndim == 1}
            arrays = {k: self._stored(v[row]) for k, v in named.items() if v.ndim > 1}
            self._outputs[key] = numbers | arrays
            if self._folder is not None:
                record = {"point": key, "outputs": numbers} | ({"arrays": arrays} if arrays else {})
                body = json.dumps(record).encode()
                lines.append(b"%08x %s\n" % (zlib.crc32(body), body))
        if lines:  # The empty line ends one that a kill has torn.
            self._append(OUTPUTS, b"\n" * (OUTPUTS not in self._files) + b"".join(lines))

    def _stored(self, values: Floats) -> Floats | _Place:
        if self._folder is None:
            return values
        data = values.astype("<f8").tobytes()
        return _Place(self._append(ARRAYS, data), len(values), zlib.crc32(data))

    def _append(self, name: str, data: bytes) -> int:
        """Write to the end of a file, and return where that was."""
        assert self._folder is not None
        with durable.writing(path := self._folder / name):
            if name not in self._files:
                self._files[name] = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
            start = os.lseek(self._files[name], 0, os.SEEK_END)
            while data:
                data = data[os.write(self._files[name], data) :]
        return start

    def sync(self) -> None:
        for name, file in self._files.items():
            with durable.writing((self._folder or Path()) / name):
                os.fsync(file)

    def close(self) -> None:
        while self._files:
            os.close(self._files.popitem()[1])
