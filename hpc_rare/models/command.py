"""An external program as the simulator, run in a fresh folder for each point."""

import shutil
import tempfile
import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_rare.core import Floats, RunError
from hpc_rare.models import process
from hpc_rare.models.model import Crash, Misbehaviour
from hpc_rare.models.output import read_number
from hpc_rare.models.template import Template, decode, encode

_LOG_LINES_SHOWN = 8


@dataclass(frozen=True)
class Deck:
    """An input file to write for each point."""

    name: Path
    template: Template
    encoding: str
    mode: int


@dataclass(frozen=True)
class Command:
    """`copies` and `links` map a name in the point's folder to its source."""

    arguments: list[Template]
    decks: list[Deck]
    copies: dict[Path, Path]
    links: dict[Path, Path]
    output_file: str | None
    output_regex: str | None
    timeout: float | None
    keep: bool
    job_folder: Path
    scratch: Path | None

    vectorized = False
    in_process = False

    def prepare(self) -> None:
        """Everything was read when the job was built."""

    def __call__(self, points: Floats) -> float:
        scratch = self.scratch or Path(tempfile.gettempdir())
        tag = uuid.uuid4().hex[:16]
        folder = scratch / f"point-{tag}"
        try:
            self._lay_out(folder, points[0])
            output = self._simulate(folder, points[0])
        except Crash as failure:
            kept = folder.rename(scratch / f"failed-{tag}")
            raise Crash(f"{failure}. Its files are in {kept}{_log_ends(kept)}") from None
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if not self.keep:
            shutil.rmtree(folder, ignore_errors=True)
        return output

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
            if self.output_file is not None:
                # An old result among the copied files must not pass for this point's.
                place(Path(self.output_file)).unlink(missing_ok=True)
        except OSError as error:
            raise RunError(f"cannot set up the simulation folder {folder}: {error}") from None

    def _simulate(self, folder: Path, point: Floats) -> float:
        arguments = [argument.render(point) for argument in self.arguments]
        try:
            process.run(arguments, folder, self.timeout, {"HPC_RARE_JOB_DIR": str(self.job_folder)})
        except OSError as error:
            raise Misbehaviour(f"cannot start {arguments[0]}: {error.strerror}") from None
        try:
            text, _ = decode((folder / (self.output_file or process.STDOUT)).read_bytes())
        except OSError:
            raise Crash(f"it did not write {self.output_file}") from None
        output = read_number(text.replace("\r\n", "\n"), self.output_regex)
        if np.isnan(output):
            raise Crash("its output is NaN")
        return output


def _log_ends(folder: Path) -> str:
    text = ""
    for log in (folder / process.STDOUT, folder / process.STDERR):
        if log.is_file() and (lines := decode(log.read_bytes())[0].strip().splitlines()):
            text += f"\n{log.name} ends:" + "".join(
                f"\n  | {line:.200}" for line in lines[-_LOG_LINES_SHOWN:]
            )
    return text
