"""What holds for every method: the answer depends on the job and the seed alone."""

import json
import pickle
import random
from pathlib import Path

import numpy as np
import pytest

from hpc_rare.core.task import is_coarse, tell
from hpc_rare.formulas.seed import seeds_of
from hpc_rare.job.job import Job
from hpc_rare.methods.active_learning.plan import Learning
from hpc_rare.methods.registry import METHODS, method_tables
from hpc_rare.methods.steered import plan as steered
from hpc_rare.reading.run import Run
from hpc_rare.report.fields import plain
from hpc_rare.runner import resume
from tests.methods.toy import TOY

NORMALS = {"x": {"distribution": "normal", "mean": 0, "std": 1, "size": 2}}
UNIFORMS = {"x": {"distribution": "uniform", "lower": 0, "upper": 1, "size": 2}}
SHIFTED = {"x": {"distribution": "normal", "mean": 2, "std": 1}}
NOISY = "noise", "trajectories"
SMALL = {"walks": 120, "batch_size": 40}


def total(x):
    return np.round(x.sum(axis=1), 9)


def noisy(x):
    return total(x[:, :2]) + seeds_of(x) % 100 / 100


def yes_or_no(x):
    return 1.0 * (x[:, 0] > 4.3)


JOBS = {
    "walks": ({"above": [2, 3], "cov": 0.15}, SMALL),
    "strict": ({"above": 3}, {**SMALL, "ties": "strict", "kernel": "gibbs"}),
    "quantile": ({"quantity": "quantile", "probability": 0.01, "cov": 0.02}, SMALL),
    "topped up": (
        {"quantity": "quantile", "probability": 0.01, "confidence": 0.9999},
        {"walks": 30},
    ),
    "mean": ({"quantity": "mean", "above": 1, "cov": 0.02}, {**SMALL, "depth": 5}),
    "bmp": ({"above": 4}, {"name": "bmp", "calls": 14, "points": 4, "walks": 100}),
    "guided": ({"above": 4}, {"walks": 500, "batch_size": 250}),
    "ak-mcs": ({"above": 2}, {"name": "ak-mcs", "calls": 14, "points": 4}),
    "bss": ({"above": 4}, {"name": "bss", "calls": 16, "points": 4, "samples": 300}),
    "meta-is": ({"above": 4}, {"name": "meta-is", "calls": 34, "points": 4, "walks": 100}),
    "smart": ({"above": 2}, {"name": "smart", "calls": 46, "points": 12}),
    "pce": ({"quantity": "mean"}, {"name": "pce"}),
    "importance": ({"above": 4}, {"name": "importance", "calls": 15_000}),
    "monte-carlo": ({"above": 2, "cov": 0.05}, {"name": "monte-carlo"}),
    "subset": ({"above": 4, "cov": 0.3}, {"name": "subset", "batch_size": 100}),
    "ams": ({"above": 4}, {"name": "ams", "batch_size": 50}),
    "form": ({"above": 4}, {"name": "form"}),
    "sorm": ({"above": 4}, {"name": "sorm"}),
    "lipschitz": ({"above": 1.5}, {"name": "lipschitz", "constant": 2, "calls": 200}, UNIFORMS),
    "repaired": ({"above": 0.5}, {"walks": 400, "batch_size": 200}, NORMALS, yes_or_no),
    "repaired pilot": ({"above": 0.5}, {"name": "importance", "calls": 30_000}, NORMALS, yes_or_no),
    "repaired quantile": (
        {"quantity": "quantile", "probability": 1e-5},
        {"walks": 400, "batch_size": 200},
        NORMALS,
        lambda x: np.maximum(100 * (x[:, 0] - 3.8), x[:, 1] - 5),
    ),
    "probed": ({"above": 4}, {"name": "bmp", "calls": 40, "points": 13, "walks": 100}),
    "ahead": ({"above": 4}, {"name": "bmp", "calls": 42, "points": 7, "pending": 14, "walks": 100}),
    "rounds ahead": ({"above": 4}, {"name": "steered", "calls": 400, "pending": 130}),
    "steered": ({"above": 4}, {"name": "steered", "calls": 210}),
    "auto": ({"above": 0.5}, {"name": "auto", "calls": 250}, NORMALS, yes_or_no),
    "levels": ({"above": 4}, {"name": "subset", "batch_size": 100, "levels": [1, 2, 3]}),
    "proposal": ({"above": 4, "cov": 0.04}, {"name": "importance", "proposal": SHIFTED}),
    "given": ({"above": 3, "given": 2}, {**SMALL, "until": 4}),
    "kriged mean": ({"quantity": "mean"}, {"name": "bmp", "calls": 14, "points": 4}),
    "geometric": ({"quantity": "mean"}, {"calls": 9000, "truncation": "optimal-geometric"}),
    "shortfall": ({"quantity": "mean", "probability": 1e-3}, {"name": "steered", "calls": 250}),
    "steered mean": ({"quantity": "mean"}, {"name": "steered", "calls": 210}),
    "budget": ({"quantity": "mean"}, {"calls": 3000, "batch_size": 6}),
}

