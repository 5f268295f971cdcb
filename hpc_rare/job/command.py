"""The [model] table of an external command.

Whatever can be checked without running the program is checked when the simulator is built: that the
files exist, that the tokens name inputs, and that the program can be found. A mistake then shows at
once, and not after a wait in a cluster's queue.
"""

import hashlib
import os
import re
import shlex
import shutil
import tempfile
import uuid
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from hpc_rare.core import JobError
from hpc_rare.core.spelling import canonical
from hpc_rare.files.text import decode
from hpc_rare.formulas.formula import OPEN
from hpc_rare.formulas.scope import OUTPUT
from hpc_rare.inputs.space import Column
from hpc_rare.job.fields import Duration, Finite, Flag, Paths, Text, Word, reported_as
from hpc_rare.job.model import Horizon, ModelTable, Responses
from hpc_rare.job.noise import Noise
from hpc_rare.job.output import (
    FinishedTable,
    OutputTable,
    read_finished,
    read_output,
    read_outputs,
    stays_inside,
)
from hpc_rare.job.problem import Problem
from hpc_rare.models import dakota
from hpc_rare.models.command import Command, Deck, Finished
from hpc_rare.models.model import Simulator
from hpc_rare.models.output import Source
from hpc_rare.models.segments import PLACE, STATES, States
from hpc_rare.models.template import Template

MOST_TEMPLATE_BYTES = 200 * 2**20
"""The largest template. Every worker holds it in memory, and writes it out for each point."""

_USUAL_GRACE = 10.0
"""Seconds between TERM and KILL. They fit well into the 30 that SLURM usually gives a job."""
_SCRIPT_SUFFIXES = (".py", ".sh", ".bash", ".awk", ".pl", ".rb", ".jl", ".r", ".js", ".tcl", ".lua")
_TOKEN = re.compile(r"\{\{[^{}]*\}\}")
_BYTES_HASHED = 16 * 2**20
"""How much of a file goes into its digest, so that a large mesh does not slow every start."""


