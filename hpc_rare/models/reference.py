"""References to users' Python objects, which any process can follow.

A function cannot always be pickled, and importing its file runs the user's code. So a job holds
only a reference, and each process that needs the object loads it for itself.
"""

import functools
import hashlib
import importlib
import importlib.machinery
import importlib.util
import os
import sys
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpc_rare.core import JobError, RunError
from hpc_rare.core.spelling import suggestion
from hpc_rare.models.fingerprint import READ, describe
from hpc_rare.models.sources import files_read
from hpc_rare.models.values import is_library, values_read

_PACKAGE = str(Path(__file__).parents[1])
_BYTES_HASHED = 2**28
"""How much of a file goes into its digest, so that a vast one does not slow every start."""

LIVE_OBJECTS: dict[str, Any] = {}
"""Objects given to the Python API, by job key. Forked workers inherit them, and MPI ranks each
make the same call, so only an executor has to be sent them."""


def user_traceback(error: BaseException) -> str:
    """Return the traceback of an error in users' code, without this package's frames."""
    report = traceback.TracebackException.from_exception(error)
    hidden = _PACKAGE, "<frozen "
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(hidden)]
    return "".join(report.format()).rstrip()


@dataclass(frozen=True)
class Reference:
    """The name of a user's object. Nothing is imported until `loaded` is read.

    Parameters
    ----------
    key : str
        The job key that gave the object, such as ``model.python``.
    text : str or None
        Either "file.py:name" or "package.module:name". It is None for a live object.
    folder : Path
        Where a relative file name starts, and where modules are sought first.
    """

    key: str
    text: str | None
    folder: Path

    @classmethod
    def to(cls, key: str, target: Any) -> "Reference":
        """Return a reference to `target`, a live object given to the Python API for `key`."""
        reference = cls(key, None, Path.cwd())
        LIVE_OBJECTS[key] = vars(reference)["loaded"] = target
        return reference

    def __getstate__(self) -> dict[str, Any]:
        return {"key": self.key, "text": self.text, "folder": self.folder}

    @functools.cached_property
    def loaded(self) -> Any:
        """The object itself, which is imported on first use."""
        if self.text is None:
            return LIVE_OBJECTS[self.key]
        source, _, name = self.text.rpartition(":")
        try:
            found = self._import(source)
        except (Exception, SystemExit) as error:
            raise JobError(f"{self.key}: cannot load {source}\n{user_traceback(error)}") from None
        for part in name.split("."):
            if not hasattr(found, part):
                hint = suggestion(part, dir(found))
                raise JobError(f"{self.key}: {source} has no `{part}`{hint}")
            found = getattr(found, part)
        return found

    def function(self) -> Any:
        """Load the object and return it. Raise JobError if it cannot be called."""
        if not callable(self.loaded):
            raise JobError(f"{self.key}: this is not a function")
        return self.loaded

    def __call__(self, *arguments: Any) -> Any:
        """Call the object. Whatever it raises ends the run."""
        function = self.loaded
        try:
            return function(*arguments)
        except Exception as error:
            raise RunError(f"{self.key} failed\n{user_traceback(error)}") from None

    def digest(self) -> dict[str, str]:
        """Digests by name: of the code, and of what it reads as far as that can be seen unrun."""
        if self.text is None:
            name, code = f"the function of {self.key}", describe(self.loaded).encode()
            read = {f"`{label}`": digest for label, digest in values_read(self.loaded).items()}
        else:
            path = self._path(name := self.text.rpartition(":")[0])
            code = _contents(path) if path else b""
            others = files_read(path) if path and not is_library(str(path)) else []
            read = {
                os.path.relpath(other, self.folder): hashlib.sha256(_contents(other)).hexdigest()
                for other in others
            }
        further = {label + READ: digest for label, digest in read.items()}
        return {name: hashlib.sha256(code).hexdigest(), **further}

    def _path(self, source: str) -> Path | None:
        """Find the file of a script or a module without importing it."""
        if source.lower().endswith(".py"):
            if not (path := self.folder / source).is_file():
                raise JobError(f"{self.key}: there is no file {path}")
            return path
        spec, places = None, [str(self.folder), *sys.path]
        for part in source.split("."):
            if (spec := importlib.machinery.PathFinder.find_spec(part, places)) is None:
                return None
            places = list(spec.submodule_search_locations or [])
        return Path(spec.origin) if spec and spec.origin and Path(spec.origin).is_file() else None

    def _import(self, source: str) -> Any:
        path = self._path(source) if source.lower().endswith(".py") else None
        if (folder := str(path.parent if path else self.folder)) not in sys.path:
            sys.path.insert(0, folder)
        if path is None:
            return importlib.import_module(source)
        # Compiled afresh: cached bytecode can miss an edit made within the same second.
        code = path.read_bytes()
        name = f"_hpc_rare_user_{hashlib.sha256(bytes(path) + code).hexdigest()[:16]}"
        if name not in sys.modules:
            module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, None))
            module.__file__ = str(path)
            sys.modules[name] = module
            try:
                exec(compile(code, path, "exec"), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]


def _contents(path: Path) -> bytes:
    """A file's first bytes, whatever its line ends."""
    try:
        with path.open("rb") as file:
            return file.read(_BYTES_HASHED).replace(b"\r\n", b"\n")
    except OSError as error:
        raise JobError(f"cannot read {path}: {error.strerror}") from None
