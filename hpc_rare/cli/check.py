"""`hpc-rare check`."""

import json
import shutil
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from hpc_rare.cli.streams import claim_stdout
from hpc_rare.core import Code, Diagnostic, Floats, ModelError, State
from hpc_rare.formulas.scope import OUTPUT
from hpc_rare.job.fits import describe_fit
from hpc_rare.job.job import Job
from hpc_rare.job.problem import Problem
from hpc_rare.methods.auto.keys import AutoTable
from hpc_rare.methods.base.plan import Forecast
from hpc_rare.methods.trajectories.plan import Trajectories
from hpc_rare.models.command import Command
from hpc_rare.models.consistency import (
    IGNORES_SEED,
    examine,
    ignore_their_seeds,
    refuse_mixing,
    trial_points,
)
from hpc_rare.models.model import Doubts, Model, Outcome
from hpc_rare.models.placement import VARIABLES, Placement
from hpc_rare.models.segments import PLACE
from hpc_rare.reading.run import Run, data_doubts, read_job
from hpc_rare.report.fields import plain, warning_fields
from hpc_rare.report.numbers import unit_of
from hpc_rare.report.text import duration, table
from hpc_rare.runner import pace, resume
from hpc_rare.runner.existing import existing_work
from hpc_rare.runner.foresight import setup_doubts, shortfalls
from hpc_rare.runner.states import disk_for_states
from hpc_rare.runtime.chunks import CHEAP

_OWN_SECONDS_A_CALL = 1e-6
"""The package's own time for each call, a little worse than the benchmarks measure it."""
_OWN_SECONDS_A_VALUE = 2e-8
"""The package's own time for each input value of a call, also a little worse than measured."""
_MASTER_MESSAGES_A_SECOND = 8000
"""The messages that the master can handle in a second, a little fewer than measured."""
_POINTS_A_VECTORIZED_CALL = 200
"""About the fewest points that a round of walks hands to a vectorized model."""
_TIMED_WELL = 0.005
"""A coarse call must take more seconds than this for its timing to be worth a warning."""
_COST_MARGIN = 3
"""A coarse call brings a warning if it takes this many times its stated cost."""
_QUICK = 5.0
"""A command that takes fewer seconds than this is also tried at some wide points."""
_WIDE_POINTS = 8
"""Their number. They come in opposite pairs, so that each input is both high and low."""
_WIDE_SPREAD = 2.0
"""At this spread, a solver that gives up near failure does so at some of them."""
_MOST_VALUES_SHOWN = 12
"""The most values of the test point that are printed, which is about two lines."""
_BASE_MEMORY = 130e6
"""The bytes that the master needs for its libraries."""
_MEMORY_A_STORED_BYTE = 1.5
"""The master holds all that it stores, and at the end also a copy of the failures."""
_MEMORY_A_JOURNALED_CALL = 170
"""The bytes that the master needs for each entry of the journal's index."""

_USUAL_POINT_FAILS = Diagnostic(
    Code.LIKELY_SLIP,
    "The test point is near the inputs' medians, and is in the event already. If the event should "
    "be rare, check the side of its comparison, and the units.",
)


