"""The Python interface."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from hpc_rare.core import JobError
from hpc_rare.keywords import (
    Function,
    JobKeywords,
    Keywords,
    Place,
    listing_keywords,
    with_references,
)
from hpc_rare.report.result import Result
from hpc_rare.runtime.launch import StartPool, run_together
from hpc_rare.runtime.stop import Stop

if TYPE_CHECKING:
    from hpc_rare.reading.run import Run

Inputs = int | Mapping[str, Any] | None

_STANDARD_NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


@listing_keywords
def probability(g: Function, inputs: Inputs, **keywords: Unpack[Keywords]) -> Result:
    """Estimate P[g(X) > above] or P[g(X) < below].

    Under ``mpiexec`` every rank makes the same call, and gets the result.

    Parameters
    ----------
    g : callable or str or None
        The model. If its parameters are the input names it receives each by name; otherwise one
        array, ``(d,)``, or ``(n, d)`` with ``vectorized=True``. None goes with ``command=``,
        or with formulas that need no model.
    inputs : int or dict
        A number of standard normal inputs, or for each name a SciPy distribution or a table as
        in the job file.
    **keywords
        The job file's keys, such as `above`, `cov`, `walks` and `seed`; `method`, the method's
        name; and `out`, `workers` and the other keywords of `run`.

    Returns
    -------
    Result
        The estimate, its interval, and any warnings.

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


@listing_keywords
def quantile(g: Function, inputs: Inputs, **keywords: Unpack[Keywords]) -> Result:
    """Estimate the output passed with a given `probability`, in the "upper" or "lower" `tail`.

    Parameters
    ----------
    g : callable or str or None
        The model, as for the function `probability`.
    inputs : int or dict
        The inputs, as for that function.
    **keywords
        `probability` is the small probability with which the quantile is passed, such as 1e-6.
        `tail` is "upper", the default, or "lower". The other keywords are those of that function.

    Returns
    -------
    Result
        Its estimate and interval are in the units of the output.

    Examples
    --------
    >>> result = quantile(lambda x: x[:, 0], 1, probability=1e-9, vectorized=True, seed=1)
    >>> round(result.estimate, 1)
    6.0
    """
    return _estimate("quantile", g, inputs, **keywords)


@listing_keywords
def mean(g: Function, inputs: Inputs, **keywords: Unpack[Keywords]) -> Result:
    """Estimate E[g(X)], or with `above` or `below` the mean beyond that threshold.

    Parameters
    ----------
    g : callable or str or None
        The model, as for `probability`.
    inputs : int or dict
        The inputs, as for `probability`.
    **keywords
        As for `probability`. With `probability` and `tail`, as for `quantile`, it is the expected
        shortfall. With ``log_output=True``, `g` returns a logarithm, and so does the result.

    Returns
    -------
    Result
        Its estimate and interval are in the units of the output.

    Examples
    --------
    >>> result = mean(lambda x: x[:, 0], 1, above=4, vectorized=True, seed=1)
    >>> round(result.estimate, 1)
    4.2
    """
    return _estimate("mean", g, inputs, **keywords)


@listing_keywords
def path_probability(
    start: Any, step: Function, coordinate: Function, **keywords: Unpack[Keywords]
) -> Result:
    """Estimate the probability that a random path reaches a set B before a set A.

    Parameters
    ----------
    start : array_like, (d,)
        The position at which every path begins.
    step : callable
        ``step(x, noise)`` moves positions ``(n, d)`` one step on. `noise` holds standard normals,
        ``(n, d)`` or ``(n, noise)``, and must be the only source of randomness.
    coordinate : callable
        The reaction coordinate of positions, ``(n,)``. B is where it exceeds `above`, and A is
        where it is at most `absorbed_below`.
    **keywords
        As for `probability`. `above` is 1 and `absorbed_below` is 0 unless given.

    Returns
    -------
    Result
        The estimate, its interval, and any warnings. Each path counts as one call.

    Examples
    --------
    >>> def gamble(x, noise):
    ...     return x + (2 * (noise > 0) - 1)
    >>> result = path_probability([1], gamble, lambda x: x[:, 0], above=9, seed=1)
    >>> round(result.estimate, 1)
    0.1
    """
    given = {"above": 1} | {key: value for key, value in keywords.items() if value is not None}
    given |= {"start": start, "step": step, "coordinate": coordinate}
    return _estimate("probability", None, {}, **given)


