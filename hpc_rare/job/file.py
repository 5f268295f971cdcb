"""Reading a job file into plain tables, and applying ``--set`` to them.

Editors save files with many encodings and line ends, and all of them are accepted. Keys may be in
any letter case, apart from the user's names. A TOML error comes with a hint at its likely cause.
"""

import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc_rare.core import JobError
from hpc_rare.files.text import decode
from hpc_rare.job.fields import reported_as

MOST_BYTES = 5 * 2**20
"""The largest job file. A larger file is most likely something else, given by mistake."""

NAMING_TABLES = "inputs", "constants", "derived", "limit_states", "sweep"
"""The tables whose keys are the user's own names, and so keep their letter case."""
_NAMING_KEYS = "outputs", "variables", "beta", "probability", "units"
"""The keys of other tables that may hold such names."""
_DEEPEST_KEY = 32
"""The most parts of a dotted key. The memory that TOML's parser needs grows as their square."""
_MOST_PARSED = 2 * MOST_BYTES
"""The most characters parsed in all, since the file is parsed again after each slip is mended."""
_TEXT = re.compile(
    r""""{3}(?:\\.|[^\\])*?(?:"{3}|\Z)|'{3}.*?(?:'{3}|\Z)|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?|#[^\n]*""",
    re.DOTALL,
)
"""TOML's strings and comments, in which a dot means nothing."""

_HINTS = {
    r"[\u2018\u2019\u201c\u201d\u201e]": "Use straight quotes, not typographic ones.",
    r"[\u2212\u2013]": "Use a plain hyphen for the minus sign.",
    r"=\s*-?\d+,\d": "Write decimals with a point: 0.5, not 0,5.",
    r"=\s*-?\.\d|\d\.(?!\d)\s*([,}eE]|$)": "A decimal point needs a digit on each side: 0.5, 1.0.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r'"[^"]*\\': "Put text with backslashes in 'single quotes'.",
    r"=\s*[A-Za-z]|=\s*\d+[a-z]\b": 'Put text in "quotes".',
}
"""Patterns of common mistakes in a line that TOML has refused, each with its remedy."""


def read_tables(path: Path, settings: Iterable[str] = ()) -> dict[str, Any]:
    """Return the tables of a job file, not yet validated.

    Parameters
    ----------
    path : Path
        The TOML file.
    settings : iterable of str
        Overrides, each as ``table.key=value``. An empty value removes the key.
    """
    with reported_as(f"cannot read the job file {path}", OSError), path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise JobError(f"{path} is too large for a job file: the limit is {MOST_BYTES >> 20} MB")

    text, encoding = decode(data)
    tables = _parse(re.sub(r"\r\n?", "\n", text.lstrip("\ufeff")), path)
    if encoding == "latin-1" and not repr(tables).isascii():
        raise JobError(f"{path} has accented text in an unknown encoding. Save it as UTF-8.")
    tables = lower_keys(tables, "")
    for name, table in tables.items():
        if isinstance(table, dict) and name not in NAMING_TABLES:
            tables[name] = lower_keys(table, f"{name}.")
    for setting in settings:
        _apply(tables, setting)
    return tables


def lower_keys(table: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Return `table` with its keys in lower case. `prefix` goes before a key in a message."""
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if (name := str(key).strip().lower()) in lowered:
            raise JobError(f"{prefix}{name}: given twice, in different letter case")
        lowered[name] = value
    return lowered


def _check_depth(text: str, place: str) -> None:
    if re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_DEEPEST_KEY}}}", _TEXT.sub("s", text)):
        raise JobError(f"{place}: a dotted key is nested more than {_DEEPEST_KEY} deep")


def _parse(text: str, path: Path) -> dict[str, Any]:
    # Text pasted from a web page brings no-break spaces, and one typed by hand brings True.
    # Both are mended only on a line that TOML has refused.
    _check_depth(text, str(path))
    lines, parsed = text.split("\n"), 0
    while True:
        parsed += len(text)
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise JobError(f"{path} is nested too deeply to be a job file") from None
        except ValueError as error:
            place = re.search(r"at line (\d+), column (\d+)", str(error))
            if place is None:
                raise JobError(f"{path} is not valid TOML: {error}") from None
            row, column = int(place[1]) - 1, int(place[2]) - 1
            line, rest = lines[row], lines[row][column:]
            mended = re.sub(r"^\u00a0", " ", rest)
            mended = re.sub(r"(?i)^(true|false)\b", lambda word: word[0].lower(), mended)
            if mended == rest or parsed > _MOST_PARSED:
                hint = next((h for sign, h in _HINTS.items() if re.search(sign, line)), "")
                message = f"{path} is not valid TOML: {error}\n  {line.strip():.200}\n{hint}"
                raise JobError(message.rstrip()) from None
            lines[row] = line[:column] + mended


def _apply(tables: dict[str, Any], setting: str) -> None:
    name, equals, text = setting.partition("=")
    _check_depth(name, "--set")
    if text.lstrip().startswith(("{", "[")):
        _check_depth(text, "--set")
    path = name.strip().split(".")
    if not equals or len(path) < 2 or not all(path):
        raise JobError(f"--set {setting}: write it as table.key=value, such as method.walks=8000")
    # The user's own name for a value or an output keeps its letter case. This is its index.
    own_name = (
        1 if path[0].lower() in NAMING_TABLES else 2 if path[1].lower() in _NAMING_KEYS else -1
    )
    *parents, key = [part if depth == own_name else part.lower() for depth, part in enumerate(path)]
    for parent in parents:
        if not isinstance(tables := tables.setdefault(parent, {}), dict):
            raise JobError(f"--set {setting}: {parent} is not a table")
    if not text.strip():
        tables.pop(key, None)
    else:
        tables[key] = _value(text.strip())


def _value(text: str) -> Any:
    """Read a setting as TOML, or else as a number in Python's spelling, or else as plain text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"v = {text}")["v"]
    with suppress(ValueError):
        return float(text)
    return text


def default_out(job: Path) -> Path:
    """Return the run directory for the job file `job`: ``runs/`` and the file's name.

    `init` calls every job file job.toml, so one in another folder goes by that folder's name.
    """
    folder = job.resolve().parent
    return Path("runs") / (folder.name if job.stem == "job" and folder != Path.cwd() else job.stem)
