"""Progress on stderr: a bar on a terminal, an occasional plain line in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from hpc_rare.core import Progress
from hpc_rare.report.text import duration

_REDRAW, _FIRST_LINE, _LONGEST_SILENCE = 0.2, 5.0, 600.0
"""Seconds. A bar is redrawn often enough to look alive. A log gets no line from a short run, and
only a few from a run of days."""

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
        task, shown = bar.add_task("", total=None), 0.0

        def watch(look: Callable[[], Progress]) -> None:
            nonlocal shown
            if time.monotonic() - shown > _REDRAW:
                now, shown = look(), time.monotonic()
                total = None if now.share is None else 1
                bar.update(task, description=now.text, total=total, completed=now.share)
                bar.refresh()

        yield watch


class _Lines:
    """Prints a line now and then, at intervals that double."""

    def __init__(self) -> None:
        self._began, self._due = time.monotonic(), _FIRST_LINE

    def __call__(self, look: Callable[[], Progress]) -> None:
        if (elapsed := time.monotonic() - self._began) >= self._due:
            print(f"{duration(elapsed)}: {look().text}", file=sys.stderr, flush=True)
            self._due = elapsed + min(elapsed, _LONGEST_SILENCE)