@listing_keywords
def run(job: Place, **keywords: Unpack[JobKeywords]) -> Result:
    """Run a job file.

    Parameters
    ----------
    job : path
        The TOML file. The paths in it are relative to its folder.
    **keywords
        Keys of the job file to override, and the other parameters below.

    Other Parameters
    ----------------
    out : path or None, optional
        The run directory, which the same call resumes. By default it is ``runs/NAME``, as for the
        command. With None, nothing is written.
    workers : int, optional
        The number of worker processes to start. By default the model is called in this process.
    executor : concurrent.futures.Executor, optional
        Runs the simulations, such as on a Dask cluster. `workers` is then how many run at a time.
    accept_model_change : bool, optional
        Resume although the model's code or files have changed.
    retry_failed : bool, optional
        Simulate the points that have crashed again.

    Returns
    -------
    Result
        The answer to the job's goal.
    """
    from hpc_rare.job.file import default_out, read_tables

    keywords.setdefault("out", default_out(Path(job)))
    return _execute(lambda: read_tables(Path(job)), Path(job).parent, **keywords)


def load(
    out: Place,
    *,
    above: float | Sequence[float] | None = None,
    below: float | Sequence[float] | None = None,
    quantile: float | None = None,
    mean: bool = False,
    event: str | None = None,
) -> Result:
    """Answer from a run directory alone, with no model call. Safe while the run goes on.

    Without keywords, the question is the job's own.

    Parameters
    ----------
    out : path
        The run directory.
    above, below : float or sequence of float, optional
        Ask for the probability beyond other thresholds, in the tail that the run explored.
    quantile : float, optional
        Ask for the output that is passed with this probability, in that tail.
    mean : bool, optional
        Ask for the mean. With `above` or `below`, it is the mean beyond that threshold, and with
        `quantile` the expected shortfall.
    event : str, optional
        By itself, ask for the probability of another event, such as ``"sag > 10"``.

    Returns
    -------
    Result
        The answer, with the warnings that apply to it.

    Raises
    ------
    JobError
        The run cannot answer this question.
    """
    from hpc_rare.job.goal import other_goal
    from hpc_rare.reading.events import answer_event

    with _opened(out) as stored:
        if event is not None:
            if mean or any(each is not None for each in (above, below, quantile)):
                raise JobError("ask for an event by itself")
            return answer_event(stored, Path(out), event)
        return stored.result(other_goal(stored.job.goal, above, below, quantile, mean))


def export(out: Place, what: str = "evaluations") -> dict[str, np.ndarray]:
    """A table from a run directory, as named columns.

    Parameters
    ----------
    out : path
        The run directory.
    what : str, optional
        The table, which is one of these:

        - "evaluations": every stored point, with its `output` and `status`.
        - "failures": a sample of the inputs given the event.
        - "drivers": each input's usual and failing values, the most influential first.
        - "sensitivity": the `derivative` of log p by each `parameter` of each `input`, with an
          interval from `low` to `high`.
        - "design-values": the signed `alpha`, `design_value`, `characteristic` and
          `partial_factor` of each `input`, for each failure `mode`.
        - "trajectories": each `segment` of each failing `trajectory`, with its `seed`.
        - "curve": the `probability` at each `threshold`, with an interval from `low` to `high`.
        - "elements": the `probability` at each `index` of the arrays that the event compares.

    Returns
    -------
    dict of str to ndarray
        One array, ``(n,)``, for each column.
    """
    from hpc_rare.reading.tables import table

    with _opened(out) as stored:
        return table(stored, Path(out), what)