def check(
    job: Path, settings: tuple[str, ...], probability: float, workers: int, as_json: bool
) -> None:
    stdout = claim_stdout()
    read = resume.settle(read_job(job, settings), {}, workers)
    run = Run(read, existing := existing_work(read))
    warnings = [*read.cautions(), *data_doubts(existing)]
    method = run.method.plan(run.findings)
    forecast, fixed = method.forecast(probability), method.forecast(0.1) == method.forecast(1e-20)
    if not read.method.needs_model:
        rows = [("warning", each.sentence) for each in warnings]
        text = f"{job} is valid.\n{table(rows)}" if warnings else ""
        data = json.dumps({"calls": 0, **warning_fields(warnings)})
        print(data if as_json else text or f"{job} is valid.", file=stdout, flush=True)
        return
    model, _ = read.build_model(None)
    VARIABLES.set(Placement(own_process=True).take(model.cores, model.gpus))
    model.simulator.prepare()
    model.check_seed()

    model, scratch = _keeping_its_files(model)
    point = read.scope.at(_typical_point(read.problem))
    began = time.perf_counter()
    outcome = model.evaluate(point)
    seconds = time.perf_counter() - began

    grain = read.grain(model)
    a_point = _seconds_a_point(seconds, model.simulator.vectorized and grain != "evaluation")
    plan = _plan(forecast, a_point, read.space.dimension, grain)
    plan["busy"], advice = _use(forecast, workers, plan["ranks"], a_point, read)
    if isinstance(method, Trajectories) and (states := getattr(model.simulator, "states", None)):
        plan["disk_bytes"] += disk_for_states(method, states.size() or 0)
        outcome.doubts |= _of_segments(model, point, outcome)
        shutil.rmtree(states.folder, ignore_errors=True)
    output = float(outcome.outputs[0])
    doubts = setup_doubts(model, read.space) | model.unused_constants() | outcome.doubts
    if (trial := trial_points(model, read.space)) is not None:
        doubts |= examine(model, trial)
    elif (
        isinstance(model.simulator, Command)
        and model.simulator.may_stop_unseen
        and not read.problem.course
    ):
        is_quick = seconds < _QUICK
        doubts |= _at_wide_points(read) if is_quick else {}
    refuse_mixing(doubts)
    warnings = [*shortfalls(read, method, probability), *warnings, *doubts.values()]
    goal = read.goal
    if goal.quantity == "probability" and not outcome.crashes and goal.sign * output > goal.level:
        warnings.append(_USUAL_POINT_FAILS)
    if plan["memory_bytes"] > psutil.virtual_memory().total:
        warnings.append(Diagnostic(Code.RESOURCES, "That is more memory than this machine has."))
    named = {name: values[0].tolist() for name, values in outcome.named.items()}
    deck, coarse = scratch and str(next(scratch.iterdir())), _try_coarse(model, point, seconds)
    warnings += coarse.pop("warnings", [])
    if as_json:
        found = {"output": output, "outputs": named, "deck": deck, "seconds_a_call": seconds}
        found = plain(found | ({"coarse": coarse} if coarse else {}), strict=True)
        print(
            json.dumps({**found, **plan, **warning_fields(warnings)}, indent=2),
            file=stdout,
            flush=True,
        )
        return
    name = read.method.name
    if isinstance(read.method, AutoTable):
        choice = read.method.first_choice(read.problem)
        name = f"{choice.keys.name}, since {choice.reason}"
    shown = f"{'in' if output else 'outside'} the event" if read.scope.event else f"{output:.6g}"
    given = "" if fixed else f", if the probability is {probability:g}"
    rows = [
        ("question", f"{read.goal}, by {name}"),
        ("inputs", f"{read.space.dimension - len(read.scope.hidden):,}"),
        *_laws(read, probability),
        ("test point", _point_text(model.values_at(point[0]))),
        ("output", f"{outcome.crashes.get(0) or shown}, in {duration(seconds)}"),
        *_readings(named or dict.fromkeys(outcome.lines, output), outcome.lines, read),
        *([("deck", f"{deck} has the files of this call")] if deck else []),
        *([("coarse", _coarse_text(coarse))] if coarse else []),
        ("calls", f"about {plan['calls']:,}{given}"),
        ("time", f"about {duration(plan['seconds'])} on one worker, plus any surrogate's training"),
        ("disk", f"about {plan['disk_bytes'] / 1e6:,.1f} MB"),
        ("memory", f"about {plan['memory_bytes'] / 1e6:,.0f} MB on the master"),
        ("workers", f"up to {plan['ranks'] - 1:,} can be kept busy; MPI needs one rank more"),
        ("busy", advice),
    ]
    if a_point < CHEAP <= seconds:
        slow = duration(forecast.calls * seconds)
        rows.append(("note", f"If the model in fact loops over its points, the time is {slow}."))
    rows += [("warning", each.sentence) for each in warnings]
    print(f"{job} is valid.\n{table(rows)}", file=stdout, flush=True)


def _of_segments(model: Model, point: Floats, first: Outcome) -> Doubts:
    """A doubt if the first segments of two more trajectories are the same as the test point's."""
    others = np.repeat(point, 2, axis=0)
    others[:, -len(PLACE)] += 1, 2
    outputs = np.append(first.outputs, model.evaluate(others, extreme=True).outputs)
    return {"seed": IGNORES_SEED} if ignore_their_seeds(outputs) else {}


