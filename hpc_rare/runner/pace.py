"""How well a job will use its workers, and the number of pending simulations that suits them."""

from dataclasses import replace
from typing import NamedTuple

from hpc_rare.job.job import Job
from hpc_rare.methods.auto.keys import AutoTable
from hpc_rare.methods.base.keys import MOST_PENDING
from hpc_rare.methods.base.plan import Forecast
from hpc_rare.methods.steered.keys import why_not_steered
from hpc_rare.reading.run import Run
from hpc_rare.report.text import duration
from hpc_rare.runner.foresight import USUAL_PROBABILITY
from hpc_rare.runtime.occupancy import busy_share

WELL_USED = 0.7
"""If the workers are busy for less than this share of their time, `check` says how to raise it."""
_MOSTLY_IDLE = 0.5
"""Below this share, a run says so too as it starts."""
_FULL = 0.95
"""`pending = "auto"` aims at this share in the middle of a run. The start of a run is less busy."""
_PENDING_A_WORKER = (0, 2, 3, 5, 8, 12, 16, 24, 32, 48)
"""It takes the first of these that gets there, since each step costs some accuracy."""
_CALLS_A_WORKER = 60
"""Each worker needs a budget of this many calls to be well used."""
_LONG = 600
"""A model is called too slow for `walks` if the run would take more seconds than these."""


class Use(NamedTuple):
    """The share of their time for which the workers are busy, and words on how to raise it."""

    share: float
    remedy: str


def with_pending(job: Job, pending: int) -> Job:
    return replace(job, method=job.method.model_copy(update={"pending": pending}))


def suitable_pending(job: Job, workers: int) -> int:
    """The fewest pending simulations that keep so many workers busy, or as busy as any would."""
    if workers == 1:
        return 0
    if job.problem.by_arrival:
        return MOST_PENDING
    shares = {}
    for pending in (min(each * workers, MOST_PENDING) for each in _PENDING_A_WORKER):
        run = Run(with_pending(job, pending), {})
        shares[pending] = _share(run.method.plan(run.findings).forecast(USUAL_PROBABILITY), workers)
        if shares[pending] >= _FULL:
            break
    return max(shares, key=shares.__getitem__)


def _share(forecast: Forecast, workers: int) -> float:
    work = forecast.parallel_tasks, forecast.step_points, forecast.in_order
    return float(busy_share(workers, *work))


def use(job: Job, forecast: Forecast, workers: int) -> Use:
    """For a model whose run times vary as a nonlinear solver's do."""
    key = forecast.key
    most = max(1, int(forecast.calls / _CALLS_A_WORKER))
    fewer = f"raise method.calls, or start no more than {most:,} workers"
    if key != "method.pending":
        return Use(_share(forecast, workers), f"raise {key}" if key else "start fewer workers")
    if job.problem.by_arrival:
        return Use(min(1.0, most / workers), fewer)
    has_enough = (getattr(job.method, "pending", None) or 0) >= suitable_pending(job, workers)
    return Use(_share(forecast, workers), fewer if has_enough else 'set method.pending = "auto"')


def idling(job: Job, forecast: Forecast, workers: int) -> str:
    """Words for the start of a run that would leave most of its workers idle."""
    if workers == 1 or (found := use(job, forecast, workers)).share >= _MOSTLY_IDLE:
        return ""
    return (
        f"Most of the {workers:,} workers will be idle: they are busy for about {found.share:.0%} "
        f"of the time, if run times vary as a nonlinear solver's do. For more, {found.remedy}."
    )


def too_slow(job: Job, forecast: Forecast, workers: int, seconds: float) -> str:
    """Words for the start of a run that gives `walks` a model of so many seconds a call."""
    keys, total = job.method, forecast.calls * seconds / workers
    name = keys.first_choice(job.problem).keys.name if isinstance(keys, AutoTable) else keys.name
    if name != "walks" or total < _LONG or why_not_steered(job.problem):
        return ""
    return (
        f"A simulation takes {duration(seconds)}, and `walks` needs about {forecast.calls:,.0f} of "
        f'them, which would take {duration(total)}. Set method.name = "auto" and method.calls: a '
        "few thousand calls are usually enough."
    )
