"""The other files that a model's Python file depends on, as far as its text shows.

These are the modules beside it that it imports, and the data files beside it that it reads while it
is itself imported. A file that it opens during a call is left out, since that may be its log.
"""

import ast
import warnings
from collections.abc import Iterator
from pathlib import Path

_READERS = (
    *("load", "loadtxt", "genfromtxt", "fromfile", "loadmat", "safe_load"),
    *("read", "readlines", "read_text", "read_bytes", "read_csv", "read_excel", "read_json"),
)
"""A statement reads the files that it names if it calls a function with one of these names."""
_LONGEST_NAME = 200
"""Longer text is no file's name."""


def files_read(script: Path) -> list[Path]:
    """The files in a script's folder that it depends on, directly or through one another."""
    found = [script]
    for path in found:
        if path.suffix == ".py":
            named = dict.fromkeys(_named_in(path, script.parent))
            found += [each for each in named if each not in found and each.is_file()]
    return found[1:]


def _named_in(path: Path, folder: Path) -> Iterator[Path]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError, OSError, RecursionError):
        return  # Importing it will give the better message.
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, package = getattr(node, "level", 0), getattr(node, "module", None) or ""
            start = path.parents[min(level, len(path.parents)) - 1] if level else folder
            for name in (package, *(f"{package}.{alias.name}" for alias in node.names)):
                if parts := name.strip(".").replace(".", "/"):
                    yield from (start / f"{parts}.py", start / parts / "__init__.py")
    for statement in tree.body:
        if isinstance(statement, ast.Assign | ast.AnnAssign | ast.With):
            nodes = list(ast.walk(statement))
            called = [node.func for node in nodes if isinstance(node, ast.Call)]
            if any(getattr(each, "attr", getattr(each, "id", "")) in _READERS for each in called):
                names = [node.value for node in nodes if isinstance(node, ast.Constant)]
                yield from (folder / n for n in names if isinstance(n, str) and _is_local(n))


def _is_local(name: str) -> bool:
    return len(name.encode(errors="replace")) <= _LONGEST_NAME and not name.startswith("/")
