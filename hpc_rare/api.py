"""The Python interface."""

import contextlib
import numbers
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_rare.core import JobError, Result
from hpc_rare.models.reference import Reference
from hpc_rare.runtime.launch import StartPool, run_together
from hpc_rare.runtime.stop import Stop

if TYPE_CHECKING:
    from hpc_rare.runner.stored import Run

Inputs = int | Mapping[str, Any]
Function = Callable[..., Any] | str | None
Place = str | os.PathLike[str]

_KEYS_FOR_CODE = {
    "model": ("python", "step", "coordinate"),
    "method": ("kernel", "sampler"),
    "dependence": ("log_density",),
}


def probability(g: Function, inputs: Inputs, **keywords: Any) -> Result:
    """Estimate P[g(X) > above] or P[g(X) < below].

    Under ``mpiexec`` every rank makes the same call, and gets the result.

    Parameters
    ----------
    g : callable, str or None
        The model. If its parameters are the input names it receives each by name; otherwise one
        array, ``(d,)``, or ``(n, d)`` with ``vectorized=True``. None goes with ``command=``.
    inputs : int or dict
        A number of standard normal inputs, or for each name a SciPy distribution or a table as
        in the job file.
    **keywords
        The job file's keys, such as `above`, `cov`, `walks` and `seed`; `method`, the method's
        name; and `out`, `workers` and `accept_model_change`, as for `run`.

    Raises
    ------
    JobError
        Something is wrong with the arguments. The model has not been called.
    ModelError
        The model failed. With `out`, the work so far is kept.

    Examples
    --------
    >>> result = probability(lambda x: x[:, 0], 1, above=5, vectorized=True, seed=1)
    >>> result.interval[0] < 2.8665e-7 < result.interval[1]
    True
    """
    return _estimate("probability", g, inputs, **keywords)


def quantile(g: Function, inputs: Inputs, **keywords: Any) -> Result:
    """Estimate the output passed with a given `probability`, in the "upper" or "lower" `tail`.

    The arguments are otherwise those of `probability`.

    Examples
    --------
    >>> result = quantile(lambda x: x[:, 0], 1, probability=1e-9, vectorized=True, seed=1)
    >>> round(result.estimate, 1)
    6.0
    """
    return _estimate("quantile", g, inputs, **keywords)


def mean(g: Function, inputs: Inputs, **keywords: Any) -> Result:
    """Estimate E[g(X)], or with `above` or `below` the mean beyond that threshold.

    With ``log_output=True``, `g` returns a logarithm, and the estimate and interval are those of
    log E[exp g(X)]. The arguments are otherwise those of `probability`.

    Examples
    --------
    >>> result = mean(lambda x: x[:, 0], 1, above=4, vectorized=True, seed=1)
    >>> round(result.estimate, 1)
    4.2
    """
    return _estimate("mean", g, inputs, **keywords)


def path_probability(start: Any, step: Function, coordinate: Function, **keywords: Any) -> Result:
    """Estimate the probability that a random path reaches a set B before a set A.

    Parameters
    ----------
    start : array_like, (d,)
    step : callable
        ``step(x, noise)`` moves positions ``(n, d)`` one step on. `noise` holds standard normals,
        ``(n, d)`` or ``(n, noise)``, and must be the only source of randomness.
    coordinate : callable
        The reaction coordinate of positions, ``(n,)``. B is where it exceeds `above`, and A is
        where it is at most `absorbed_below`.
    **keywords
        As for `probability`. `above` is 1 and `absorbed_below` is 0 unless given.

    Examples
    --------
    >>> def gamble(x, noise):
    ...     return x + (2 * (noise > 0) - 1)
    >>> result = path_probability([1], gamble, lambda x: x[:, 0], above=9, seed=1)
    >>> round(result.estimate, 1)
    0.1
    """
    keywords = {"above": 1, **keywords, "start": start, "step": step, "coordinate": coordinate}
    return _estimate("probability", None, {}, **keywords)


def run(
    job: Place,
    *,
    out: Place | EllipsisType | None = ...,
    workers: int | None = None,
    accept_model_change: bool = False,
    **keywords: Any,
) -> Result:
    """Run a job file.

    Parameters
    ----------
    job : path
    out : path or None, optional
        The run directory, by default the command's: ``runs/NAME``. The same call resumes it.
        With None, nothing is written.
    workers : int, optional
        Worker processes to start. Without it the model is called in this process.
    accept_model_change : bool
        Resume although the model's code or files have changed.
    **keywords
        Job file keys to override.
    """
    from hpc_rare.job.file import default_out, read_tables

    def read(given: dict[str, Any]) -> tuple[dict[str, Any], Path]:
        tables = read_tables(Path(job))
        for name, table in given.items():
            tables[name] = {**tables.get(name, {}), **table}
        return tables, Path(job).parent

    out = default_out(Path(job)) if isinstance(out, EllipsisType) else out
    return _execute(read, keywords, out, workers, accept_model_change)


