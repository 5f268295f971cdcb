"""Writing a file so that a kill at any moment leaves either the old one or the new.

The new content is written beside the file, flushed to the disk, and then renamed over it.
"""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path

from hpc_rare.core import RunError


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError in the `with` block into a RunError that names `path` and the remedy."""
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
    """Make `data` the content of the file at `path`, in one step that cannot be half done."""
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
