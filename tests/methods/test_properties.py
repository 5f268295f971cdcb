"""What holds for every method: the answer depends on the job and the seed alone."""

import pickle
import random
from pathlib import Path

import numpy as np
import pytest

from hpc_rare.job.job import Job
from hpc_rare.methods.registry import METHODS
from hpc_rare.runner import resume
from hpc_rare.runner.stored import Run

NORMALS = {"x": {"distribution": "normal", "mean": 0, "std": 1, "size": 2}}
UNIFORMS = {"x": {"distribution": "uniform", "lower": 0, "upper": 1, "size": 2}}
SMALL = {"walks": 120, "batch_size": 40}
JOBS = {
    "probability": ({"above": [2, 3], "cov": 0.15}, SMALL),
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
    "bss": ({"above": 4}, {"name": "bss", "calls": 16, "points": 4, "walks": 100}),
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
    "budget": ({"quantity": "mean"}, {"calls": 3000, "batch_size": 6}),
}


def drive(job, rng=None):
    """Run a method by hand: in order, or shuffled and now and then saved and loaded."""
    method, out = Run.begin(job, {}).method, []
    while not method.done:
        while (not out or rng) and (task := method.ask()):
            out.append(task)
        task = out.pop(rng.randrange(len(out)) if rng else 0)
        if rng:
            task = pickle.loads(pickle.dumps(task))
        for _ in range(rng.randint(1, 30) if rng else 10**9):
            if task.done:
                break
            task.tell(np.round(task.ask().sum(axis=1), 9))
        method.tell(task)
        out += [task] * (not task.done)
        if rng and rng.random() < 0.2:
            method.progress()
            method.answer(job.goal)
            saved = {name: {**t.state(), "calls": t.calls} for name, t in method.tasks.items()}
            method, out = Run.begin(job, pickle.loads(pickle.dumps(saved))).method, []
    return method.answer(job.goal), sum(task.calls for task in method.tasks.values())


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("seed", [1, 2])
def test_order_and_restarts_change_nothing(name, seed):
    goal, method, *inputs = JOBS[name]
    tables = {"inputs": inputs[0] if inputs else NORMALS, "model": {"python": "a:b"}}
    tables |= {"goal": goal, "method": method, "run": {"seed": seed}}
    job = resume.settle(Job.read(tables, Path()), {})
    plain = drive(job)
    assert plain[0].estimate is not None
    assert drive(job, random.Random(seed)) == plain


def test_every_method_is_covered():
    assert {method.get("name", "walks") for _, method, *_ in JOBS.values()} == set(METHODS)