def _at_wide_points(job: Job) -> Doubts:
    """The doubts about a command's outputs at a few points further out, where it may stop early."""
    scores = np.random.default_rng(0).standard_normal((_WIDE_POINTS // 2, job.space.dimension))
    points = job.space.to_physical(_WIDE_SPREAD * np.vstack([0 * scores[:1], scores, -scores]))
    with tempfile.TemporaryDirectory(prefix="hpc-rare-check-") as scratch:
        model = job.build_model(None)[0]
        assert isinstance(model.simulator, Command)
        model = replace(model, simulator=replace(model.simulator, scratch=Path(scratch)))
        return model.evaluate(job.scope.at(points), extreme=True).doubts


def _keeping_its_files(model: Model) -> tuple[Model, Path | None]:
    """A command then leaves its files in a new folder, which is returned too."""
    if not isinstance(model.simulator, Command):
        return model, None
    scratch = Path(tempfile.mkdtemp(prefix="hpc-rare-check-"))
    return replace(model, simulator=replace(model.simulator, keep=True, scratch=scratch)), scratch


def _try_coarse(model: Model, point: Floats, fine_seconds: float) -> State:
    """What the coarse model gives at the test point, if the job has one."""
    if (coarse := model.coarse) is None:
        return {}
    coarse.simulator.prepare()
    began = time.perf_counter()
    try:
        outcome = coarse.evaluate(point)
    except ModelError as error:
        raise ModelError(f"model.coarse: {error}") from None
    seconds, outputs = time.perf_counter() - began, outcome.named or {OUTPUT: outcome.outputs}
    dear = seconds > max(_TIMED_WELL, _COST_MARGIN * coarse.cost * fine_seconds)
    warning = Diagnostic(
        Code.RESOURCES,
        f"The coarse model took {seconds / fine_seconds:.2g} of the fine one's time here, and "
        f"model.coarse.cost is {coarse.cost:g}. The run would take longer than its budget "
        "suggests.",
    )
    found = {"outputs": {name: values[0].tolist() for name, values in outputs.items()}}
    return found | {"seconds_a_call": seconds, "warnings": [warning] if dear else []}


def _coarse_text(coarse: State) -> str:
    outputs = ", ".join(f"{name} {_shown(value)}" for name, value in coarse["outputs"].items())
    return f"{outputs}, in {duration(coarse['seconds_a_call'])}"


def _shown(output: float | list[float]) -> str:
    if isinstance(output, list):
        return f"an array of {len(output):,} values, from {min(output):.6g} to {max(output):.6g}"
    return f"{output:.6g}"


def _laws(job: Job, probability: float) -> list[tuple[str, str]]:
    """A row for each input that is fitted, or is a field."""
    rows = [(f"  {name}", describe_fit(*fit, probability)) for name, fit in job.fits().items()]
    for name, field in job.scope.fields.items():
        terms, share = field.expansion.basis.shape[1], np.sum(field.expansion.basis**2) / field.size
        axes = len(field.expansion.places[0])
        held = f"{terms:,} terms hold {share:.2%} of the variance"
        rows.append((f"  {name}", f"a field at {field.size:,} positions in {axes}D, whose {held}"))
    return rows


def _point_text(values: dict[str, float]) -> str:
    forms = {name: "{}" if isinstance(each, int) else "{:.6g}" for name, each in values.items()}
    pairs = [f"{name} = {forms[name].format(each)}" for name, each in values.items()]
    more = len(pairs) - _MOST_VALUES_SHOWN
    return ", ".join(pairs[:_MOST_VALUES_SHOWN]) + f", and {more:,} more" * (more > 0)


def _readings(outputs: State, lines: dict[str, str], job: Job) -> list[tuple[str, str]]:
    """A row for each of the model's outputs, with the line that it was read from."""
    sources = {name: f", from: {line}" for name, line in lines.items()}
    labels = {OUTPUT: "as read"} if len(outputs) == 1 else {}
    values = {name: _shown(v) + unit_of(name, job.labels.units) for name, v in outputs.items()}
    return [
        (f"  {labels.get(name, name)}", value + sources.get(name, ""))
        for name, value in values.items()
    ]


def _typical_point(problem: Problem) -> Floats:
    """A point near the medians. The medians themselves are often a model's singular point."""
    rng = np.random.default_rng(0)
    if problem.own_kernel is not None:
        return problem.own_kernel.to_physical(problem.own_kernel.draw(rng, 1))
    point = problem.space.to_physical(0.1 * rng.standard_normal((1, problem.space.dimension)))
    if problem.course:
        point[:, -len(PLACE) :] = 0
    return point


def _seconds_a_point(first_call: float, vectorized: bool) -> float:
    """A short vectorized call is mostly overhead and warming up, which many points will share."""
    shared = first_call / _POINTS_A_VECTORIZED_CALL
    return shared if vectorized and shared < CHEAP else first_call


def _use(
    forecast: Forecast, workers: int, ranks: float, seconds: float, job: Job
) -> tuple[float, str]:
    """The share of their time for which so many workers are busy, and words on how to raise it."""
    text = f"{workers:,} workers, {{:.0%}} of the time"
    if seconds < CHEAP or seconds * _MASTER_MESSAGES_A_SECOND < workers:
        return (share := min(1.0, (ranks - 1) / workers)), text.format(share)
    share, remedy = pace.use(job, forecast, workers)
    text = text.format(share) + " if run times vary as a nonlinear solver's do"
    return share, text + f". For more, {remedy}" * (share < pace.WELL_USED)


def _plan(forecast: Forecast, seconds: float, dimension: int, grain: str) -> dict[str, float]:
    own = _OWN_SECONDS_A_CALL + _OWN_SECONDS_A_VALUE * dimension
    disk, workers = forecast.disk_bytes, forecast.parallel_tasks
    memory = _BASE_MEMORY + _MEMORY_A_STORED_BYTE * disk
    if grain == "evaluation" or (grain == "auto" and seconds >= CHEAP):
        memory += forecast.calls * _MEMORY_A_JOURNALED_CALL
        disk += forecast.calls * (8 * dimension + 12)
        # Each task waits for its slowest point, so one among several has a worker for two points.
        points = forecast.parallel_tasks * forecast.step_points
        workers = points // 2 if forecast.parallel_tasks > 1 else points
        workers = min(workers, int(seconds * _MASTER_MESSAGES_A_SECOND))
    return {
        "calls": round(forecast.calls),
        "seconds": forecast.calls * (seconds + own),
        "disk_bytes": round(disk),
        "memory_bytes": round(memory),
        "ranks": max(1, workers) + 1,
    }