COARSE = {"model": {"python": "a:b", "coarse": {"python": "a:c", "cost": 0.05}}}
STATES = {"limit_states": {"first": "u > 3.5", "second": "v > 2.5"}}
SEGMENTS = {"command": "true {{seed}}", "state": "x", "horizon": 4}
EITHER = {"event": "first or second"}
STUDIES = {
    "coarse": ({"above": 4}, {"name": "auto", "calls": 130}, COARSE),
    "limit states": (EITHER, {"name": "steered", "calls": 700}, STATES),
    "walked limit states": (EITHER, SMALL, STATES),
    "sweep": ({"event": "u > k"}, {"name": "auto", "calls": 30}, {"sweep": {"k": [3, 4]}}),
    "evidence": ({"event": "u > 3", "given": "v < 1"}, {"name": "steered", "calls": 850}, {}),
    "noise": ({"above": 4}, {"calls": 400}, {"model": {"python": "a:b", "stochastic": True}}),
    "trajectories": ({"above": 2}, {"calls": 600}, {"model": SEGMENTS}),
    "coarse study": (EITHER, {"name": "auto", "calls": 450}, COARSE | STATES),
}
"""Jobs with further tables. Their model has the named outputs u and v, if they ask for those."""


@pytest.fixture(autouse=True)
def with_the_toy(monkeypatch):
    monkeypatch.setitem(METHODS, "toy", TOY)


@pytest.fixture(autouse=True)
def short_training(monkeypatch, small_populations):
    monkeypatch.setattr(steered, "_FEWEST_STEPS", 100)


def job_for(name, seed):
    """A method without a small job of its own above runs at its defaults."""
    goal, method, *more = (JOBS | STUDIES).get(name, ({"above": 2}, {"name": name}))
    further = more.pop() if name in STUDIES else {}
    inputs, g = (*more, *(NORMALS, noisy if name in NOISY else total)[len(more) :])
    tables = {"inputs": inputs, "model": {"python": "a:b"}, **further}
    tables |= {"goal": goal, "method": method, "run": {"seed": seed}}
    return resume.settle(Job.read(tables, Path(), method_tables()), {}), g


def start(job, saved):
    run = Run(job, saved)
    return run.method.plan(run.findings)


def saved_and_loaded(plan):
    saved = {name: {**task.state(), "calls": task.calls} for name, task in plan.tasks.items()}
    return pickle.loads(pickle.dumps(saved))


def read_back(job, plan):
    """The findings as a stored run has them: from the tasks and the record, with no plan."""
    record = json.loads(json.dumps(plain(plan.findings.record())))
    findings = Run(job, saved_and_loaded(plan), {"findings": record}).findings
    findings.done = plan.done
    return findings


def step(task, g):
    if not task.uses_model:
        return task.tell(np.empty(0))
    outputs = g(points := task.ask()) * (0.95 if is_coarse(task) else 1)
    return tell(task, outputs, {"u": outputs, "v": points[:, 0]})


def drive(job, g, rng=None):
    """Run a method by hand: in order, or shuffled and now and then saved and loaded."""
    plan, out = start(job, {}), []
    while not plan.done:
        while (not out or rng) and (task := plan.ask()):
            out.append(task)
        task = out.pop(rng.randrange(len(out)) if rng else 0)
        if rng:
            task = pickle.loads(pickle.dumps(task))
        for _ in range(rng.randint(1, 30) if rng else 10**9):
            if task.done:
                break
            step(task, g)
        plan.tell(task)
        out += [task] * (not task.done)
        if rng and rng.random() < 0.2:
            plan.progress()
            assert read_back(job, plan).answer(job.goal).estimate == pytest.approx(
                plan.findings.answer(job.goal).estimate
            )
            plan, out = start(job, saved_and_loaded(plan)), []
    return plan


SLOW = {
    name: pytest.param(name, marks=pytest.mark.slow)
    for name in (
        *("coarse study", "coarse", "quantile", "evidence", "rounds ahead", "steered mean"),
        *("sweep", "shortfall", "limit states", "steered", "ahead", "noise", "meta-is"),
    )
}


@pytest.mark.parametrize(
    "name", [SLOW.get(n, n) for n in {**JOBS, **STUDIES, **METHODS, "toy": TOY}]
)
def test_order_restarts_and_storage_change_nothing(name, seed=1):
    job, g = job_for(name, seed)
    plans = drive(job, g), drive(job, g, random.Random(seed))
    answer = plans[0].findings.answer(job.goal)
    assert answer.estimate is not None
    assert plans[1].findings.answer(job.goal) == answer == read_back(job, plans[0]).answer(job.goal)
    assert len({sum(task.calls for task in plan.tasks.values()) for plan in plans}) == 1


@pytest.mark.slow
def test_a_replay_knows_what_the_run_knew_after_a_false_calm(monkeypatch):
    """One iteration is calm, so the run waits for all that is pending, and then has to go on."""

    def is_calm(plan, found):
        return plan.index == 6 and bool(plan.overlap.points)

    def chosen(restart_at):
        plan = start(job, {})
        while task := plan.ask():
            task.tell(g(task.ask()) if task.uses_model else np.empty(0))
            plan.tell(task)
            if restart_at and restart_at in plan.unfinished:
                list(iter(plan.ask, None))
                plan, restart_at = start(job, saved_and_loaded(plan)), None
        return plan.findings.points.tolist()

    keys = {"name": "bmp", "points": 8, "pending": 24, "calls": 72, "walks": 100, "modes": "trust"}
    monkeypatch.setitem(JOBS, "calm", ({"above": 4}, keys))
    monkeypatch.setattr(Learning, "is_calm", is_calm)
    monkeypatch.setattr("hpc_rare.methods.active_learning.plan._FEWEST_AN_INPUT", 1)
    job, g = job_for("calm", 1)
    assert chosen("simulations-00006") == chosen(None)