def design(out: Place, points: int) -> dict[str, np.ndarray]:
    """Propose the next points to simulate, from a run's stored simulations.

    Kriging is fitted to those simulations, and the points are the ones that are expected to
    remove the most uncertainty from the answer (stepwise uncertainty reduction).

    Parameters
    ----------
    out : path
        The run directory.
    points : int
        The number of points, from 1 to 1,000.

    Returns
    -------
    dict of str to ndarray
        One array, ``(points,)``, for each input, in physical units.
    """
    from hpc_rare.reading import tables

    if not (isinstance(points, int | np.integer) and 1 <= points <= 1000):
        raise JobError(f"points: must be a whole number from 1 to 1,000, not {points!r}")
    with _opened(out) as stored:
        return tables.design(stored, Path(out), points)


def plot(out: Place, file: Place | None = None) -> Path:
    """Draw the figures that fit a run into one PNG, SVG or PDF `file`, and return its path.

    Parameters
    ----------
    out : path
        The run directory.
    file : path, optional
        Its suffix chooses the format. The default is ``plot.png`` in the run directory.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """
    from hpc_rare.reading.plot import kind_of, save_figure

    path = Path(out) / "plot.png" if file is None else Path(file)
    if file is not None:
        kind_of(path)
    with _opened(out) as stored:
        save_figure(stored, path)
    return path


def review(out: Place, file: Place) -> Path:
    """Write one self-contained HTML page on a run, for a reviewer, and return its path.

    Parameters
    ----------
    out : path
        The run directory.
    file : path
        The page's name, which must end in ``.html``.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """
    from hpc_rare.reading.review import review_page
    from hpc_rare.storage import durable

    if (path := Path(file)).suffix.lower() not in (".html", ".htm"):
        raise JobError(f"{path}: the page's name must end in .html")
    if not path.parent.is_dir():
        raise JobError(f"{path}: there is no folder {path.parent}")
    with _opened(out) as stored:
        durable.replace(path, review_page(stored, Path(out)))
    return path


@contextlib.contextmanager
def _opened(out: Place) -> Iterator["Run"]:
    """A stored run, read on one thread as it was computed, so that the last digits agree."""
    from threadpoolctl import threadpool_limits

    from hpc_rare.reading.run import Run

    with threadpool_limits(1):
        yield Run.open(Path(out))


def _estimate(quantity: str, g: Function, inputs: Inputs, /, **keywords: Any) -> Result:
    def tables() -> dict[str, Any]:
        if not inputs and (keywords.get("stochastic") or keywords.get("state")):
            return {}
        if isinstance(inputs, int | np.integer):
            return {"inputs": {"x": {**_STANDARD_NORMAL, "size": inputs}}}
        if not isinstance(inputs, Mapping):
            raise JobError("inputs: give a number of standard normals, or a dict of distributions")
        return {"inputs": inputs}

    if keywords.get("quantity") not in (None, quantity):
        raise JobError(f"quantity: would be ignored, since this function estimates a {quantity}")
    return _execute(tables, Path.cwd(), **keywords | {"quantity": quantity, "python": g})


def _execute(read: Callable[[], dict[str, Any]], folder: Path, /, **keywords: Any) -> Result:
    """Run the job that `read` gives, with these keywords on top. Its paths start in `folder`."""
    out, workers = keywords.pop("out", None), keywords.pop("workers", None)
    executor = keywords.pop("executor", None)
    flags = [bool(keywords.pop(key, False)) for key in ("accept_model_change", "retry_failed")]
    if workers is not None and not (isinstance(workers, int | np.integer) and workers >= 1):
        raise JobError(f"workers: must be a whole number from 1, not {workers!r}")
    keywords = with_references(keywords)

    def lead(start_pool: StartPool) -> Result:
        # Imported here, because only the leading rank needs them.
        from hpc_rare.job.job import Job
        from hpc_rare.job.tables import with_keywords
        from hpc_rare.methods.registry import method_tables
        from hpc_rare.runner.execute import Resuming, execute

        job = Job.read(with_keywords(read(), keywords, method_tables()), folder, method_tables())
        return execute(job, None if out is None else Path(out), start_pool, stop, Resuming(*flags))

    with Stop().listening() as stop:
        result = run_together(lead, int(workers or 0) or None, stop, executor)
    if result.stopped_by == "SIGINT":
        raise KeyboardInterrupt  # The run is saved; Ctrl-C should still end the user's program.
    return result