class CommandTable(ModelTable):
    """The keys of a model that is an external program."""

    command: Text | Paths
    shell: Flag = False
    templates: Paths = Field(default_factory=list)
    files: Paths = Field(default_factory=list)
    links: Paths = Field(default_factory=list)
    output: Annotated[OutputTable, BeforeValidator(read_output)] = OutputTable()
    outputs: Annotated[dict[str, OutputTable], BeforeValidator(read_outputs)] | None = None
    finished: Annotated[FinishedTable, BeforeValidator(read_finished)] | None = None
    interface: Annotated[Literal["dakota"], Word] | None = None
    responses: Responses | None = None
    grace: Duration = _USUAL_GRACE
    keep: Flag = False
    scratch: Text | None = None
    state: Annotated[Paths, Field(min_length=1)] | None = None
    horizon: Horizon | None = None
    absorbed_below: Finite | None = None

    @property
    def randomness(self) -> Noise:
        for key in ("horizon", "absorbed_below") if self.state is None else ():
            if getattr(self, key) is not None:
                raise JobError(f"model.{key}: would be ignored without the files of model.state")
        if self.state is None:
            return Noise(self.stochastic)
        if self.horizon is None and self.absorbed_below is None:
            raise JobError(
                "model.state: say when a trajectory ends, by `horizon` or `absorbed_below`"
            )
        if self.outputs or self.responses or self.output.take == "all":
            raise JobError("model.state: a segment has one `output`, the reaction coordinate")
        for name in (name for name in self.state if not stays_inside(Path(name))):
            raise JobError(f"model.state: {name} must lie inside a simulation's folder")
        return Noise(True, has_segments=True)

    def output_sizes(self, needed: bool) -> dict[str, int] | None:
        if self.outputs and self.output != OutputTable():
            raise JobError("model: give `output` or `outputs`, not both")
        if self.interface and (self.outputs or self.output != OutputTable()):
            raise JobError("model.output: a Dakota driver's outputs are named by model.responses")
        if self.responses and not self.interface:
            raise JobError('model.responses: would be ignored without interface = "dakota"')
        if self.responses:
            return dict.fromkeys(self.responses, 1)
        tables = self.outputs or {OUTPUT: self.output}
        return {name: OPEN if table.take == "all" else 1 for name, table in tables.items()}

    def simulator(self, problem: Problem, out: Path | None) -> tuple[Simulator, dict[str, str]]:
        columns, folder = problem.scope.columns, problem.folder
        templates = _sources("templates", self.templates, folder)
        copies, links = _sources("files", self.files, folder), _sources("links", self.links, folder)
        decks = [_deck(name, source, columns) for name, source in templates.items()]
        laid_out = [*templates, *copies, *links]
        words, scripts = self._words(folder, laid_out)
        tables = self.outputs or {OUTPUT: self.output}
        if self.interface:
            tables = dict.fromkeys(self.responses or [OUTPUT], OutputTable(file=dakota.RESULTS))
            text = dakota.parameters_template(
                problem.scope.given_inputs + problem.scope.others, list(tables)
            )
            decks.append(Deck(Path(dakota.PARAMETERS), Template(text, columns, ""), "utf-8", 0o644))
            words = dakota.with_files(words, self.shell)
        arguments = [Template(word, columns, "model.command") for word in words]
        if not (
            problem.scope.is_stochastic
            or any(t.inputs for t in (*arguments, *(d.template for d in decks)))
        ):
            token = "{{" + problem.scope.given_inputs[0].name + "}}"
            raise JobError(
                f"model: no input reaches the simulator. Write {token} in the command, or in a "
                "file listed in model.templates."
            )
        self._check_links(links, laid_out)
        if out is not None and any(out.is_relative_to(source) for source in copies.values()):
            raise JobError("model.files: a folder that is copied cannot hold the run directory")

        scratch, states = self.scratch or (out and out / "simulations"), None
        if self.state is not None:
            place = next(column.start for column in columns if column.name == PLACE[0])
            kept = out or Path(tempfile.gettempdir()) / f"hpc-rare-{uuid.uuid4().hex}"
            states = States(
                tuple(map(Path, self.state)), folder, kept / STATES if out else kept, place
            )
            scripts |= {name: folder / name for name in states.files if (folder / name).is_file()}
        outputs = {canonical(name): Source(**dict(table)) for name, table in tables.items()}
        command = Command(
            arguments,
            decks,
            copies,
            links,
            outputs,
            timeout=self.timeout,
            keep=self.keep,
            job_folder=folder,
            scratch=scratch,
            grace=self.grace,
            dakota=bool(self.interface),
            finished=Finished(**dict(self.finished)) if self.finished else None,
            states=states,
        )
        sources = {**templates, **copies, **links, **scripts}
        return command, {str(name): _digest(source) for name, source in sources.items()}

    def _words(self, folder: Path, laid_out: list[Path]) -> tuple[list[str], dict[Path, Path]]:
        """Return the command's words, and those of them that are files beside the job.

        The command runs in another folder, so its program, or an interpreter's script, is given by
        its full path. That is not needed for the files `laid_out` in the point's own folder.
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

    def _check_links(self, links: dict[Path, Path], laid_out: list[Path]) -> None:
        """Refuse a link through which something is written, because every point would share it."""
        results = *(self.outputs or {}).values(), self.output, self.finished
        written = [*laid_out, *{Path(each.file) for each in results if each and each.file}]
        written += map(Path, self.state or ())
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


def _sources(key: str, paths: list[str], folder: Path) -> dict[Path, Path]:
    """Return each source by its name in a point's folder.

    The name is its relative path, or only its last part if it lies outside the job's folder.
    """
    sources: dict[Path, Path] = {}
    for text in paths:
        if not (source := (folder / text).resolve()).exists():
            raise JobError(f"model.{key}: there is no {folder / text}")
        name = Path(text) if stays_inside(Path(text)) else Path(source.name)
        if sources.setdefault(name, source) != source:
            raise JobError(f"model.{key}: two of them would both be named {name}")
    return sources


def _deck(name: Path, source: Path, columns: tuple[Column, ...]) -> Deck:
    with reported_as(f"model.templates: cannot read {source}", OSError):
        if source.stat().st_size > MOST_TEMPLATE_BYTES:
            raise JobError(
                f"model.templates: {name} is over the limit of {MOST_TEMPLATE_BYTES >> 20} MB. "
                "Move what does not change into a file of model.links."
            )
        text, encoding = decode(source.read_bytes())
    mode = source.stat().st_mode & 0o777 | 0o600
    return Deck(name, Template(text, columns, str(name)), encoding, mode)


def _digest(source: Path) -> str:
    """Return the digest of a file or a folder. Large files count by their size and first bytes."""
    digest = hashlib.sha256()
    for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(os.fsencode(f"{path.relative_to(source)} {path.stat().st_size}"))
            with reported_as(f"model: cannot read {path}", OSError), path.open("rb") as file:
                digest.update(file.read(_BYTES_HASHED))
    return digest.hexdigest()
