"""An external program as the simulator.

Each point gets a new folder, so that simulations that run side by side cannot disturb each other.
The input files are written there, the program is run, and the outputs are read from what it wrote.
After a crash the folder is kept for the user to inspect.
"""

import contextlib
import os
import re
import shutil
import string
import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_rare.core import Code, Diagnostic, Floats, MachineError, ModelError
from hpc_rare.files.text import TERMINAL_CODES, decode, encode
from hpc_rare.formulas.scope import OUTPUT
from hpc_rare.models import dakota, process
from hpc_rare.models.model import Crash, Doubts, Reading, SetupError
from hpc_rare.models.output import Source, cut_off_after
from hpc_rare.models.placement import VARIABLES, changed
from hpc_rare.models.segments import States
from hpc_rare.models.template import Template

_LOG_LINES_SHOWN = 8
"""The last lines of each log that a crash's message quotes. The cause is usually among them."""
MOST_FAILED_FOLDERS = 20
"""This many folders of crashes are kept. They show the cause, and more could fill the disk."""

_VARIES = Diagnostic(
    Code.MISREAD_OUTPUT,
    "The output has more matches in some simulations than in others. If the solver can stop early "
    "and still exit with 0, such a run is taken for a whole one. Name a line that only a sound run "
    'prints, as in model.finished = { regex = "Job finished" }.',
)


class _Unread(SetupError):
    """A simulation was finished, but the job does not say well enough how to read it."""


class Finished(NamedTuple):
    """What a sound run writes into a file, by default stdout."""

    file: str | None
    regex: str


@dataclass(frozen=True)
class Deck:
    """An input file to write for each point, with its template's encoding and permissions."""

    name: Path
    template: Template
    encoding: str
    mode: int


@dataclass(frozen=True)
class Command:
    """A `Simulator` that runs a program once for each point.

    Parameters
    ----------
    arguments : list of Template
        The words of the command line.
    decks : list of Deck
        The input files to write.
    copies, links : dict of Path to Path
        What to copy or link into a point's folder: each name there, and its source.
    outputs : dict of str to Source
        Where each output is found.
    timeout : float or None
        The seconds after which a simulation is killed.
    keep : bool
        Whether the folders of successful points are kept too.
    job_folder : Path
        The job file's folder, which the program sees as ``HPC_RARE_JOB_DIR``.
    scratch : Path, str or None
        Where the points' folders go. None means the system's temporary folder. It starts in the
        job's folder, and each worker fills in its own variables, such as ``$TMPDIR``.
    grace : float
        The seconds between TERM and KILL.
    dakota : bool
        Whether the outputs are in a results file of Dakota's.
    finished : Finished or None
    states : States or None
        If a call is a segment of a trajectory.
    """

    arguments: list[Template]
    decks: list[Deck]
    copies: dict[Path, Path]
    links: dict[Path, Path]
    outputs: dict[str, Source]
    timeout: float | None
    keep: bool
    job_folder: Path
    scratch: Path | str | None
    grace: float = 0.0
    dakota: bool = False
    finished: Finished | None = None
    states: States | None = None
    _matches: dict[str, int] = field(default_factory=dict, compare=False)
    """The number of each output's matches in the first simulation that this worker has read."""

    vectorized = in_process = False

    def prepare(self) -> None:
        """Everything was read when the job was built."""

    @property
    def uses(self) -> set[str]:
        return {name for template in self._templates for name in template.inputs}

    @property
    def may_stop_unseen(self) -> bool:
        """Whether a run that stops early could pass for a whole one, to judge by the first."""
        return self.finished is None and max(self._matches.values(), default=0) > 1

    @property
    def _templates(self) -> list[Template]:
        return [*self.arguments, *(deck.template for deck in self.decks)]

    def doubts(self, points: Floats) -> Doubts:
        """Warnings of tokens that stay in a file, or that have too few digits for these points."""
        texts = {f"token {index}": t.stray for index, t in enumerate(self._templates) if t.stray}
        for token in filter(None, (template.coarse_token(points) for template in self._templates)):
            texts[token] = f"{token} has too few digits to show how its value varies."
        return {kind: Diagnostic(Code.LIKELY_SLIP, text) for kind, text in texts.items()}

    def __call__(self, points: Floats) -> dict[str, Reading]:
        scratch = self._scratch()
        tag = uuid.uuid4().hex[:16]
        folder = scratch / f"point-{tag}"
        try:
            self._lay_out(folder, points[0])
            output = self._simulate(folder, points[0])
            if self.states is not None:
                output = {k: self.states.keep(points[0], folder, v) for k, v in output.items()}
        except Crash as crash:
            logs = _log_ends(folder)
            raise Crash(f"{crash}{_kept(folder, scratch / f'failed-{tag}')}{logs}") from None
        except _Unread as error:
            raise SetupError(f"{error}{_kept(folder, scratch / f'failed-{tag}')}") from None
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if not self.keep:
            shutil.rmtree(folder, ignore_errors=True)
        return output

    def _scratch(self) -> Path:
        """The parent of the points' folders. Only the user's text has variables to fill in."""
        if not isinstance(self.scratch, str):
            return self.scratch or Path(tempfile.gettempdir())
        variables = changed({"TMPDIR": tempfile.gettempdir(), **os.environ}, VARIABLES.get())
        try:
            filled_in = string.Template(self.scratch).substitute(variables)
            return self.job_folder / Path(filled_in).expanduser()
        except KeyError as error:
            raise MachineError(f"model.scratch: ${error.args[0]} is not set on this host") from None
        except (ValueError, RuntimeError):
            return self.job_folder / self.scratch

    def _lay_out(self, folder: Path, point: Floats) -> None:
        def place(name: Path) -> Path:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            return folder / name

        try:
            folder.mkdir(parents=True)
            for name, source in self.copies.items():
                copy = shutil.copytree if source.is_dir() else shutil.copy2
                copy(source, place(name))
            for deck in self.decks:
                place(deck.name).unlink(missing_ok=True)
                place(deck.name).write_bytes(encode(deck.template.render(point), deck.encoding))
                place(deck.name).chmod(deck.mode)
            for name, source in self.links.items():
                place(name).symlink_to(source)
            results = *self.outputs.values(), self.finished
            for file in (each.file for each in results if each and each.file):
                # An old result among the copied files must not pass for this point's.
                place(Path(file)).unlink(missing_ok=True)
            if self.states is not None:
                self.states.lay_out(point, folder)
        except OSError as error:
            raise MachineError(f"cannot set up the simulation folder {folder}: {error}") from None

    def _simulate(self, folder: Path, point: Floats) -> dict[str, Reading]:
        arguments = [argument.render(point) for argument in self.arguments]
        extra = {"HPC_RARE_JOB_DIR": str(self.job_folder)}
        extra |= dakota.variables(folder) if self.dakota else {}
        try:
            process.run(arguments, folder, self.timeout, extra, self.grace)
        except OSError as error:
            raise ModelError(f"cannot start {arguments[0]}: {error.strerror}") from None
        if self.finished is not None:
            _check_finished(self.finished, folder)
        if self.dakota:
            with _reading(dakota.RESULTS, ""):
                text, _ = decode((folder / dakota.RESULTS).read_bytes())
                return dakota.read_results(text, list(self.outputs))
        readings = {name: _read(name, source, folder) for name, source in self.outputs.items()}
        for name, reading in readings.items():
            source = self.outputs[name]
            varies = self._matches.setdefault(name, reading.matches) != reading.matches
            is_found = source.regex or source.column or source.key
            if varies and is_found and source.take != "first" and self.finished is None:
                reading.doubts["varies"] = _VARIES
        return readings


