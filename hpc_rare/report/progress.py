"""Progress on stderr: a bar on a terminal, an occasional plain line in a log."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator

from hpc_rare.core import Progress
from hpc_rare.report.text import duration

_REDRAW = 0.2
"""The seconds between redraws of a bar, which are often enough to look alive."""
_FIRST_LINE = 5.0
"""The seconds before a log's first line, so that it gets none from a short run."""
_LONGEST_SILENCE = 600.0
"""The most seconds between a log's lines, so that it gets only a few from a run of days."""
_ENOUGH_TO_FORETELL = 0.02
"""The share of a run that must pass before its pace says anything."""

Watch = Callable[[Callable[[], Progress]], None]
"""Called often, with a function that it may call to learn how far the run has got."""


@contextlib.contextmanager
def show_progress() -> Iterator[Watch]:
    if not sys.stderr.isatty():
        yield _Lines()
        return

    from rich import console, progress

    columns = (
        progress.BarColumn(20),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    screen = console.Console(stderr=True)
    with progress.Progress(*columns, console=screen, transient=True, auto_refresh=False) as bar:
        task, shown, pace = bar.add_task("", total=None), 0.0, _Pace()

        def watch(look: Callable[[], Progress]) -> None:
            nonlocal shown
            if time.monotonic() - shown > _REDRAW:
                now, shown = look(), time.monotonic()
                total = None if now.share is None else 1
                bar.update(task, description=pace.text(now), total=total, completed=now.share)
                bar.refresh()

        yield watch


class _Pace:
    """Foretells the time left from the progress since this start, which may be a restart."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def text(self, now: Progress) -> str:
        if now.share is None:
            return now.text
        if self._first is None or now.share < self._first[1]:
            self._first = time.monotonic(), now.share
        seconds, gained = time.monotonic() - self._first[0], now.share - self._first[1]
        if gained < _ENOUGH_TO_FORETELL or now.share >= 1:
            return now.text
        return (
            f"{now.text}; about {duration(float(f'{seconds * (1 - now.share) / gained:.2g}'))} left"
        )


class _Lines:
    """Prints a line now and then, at intervals that double."""

    def __init__(self) -> None:
        self._began, self._due = time.monotonic(), _FIRST_LINE
        self._pace, self._looked = _Pace(), -math.inf

    def __call__(self, look: Callable[[], Progress]) -> None:
        if (elapsed := time.monotonic() - self._began) >= self._looked + _FIRST_LINE:
            self._looked = elapsed
            self._pace.text(look())  # It must learn the pace between the lines too.
        if elapsed >= self._due:
            print(f"{duration(elapsed)}: {self._pace.text(look())}", file=sys.stderr, flush=True)
            self._due = elapsed + min(elapsed, _LONGEST_SILENCE)
