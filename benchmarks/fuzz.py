"""Coverage-guided fuzzing of the readers of users' files, after `pip install ".[benchmarks]"`.

python -m benchmarks.fuzz [READER...] [--seconds 600]

Nothing but hpc-rare's own errors may come out of a reader, and none may hang. An input that breaks
this is saved in the current folder, and `python -m benchmarks.fuzz READER --replay FILE` repeats
it.
"""

import argparse
import contextlib
import logging
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import numpy as np

_HANG = 10
"""A reader that takes more seconds than this on a small input hangs."""

with atheris.instrument_imports(include=["hpc_rare"], enable_loader_override=False):
    from hpc_rare.core import JobError, RunError
    from hpc_rare.files.sheet import Sheet
    from hpc_rare.files.text import decode
    from hpc_rare.formulas.event import Event
    from hpc_rare.formulas.formula import OPEN, Formula
    from hpc_rare.formulas.scope import Scope
    from hpc_rare.formulas.unfolding import unfolded
    from hpc_rare.inputs.marginals import Normal
    from hpc_rare.inputs.space import Column, Space
    from hpc_rare.job.data import contradictions, read_data
    from hpc_rare.models import dakota
    from hpc_rare.models.model import Crash, SetupError
    from hpc_rare.models.output import Source
    from hpc_rare.models.template import Template
    from hpc_rare.storage.journal import JOURNAL, Journal
    from hpc_rare.storage.named import ARRAYS, OUTPUTS

COLUMNS = Column("a", 0), Column("b", 1, 2), Column("n", 3, integer=True)
POINTS = np.array([[0.5, -1e-300, 2.1e11, 3], [1.5, 0, -7, 4]])
SOURCES = [
    Source(),
    Source(take="all", after="S", before="F"),
    Source(regex=r"v = (\S+)"),
    Source(regex=r"^ *\d+ +([-+.\dE]+)$", take="max"),
    Source(regex=r"^(\S+) (\S+)?", take="all", groups="all"),
    Source(regex=r"v =(.*?)(\d*)$", take="first", before="F"),
    Source(column="v", take="min"),
    Source(column=2, take="all"),
    Source(key="v.w[1].v", take="max-abs"),
]
OURS = JobError, RunError, Crash, SetupError


def tables(data):
    sheet = Sheet.of(Path("runs.csv"), data, ["a", "b"], None)
    space = Space((Column("a", 0), Column("b", 1)), (Normal(), Normal()))
    read_data(sheet, space)
    contradictions(sheet, Scope(space.columns, {"w": 1.2}))


def templates(data):
    template = Template(decode(data)[0], COLUMNS, "deck")
    template.coarse_token(POINTS)
    template.render(POINTS[0])


def outputs(data):
    for source in SOURCES:
        with contextlib.suppress(Crash, SetupError):
            source.read(data)


def formulas(data):
    text, sizes = decode(data)[0], {"a": 1, "b": 2, "y": OPEN, "yield": 1}
    values = {"a": POINTS[:, :1], "b": POINTS[:, 1:3], "y": POINTS, "yield": POINTS[:, 3:]}
    Formula(text, "formula", sizes)(values, 2)
    event = Event(text, "event", sizes, False, {})
    event.margin(event.margins(values, 2))
    unfolded(event, values, 2)


def dakota_files(data):
    dakota.read_results(decode(data)[0], ["stress", "sag"])


def journals(data):
    with tempfile.TemporaryDirectory() as folder:
        for name, part in zip((JOURNAL, OUTPUTS, ARRAYS), data.split(b"~~~"), strict=False):
            Path(folder, name).write_bytes(part)
        with contextlib.closing(Journal(Path(folder), 1)) as journal:
            journal.open({}, needs_named=True)
            journal.named.at(journal.read()[0])


def a_journal():
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.closing(Journal(Path(folder), 1)) as journal:
            journal.open({"calls": 0})
            journal.add(POINTS[:, :1], POINTS[:, 1], {"y": POINTS, "z": POINTS[:, 2]})
        return b"~~~".join(Path(folder, name).read_bytes() for name in (JOURNAL, OUTPUTS, ARRAYS))


READERS = {
    "tables": (
        tables,
        [b"a,b,w,output\n1,2,1.2,3\n4,5,1.2,failed\n", b"T\r\na;b;y_1;y_2\n1,5;2;3;4"],
    ),
    "templates": (templates, [b"E = {{a}} {{b:8}} {{ b[1]:12.5e }} {{n:04d}} {x}}"]),
    "outputs": (
        outputs,
        [
            b"S\n 1 0.5E+01\n 2 -nan\nF\nv = 1 500.2",
            b"t,v\n1,2\n",
            b'{"v": {"w": [1, {"v": [2]}]}}',
        ],
    ),
    "formulas": (
        formulas,
        [
            b"max(abs(y[1:3]) / b) > yield or not any(0 < y < a)",
            b"at_least(2, interp(y, [0, 1], b) > 1)",
        ],
    ),
    "dakota": (dakota_files, [b"1.5D+03 stress [ 1 2 ]\n-2 sag\n", b"fail"]),
    "journal": (journals, [a_journal()]),
}


def fuzz(name, arguments):
    read, seeds = READERS[name]

    def one(data):
        with contextlib.suppress(*OURS):
            read(data)

    logging.disable(logging.WARNING)
    warnings.simplefilter("error")
    with tempfile.TemporaryDirectory() as corpus:
        for index, seed in enumerate(seeds):
            Path(corpus, str(index)).write_bytes(seed)
        atheris.Setup([name, *(a.replace("CORPUS", corpus) for a in arguments)], one)
        atheris.Fuzz()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readers", nargs="*", default=list(READERS), help=", ".join(READERS))
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--replay", help="a saved input")
    chosen = parser.parse_args()
    if len(chosen.readers) > 1:  # The fuzzer ends its process, so each reader gets its own.
        words = [sys.executable, "-m", "benchmarks.fuzz", f"--seconds={chosen.seconds}"]
        sys.exit(max(subprocess.call([*words, reader]) for reader in chosen.readers))
    limits = [f"-max_total_time={chosen.seconds}", f"-timeout={_HANG}", "-max_len=2000"]
    quiet = ["-verbosity=0", "-print_final_stats=1", f"-artifact_prefix={chosen.readers[0]}-"]
    fuzz(chosen.readers[0], [chosen.replay] if chosen.replay else ["CORPUS", *limits, *quiet])
