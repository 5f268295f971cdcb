"""Writing a file so that a kill at any moment leaves either the old one or the new."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path

from hpc_rare.core import RunError


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a RunError that says what to do."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some disk space" if full else "Mend that"
        raise RunError(
            f"cannot write {path}: {error.strerror}. What was saved before is intact. "
            f"{remedy}, then repeat the command to resume."
        ) from None


def replace(path: Path, data: bytes | memoryview) -> None:
    aside = path.with_name(f"{path.name}.partial")
    with writing(path):
        try:
            with aside.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            aside.replace(path)
        finally:
            aside.unlink(missing_ok=True)
    # Some network file systems refuse to sync a directory.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