def load(
    out: Place,
    *,
    above: float | Sequence[float] | None = None,
    below: float | Sequence[float] | None = None,
    quantile: float | None = None,
    mean: bool = False,
) -> Result:
    """Answer from a run directory alone, with no model call. Safe while the run goes on.

    Without keywords the question is the job's own. `quantile` is a probability, in the tail that
    the run explored. `mean` with `above` or `below` is the conditional mean.
    """
    from hpc_rare.job.goal import other_goal

    with _opened(out) as stored:
        return stored.result(other_goal(stored.job.goal, above, below, quantile, mean))


def export(out: Place, what: str = "evaluations") -> dict[str, np.ndarray]:
    """A table from a run directory, as named columns.

    Parameters
    ----------
    what : "evaluations", "failures", "drivers" or "curve"
        Every stored point with its `output` and `status`; states in the failure domain; each
        input's usual and failing values, the strongest first;
        or the tail's `probability` at each `threshold`, with a pointwise band from `low` to `high`.
    """
    with _opened(out) as stored:
        return stored.table(what, Path(out))


def design(out: Place, points: int) -> dict[str, np.ndarray]:
    """The next points to simulate, by GP-SUR on a run's stored evaluations, as named columns."""
    if not (isinstance(points, numbers.Integral) and 1 <= points <= 1000):
        raise JobError(f"points: must be a whole number from 1 to 1,000, not {points!r}")
    with _opened(out) as stored:
        return stored.design(Path(out), points)


def plot(out: Place, file: Place | None = None) -> Path:
    """Draw the figures that fit a run into one PNG, SVG or PDF `file`, and return its path.

    The default is ``plot.png`` in the run directory.
    """
    from hpc_rare.runner.plot import kind_of, save_figure

    if file is not None:
        kind_of(Path(file))
    with _opened(out) as stored:
        save_figure(stored, path := Path(out) / "plot.png" if file is None else Path(file))
    return path


@contextlib.contextmanager
def _opened(out: Place) -> Iterator["Run"]:
    """On one thread, as the run itself was, so that even the last digits are the same."""
    from threadpoolctl import threadpool_limits

    from hpc_rare.runner.stored import Run

    with threadpool_limits(1):
        yield Run.open(Path(out))


def _estimate(
    quantity: str,
    g: Function,
    inputs: Inputs,
    /,
    *,
    out: Place | None = None,
    workers: int | None = None,
    accept_model_change: bool = False,
    **keywords: Any,
) -> Result:
    named: Any = inputs
    if isinstance(inputs, numbers.Integral):
        named = {"x": {"distribution": "normal", "mean": 0, "std": 1, "size": inputs}}

    def read(given: dict[str, Any]) -> tuple[dict[str, Any], Path]:
        if not isinstance(named, Mapping):
            raise JobError("inputs: give a number of standard normals, or a dict of distributions")
        return {**given, "inputs": named}, Path.cwd()

    keywords = {**keywords, "quantity": quantity, "python": g}
    return _execute(read, keywords, out, workers, accept_model_change)


def _execute(
    read: Callable[[dict[str, Any]], tuple[dict[str, Any], Path]],
    keywords: dict[str, Any],
    out: Place | None,
    workers: int | None,
    accept_model_change: bool,
) -> Result:
    if workers is not None and not (isinstance(workers, numbers.Integral) and workers >= 1):
        raise JobError(f"workers: must be a whole number from 1, not {workers!r}")
    for table, keys in _KEYS_FOR_CODE.items():
        for key in keys:
            if keywords.get(key) is not None and not isinstance(keywords[key], str):
                keywords[key] = Reference.to(f"{table}.{key}", keywords[key])

    def lead(start_pool: StartPool) -> Result:
        # Imported here, because only the leading rank needs them.
        from hpc_rare.job.job import Job, tables_from_keywords
        from hpc_rare.runner.execute import execute

        job = Job.read(*read(tables_from_keywords(keywords)))
        return execute(
            job, None if out is None else Path(out), start_pool, stop, accept_model_change
        )

    with Stop().listening() as stop:
        result = run_together(lead, workers, stop)
    if result.stopped_by == "SIGINT":
        raise KeyboardInterrupt  # The run is saved; Ctrl-C should still end the user's program.
    return result
