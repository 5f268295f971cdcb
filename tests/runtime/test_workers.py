"""Workers that die, break, or cannot be started."""

import ctypes
import os
import pickle
import resource
import signal
import time

import numpy as np
import pytest

import hpc_rare
from hpc_rare.core import RunError
from hpc_rare.inputs.space import standard_space
from hpc_rare.models.model import Model
from hpc_rare.runtime import processes
from hpc_rare.runtime.messages import answer, unpack_reply
from hpc_rare.runtime.stop import Stop
from hpc_rare.runtime.worker import Worker
from tests import commands
from tests.commands import wait_until


class Simulator:
    vectorized = in_process = True

    def __init__(self, function):
        self._function = function

    def prepare(self):
        pass

    def __call__(self, points):
        return self._function(points[:, 0])


def model_of(function):
    return Model(Simulator(function), standard_space(1).columns)


def next_reply(workers):
    collected = []
    wait_until(lambda: collected.append(workers.collect(0.05)) or collected[-1])
    return collected[-1]


def test_one_workers_death_costs_no_other_its_simulation(tmp_path):
    def simulate(x):
        if x[0] < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        wait_until((tmp_path / "go on").exists)
        return 2 * x

    with processes.start_pool(model_of(simulate), 2) as workers:
        workers.submit("sound", Worker.evaluate, np.array([[3.0]]))
        workers.submit("fatal", Worker.evaluate, np.array([[-1.0]]))
        ticket, reply = next_reply(workers)
        assert ticket == "fatal"
        assert "worker process died" in str(reply.error)
        (tmp_path / "go on").touch()
        ticket, reply = next_reply(workers)
        assert (ticket, reply.outputs.tolist()) == ("sound", [6.0])


@pytest.mark.parametrize("fork", [os.fork, ctypes.PyDLL(None).fork], ids=["Python", "C"])
def test_a_death_is_noticed_while_the_models_own_child_lives_on(fork):
    def simulate(x):
        if fork() == 0:
            time.sleep(90)
        os._exit(1)

    with processes.start_pool(model_of(simulate), 1) as workers:
        workers.submit(None, Worker.evaluate, np.zeros((1, 1)))
        assert "worker process died" in str(next_reply(workers)[1].error)


def test_work_for_a_dead_worker_does_not_block_while_its_child_lives_on(tmp_path):
    def simulate(x):
        if os.fork() == 0:
            time.sleep(90)
            (tmp_path / "waited for").touch()
            os._exit(0)
        return x + os.getpid()

    with processes.start_pool(model_of(simulate), 1) as workers:
        workers.submit(None, Worker.evaluate, np.zeros((1, 1)))
        worker = int(next_reply(workers)[1].outputs[0])
        os.kill(worker, signal.SIGKILL)
        wait_until(lambda: not commands.is_running(worker))
        workers.submit(None, Worker.evaluate, np.zeros((10**6, 1)))
        assert next_reply(workers)[1].outputs[0] not in (0, worker)
    assert not (tmp_path / "waited for").exists()


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b"garbled", "UnpicklingError"),
        (pickle.dumps((Worker.evaluate, np.zeros((1, 1)))), "MemoryError"),
    ],
    ids=["unreadable work", "an error of our own"],
)
def test_whatever_goes_wrong_in_a_worker_comes_back_as_a_reply(message, cause):
    def exhaust(x):
        raise MemoryError

    error = unpack_reply(answer(Worker(model_of(exhaust), Stop()), message)).error
    assert isinstance(error, RunError)
    assert cause in str(error)


def test_more_workers_than_the_system_allows(project):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))

    project.python_job()
    message = project.refused("run", "job.toml", "--workers=30", preexec_fn=limit_files)
    assert "workers: cannot start 30 (Too many open files)" in message


@pytest.mark.parametrize("layout", [{}, {"ranks": 3}], ids=["processes", "mpi"])
@pytest.mark.slow
def test_messages_of_many_megabytes(project, layout):
    project.python_job("return a.sum(axis=1) + b")
    keys = {"above": 30, "walks": 2000, "batch_size": 1000, "grain": "batch"}
    job = (project / "job.toml").read_text().replace("std = 1 }", "std = 1, size = 500 }", 1)
    project.write("job.toml", job)
    tables = {"above": "goal", "grain": "run"}
    words = [f"--set={tables.get(key, 'method')}.{key}={value}" for key, value in keys.items()]
    alone = hpc_rare.run(project / "job.toml", out=None, **keys)
    assert commands.answer(project.run(*words, **layout)) == commands.answer(alone)
