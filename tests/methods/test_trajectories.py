"""Increasing walks over the trajectories of a program with state files."""

import random
import shutil
import time

import numpy as np
import pytest

import hpc_rare
from benchmarks.noise import by_segments, gamble, gamble_truth, segments
from hpc_rare.methods.trajectories.plan import STATES_A_WALK
from tests.commands import ROOT, answer, kill_tree, wait_until

JOB = """
[model]
command = "./step.sh {{seed}} LOG"
state = ["x"]
horizon = 8

[goal]
above = 4

[method]
calls = 1000

[run]
seed = 1
"""
STEP = """
#!/bin/sh
read x < x
echo "$1" >> "$2"
echo $((x + ($1 % 10 < 3 ? 1 : -1))) | tee x
"""
TRUTH = gamble_truth(0.3, 4, 8)


@pytest.fixture
def project(project):
    project.write("job.toml", JOB.replace("LOG", str(project / "seeds")))
    project.write("step.sh", STEP)
    project.write("x", "0\n")
    return project


@pytest.mark.parametrize(
    ("ends", "truth"),
    [
        ({"horizon": 10, "above": 4}, gamble_truth(0.3, 4, 10)),
        ({"absorbed_below": -1, "above": 4}, (7 / 3 - 1) / ((7 / 3) ** 6 - 1)),
    ],
)
@pytest.mark.slow
def test_a_walk_full_of_ties_has_no_bias_and_an_honest_error(ends, truth):
    results = [by_segments(gamble, 0, seed, 1500, **ends) for seed in range(60)]
    ratios = np.array([result.estimate or 0 for result in results]) / truth
    claimed = np.median([result.cov for result in results if result.cov])
    # The estimates are skewed, so their own spread is low just when their mean is.
    assert ratios.mean() == pytest.approx(1, abs=3 * claimed / 60**0.5)
    assert 0.6 < claimed / ratios.std() < 1.7
    assert sum(r.interval[0] <= truth <= r.interval[1] for r in results) >= 53


@pytest.mark.slow
def test_no_segment_is_replayed_and_the_failing_trajectories_can_be(project):
    result, out = project.run("--workers=2"), project / "runs/job"
    assert result["estimate"] == pytest.approx(TRUTH, rel=3.5 * result["cov"])
    seeds = project.lines("seeds")
    assert len(seeds) == len(set(seeds)) == result["calls"] <= 1000
    assert not (out / "states").exists()
    table = hpc_rare.export(out, "trajectories")
    for number in set(table["trajectory"]):
        own = {key: column[table["trajectory"] == number] for key, column in table.items()}
        assert own["segment"].tolist() == list(range(len(own["segment"])))
        path = np.where(own["seed"] % 10 < 3, 1, -1).cumsum()
        assert (own["coordinate"].tolist(), path[-1]) == (path.tolist(), 5)
    assert b"Failing trajectories" in hpc_rare.plot(out, project / "plot.svg").read_bytes()


@pytest.mark.slow
def test_kills_on_changing_ranks_change_nothing_and_few_states_are_kept(project):
    clean, rng, allowed = project.run("--out=clean", "--workers=2"), random.Random(1), 0
    (project / "seeds").unlink()
    for ranks, workers in ((3, 2), (None, 3), (None, 1)):
        goal = len(project.lines("seeds")) + rng.randint(150, 200)
        words = f"--workers={workers}", "--set=run.checkpoint_interval=0.3"
        process = project.start("run", "job.toml", *words, ranks=ranks)
        wait_until(lambda: len(project.lines("seeds")) > goal)  # noqa: B023
        time.sleep(0.01 * rng.random())
        kill_tree(process)
        allowed += workers
        states = list((project / "runs/job/states").iterdir())
        assert len(states) < 2 * STATES_A_WALK * clean["details"]["walks"]
    assert answer(project.run()) == answer(clean)
    assert len(project.lines("seeds")) <= clean["calls"] + allowed
    assert not (project / "runs/job/states").exists()
    assert not list((project / "runs/job").glob("simulations/*"))


@pytest.mark.slow
def test_each_trajectory_keeps_its_own_inputs(project):
    """A trajectory whose `up` is 0 never rises, so half of the probability is left."""
    project.write("step.sh", STEP.replace("< 3", "< 3 * $3"))
    job = JOB.replace("LOG", "/dev/null {{up}}")
    project.write("job.toml", '[inputs]\nup = { distribution = "bernoulli", p = 0.5 }\n' + job)
    result = project.run("--workers=2")
    assert result["estimate"] == pytest.approx(TRUTH / 2, rel=3.5 * result["cov"])
    assert set(hpc_rare.export(project / "runs/job", "trajectories")["up"]) == {1}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.horizon=", "say when a trajectory ends"),
        ("model.state=", "would be ignored without the files"),
        ("model.state=../x", "must lie inside"),
        ("method.calls=20", "counts segments"),
        ("method.name=bmp", "cannot follow trajectories"),
        ("model.command=./step.sh 1 log", "seed does not reach"),
    ],
)
def test_a_wrong_job_is_refused(project, setting, message):
    assert message in project.refused("run", "job.toml", "--set", setting)


def test_a_program_that_leaves_its_state_as_it_was_stops_the_run(project):
    project.write("step.sh", STEP.replace(" | tee x", ""))
    assert "changed none of the files" in project.refused("run", "job.toml", status=1)


def test_check_shows_no_internal_input_and_notices_a_fixed_seed(project):
    project.write("step.sh", "#!/bin/sh\necho 0.5 | tee x\n")
    shown = project.call("check", "job.toml").stdout
    assert "ignore its seed" in shown
    assert "parent" not in shown


@pytest.mark.skipif(not shutil.which("lmp"), reason="needs LAMMPS")
@pytest.mark.slow
def test_a_chain_in_lammps_agrees_with_brute_force(tmp_path):
    keys = {"above": 1.4, "calls": 800, "walks": 30, "workers": 6, "seed": 1}
    result = hpc_rare.run(ROOT / "jobs/chain.toml", out=tmp_path, **keys)
    assert result.estimate == pytest.approx(0.068, rel=3.5 * result.cov)
    assert result.cov < 0.8


@pytest.mark.parametrize("stop", [[], ["--set=run.max_calls=330"]], ids=["finished", "unfinished"])
@pytest.mark.slow
def test_a_raised_budget_keeps_all_that_was_done(project, stop):
    first = project.run("--set=method.calls=400", *stop, status=75 * bool(stop))
    result, seeds = project.run("--workers=2"), project.lines("seeds")
    assert first["calls"] < 700 < len(seeds) == len(set(seeds)) == result["calls"] <= 1000
    assert result["estimate"] == pytest.approx(TRUTH, rel=3.5 * result["cov"])


def test_trajectories_that_pass_only_by_a_lucky_jump_bring_a_warning():
    results = [segments(0.5, 4.5, 10, 6000)(seed=seed) for seed in range(4)]
    assert all(result.warnings for result in results)