def _read(name: str, source: Source, folder: Path) -> Reading:
    with _reading(source.file or process.STDOUT, "" if name == OUTPUT else f"for {name}, "):
        reading = source.read((folder / (source.file or process.STDOUT)).read_bytes())
        if np.isnan(reading.value).any():
            raise Crash("its output is NaN")
    return reading


def _check_finished(finished: Finished, folder: Path) -> None:
    with _reading(file := finished.file or process.STDOUT, ""):
        text = re.sub(
            r"\r\n?", "\n", TERMINAL_CODES.sub("", decode((folder / file).read_bytes())[0])
        )
        with cut_off_after(len(text)):
            if not re.search(finished.regex, text, re.MULTILINE):
                raise Crash(f"it stopped early: {file} has no `{finished.regex}`")


@contextlib.contextmanager
def _reading(file: str, about: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise Crash(f"it did not write {file}") from None
    except OSError as error:
        raise MachineError(f"cannot read a simulation's {file}: {error.strerror}") from None
    except Crash as crash:
        raise Crash(f"{about}{crash}") from None
    except SetupError as error:
        raise _Unread(f"{about}{error}") from None


def _kept(folder: Path, place: Path) -> str:
    """Move a crash's folder to this place, unless too many are kept. Return words that say so."""
    with contextlib.suppress(OSError):
        if sum(1 for _ in place.parent.glob("failed-*")) < MOST_FAILED_FOLDERS:
            return f". Its files are in {folder.rename(place)}"
    shutil.rmtree(folder, ignore_errors=True)
    return ""


def _log_ends(folder: Path) -> str:
    """Return the last lines of a simulation's logs, to be appended to a message."""
    text = ""
    for log in (folder / name for name in process.LOGS):
        if log.is_file() and (lines := decode(log.read_bytes())[0].strip().splitlines()):
            last = "".join(f"\n  | {line:.200}" for line in lines[-_LOG_LINES_SHOWN:])
            text += f"\n{log.name} ends:{last}"
    return text
