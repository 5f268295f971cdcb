"""The [model] table of an external command."""

import hashlib
import os
import re
import shlex
import shutil
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from hpc_rare.core import JobError
from hpc_rare.inputs.space import Column
from hpc_rare.job.fields import Duration, Flag, Paths, Table, Text
from hpc_rare.job.file import lower_keys
from hpc_rare.job.model import ModelTable
from hpc_rare.job.problem import Problem
from hpc_rare.models.command import Command, Deck
from hpc_rare.models.model import Simulator
from hpc_rare.models.template import Template, decode

MOST_TEMPLATE_BYTES = 200 * 2**20

_SCRIPT_SUFFIXES = (".py", ".sh", ".bash", ".pl", ".rb", ".jl", ".r", ".js", ".tcl", ".lua")
_TOKEN = re.compile(r"\{\{[^{}]*\}\}")
_BYTES_HASHED = 16 * 2**20


class OutputTable(Table):
    file: Text | None = None
    regex: Text | None = None


def _read_output(values: Any) -> OutputTable:
    return OutputTable.read(
        "model.output", lower_keys(values, "model.output.") if isinstance(values, dict) else values
    )


class CommandTable(ModelTable):
    command: Text | Paths
    shell: Flag = False
    templates: Paths = Field(default_factory=list)
    files: Paths = Field(default_factory=list)
    links: Paths = Field(default_factory=list)
    output: Annotated[OutputTable, BeforeValidator(_read_output)] = OutputTable()
    timeout: Duration | None = None
    keep: Flag = False
    scratch: Text | None = None

    def simulator(self, problem: Problem, out: Path | None) -> tuple[Simulator, dict[str, str]]:
        columns, folder = problem.space.columns, problem.folder
        templates, copies, links = (
            _sources(key, getattr(self, key), folder) for key in ("templates", "files", "links")
        )
        decks = [_deck(name, source, columns) for name, source in templates.items()]
        laid_out = [*templates, *copies, *links]
        words, scripts = self._words(folder, laid_out)
        arguments = [Template(word, columns, "model.command") for word in words]
        if not any(template.inputs for template in (*arguments, *(d.template for d in decks))):
            raise JobError(
                "model: no input reaches the simulator. Write {{" + columns[0].name + "}} in the "
                "command, or in a file listed in model.templates."
            )
        self._check_output()
        self._check_links(links, laid_out)
        if out is not None and any(out.is_relative_to(source) for source in copies.values()):
            raise JobError("model.files: a folder that is copied cannot hold the run directory")

        scratch = folder / self.scratch if self.scratch else out and out / "simulations"
        command = Command(
            arguments,
            decks,
            copies,
            links,
            self.output.file,
            self.output.regex,
            self.timeout,
            self.keep,
            folder,
            scratch,
        )
        sources = {**templates, **copies, **links, **scripts}
        return command, {str(name): _digest(source) for name, source in sources.items()}

    def _words(self, folder: Path, laid_out: list[Path]) -> tuple[list[str], dict[Path, Path]]:
        """The command's words, and those of them that are files beside the job.

        The command runs in another folder, so its program, or an interpreter's script, is
        given by its full path.
        """
        if self.shell:
            if not isinstance(self.command, str):
                raise JobError("model.command: with shell = true it must be one string")
            return ["/bin/sh", "-c", self.command], {}
        words = _split(self.command) if isinstance(self.command, str) else list(self.command)
        if not words:
            raise JobError("model.command: is empty")

        def is_laid_out(word: str) -> bool:
            return any(Path(word).is_relative_to(name) for name in laid_out)

        scripts = {}
        for index, word in enumerate(words):
            runs = word.lower().endswith(_SCRIPT_SUFFIXES) if index else True
            on_path = not index and "/" not in word and shutil.which(word)
            if runs and not on_path and not is_laid_out(word) and os.path.isfile(folder / word):  # noqa: PTH113
                words[index] = str(folder / word)
                if index or not Path(word).is_absolute():
                    scripts[Path(word)] = folder / word
        if is_laid_out(words[0]):
            words[0] = f"./{Path(words[0])}"
        elif shutil.which(words[0]) is None:
            cause = "is not executable" if os.path.isfile(words[0]) else "was not found"  # noqa: PTH113
            raise JobError(f"model.command: the program {words[0]} {cause}")
        return words, scripts

    def _check_output(self) -> None:
        if self.output.file is not None and not _stays_inside(Path(self.output.file)):
            raise JobError("model.output.file: must be a path inside the point's own folder")
        try:
            re.compile(self.output.regex or "")
        except re.error as error:
            raise JobError(f"model.output.regex: {error}") from None

    def _check_links(self, links: dict[Path, Path], laid_out: list[Path]) -> None:
        """Nothing may be written through a link: every point would share it."""
        written = [*laid_out, *([Path(self.output.file)] if self.output.file else [])]
        for link in links:
            if sum(name.is_relative_to(link) for name in written) > 1:
                raise JobError(f"model.links: {link} is also written to; list it in model.files")


def _split(command: str) -> list[str]:
    """Split a command into words as a shell would, keeping each ``{{ token }}`` whole."""
    guarded = _TOKEN.sub(lambda token: token[0].replace(" ", "\0"), command)
    try:
        bare, words = shlex.split(guarded, posix=False), shlex.split(guarded)
    except ValueError as error:
        raise JobError(f"model.command: {str(error).lower()}") from None
    if operators := [word for word in bare if re.match(r"\d?[<>]|[|;&]", word)]:
        raise JobError(f"model.command: `{operators[0]}` needs a shell; set model.shell = true")
    return [word.replace("\0", " ") for word in words]


def _stays_inside(path: Path) -> bool:
    return not path.is_absolute() and ".." not in path.parts and bool(path.parts)


def _sources(key: str, paths: list[str], folder: Path) -> dict[Path, Path]:
    """Each source by its name in a point's folder: its relative path, or else its last part."""
    sources: dict[Path, Path] = {}
    for text in paths:
        if not (source := (folder / text).resolve()).exists():
            raise JobError(f"model.{key}: there is no {folder / text}")
        name = Path(text) if _stays_inside(Path(text)) else Path(source.name)
        if sources.setdefault(name, source) != source:
            raise JobError(f"model.{key}: two of them would both be named {name}")
    return sources


def _deck(name: Path, source: Path, columns: tuple[Column, ...]) -> Deck:
    try:
        if source.stat().st_size > MOST_TEMPLATE_BYTES:
            raise JobError(
                f"model.templates: {name} is over the limit of {MOST_TEMPLATE_BYTES >> 20} MB. "
                "Move what does not change into a file of model.links."
            )
        text, encoding = decode(source.read_bytes())
    except OSError as error:
        raise JobError(f"model.templates: cannot read {source}: {error.strerror}") from None
    mode = source.stat().st_mode & 0o777 | 0o600
    return Deck(name, Template(text, columns, str(name)), encoding, mode)


def _digest(source: Path) -> str:
    """Of a file, or of a folder's files. Large ones count by their size and first bytes."""
    digest = hashlib.sha256()
    for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(os.fsencode(f"{path.relative_to(source)} {path.stat().st_size}"))
            try:
                with path.open("rb") as file:
                    digest.update(file.read(_BYTES_HASHED))
            except OSError as error:
                raise JobError(f"model: cannot read {path}: {error.strerror}") from None
    return digest.hexdigest()
