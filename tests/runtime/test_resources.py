"""What a simulation is given, and workers or models that other tools provide."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import hpc_rare
from hpc_rare.models.dakota import read_results
from hpc_rare.models.model import Crash, SetupError
from tests.commands import answer, wait_until
from tests.runtime.test_processes import SMALL, small_reference
from tests.runtime.test_sick_machines import DRAWS, command_job, same

WALKS = {"above": 2, "walks": 40, "batch_size": 20, "seed": 1}


@pytest.mark.parametrize(("words", "ranks"), [(["--workers=2"], None), ([], 3)])
def test_each_simulation_has_its_own_cores_and_devices(project, words, ranks):
    seen = "$HPC_RARE_WORKER $OMP_NUM_THREADS $CUDA_VISIBLE_DEVICES ${PWD%/*}"
    lines = f'echo "{seen} $(grep Cpus_allowed_list /proc/$$/status)" >> "$HPC_RARE_JOB_DIR/seen"'
    command_job(project, lines, 'cores = 1\ngpus = 2\nscratch = "$TMPDIR/w$HPC_RARE_WORKER"')
    env = {"CUDA_VISIBLE_DEVICES": "4,5,6,7", "TMPDIR": str(project.folder)}
    project.run("--set=run.max_calls=20", *words, status=75, ranks=ranks, env=env)
    rows = [line.split() for line in sorted(set(project.lines("seen")))]
    assert [row[:4] for row in rows] == [
        ["0", "1", "4,5", str(project / "w0")],
        ["1", "1", "6,7", str(project / "w1")],
    ]
    if len(cores := sorted(os.sched_getaffinity(0))) > 1:
        assert [row[-1] for row in rows] == list(map(str, cores[:2]))


def test_check_gives_a_simulation_what_a_run_would(project):
    command_job(project, '[ "$HPC_RARE_WORKER $HPC_RARE_CORES" = "0 2" ] || exit 1', "cores = 2")
    assert "is valid" in project.call("check", "job.toml").stdout


def test_too_few_devices_or_an_unset_variable_are_named(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    with pytest.raises(hpc_rare.JobError, match="2 workers on this host need 1 each"):
        hpc_rare.probability(lambda x: x[0], 1, gpus=1, workers=2, **DRAWS)
    with pytest.raises(hpc_rare.RunError, match=r"\$NOWHERE is not set"):
        hpc_rare.probability(None, 1, command="echo {{x}}", scratch="$NOWHERE/x", **DRAWS)


def test_a_python_model_may_use_its_cores():
    def threads(x):
        return min(info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas")

    keys = DRAWS | {"above": 1.5, "calls": 5}
    assert hpc_rare.probability(threads, 1, cores=2, **keys).estimate == 1
    assert not hpc_rare.probability(threads, 1, **keys).estimate


def test_messages_go_in_pieces(project):
    project.python_job()
    project.write(
        "small.py", "import hpc_rare.runtime.mpi as m, hpc_rare.cli as c\nm._PIECE = 97\nc.main()"
    )
    assert answer(project.run(*SMALL, program=["small.py"], ranks=3)) == small_reference()


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_the_standard_executors(kind):
    spawned = {"mp_context": get_context("spawn")} if kind == "processes" else {}
    with (ProcessPoolExecutor if spawned else ThreadPoolExecutor)(2, **spawned) as executor:
        for sign in (1, -1):
            keys = WALKS | {"above": None, ("above" if sign > 0 else "below"): 2 * sign}
            result = hpc_rare.probability(lambda x: sign * x.sum(), 2, executor=executor, **keys)  # noqa: B023
            assert answer(result) == small_reference()


def test_a_dask_cluster_with_a_bad_worker():
    distributed = pytest.importorskip("distributed")

    def model(x):
        return np.nan if distributed.get_worker().name == 0 else x[0]

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with distributed.Client(dashboard_address=None, **options) as client:
        keys = DRAWS | {"on_failure": "safe", "grain": "evaluation", "calls": 20}
        result = hpc_rare.probability(model, 1, executor=client.get_executor(), **keys)
    assert same(result, hpc_rare.probability(lambda x: x[0], 1, **keys))


@pytest.mark.slow
def test_a_second_try_waits_for_a_sound_process_that_is_busy(tmp_path):
    def model(x):
        with contextlib.suppress(FileExistsError):
            (tmp_path / "faulty").symlink_to(str(os.getpid()))
        if (tmp_path / "faulty").readlink().name == str(os.getpid()):
            return np.nan
        with contextlib.suppress(FileExistsError):
            (tmp_path / "slow").touch(exist_ok=False)
            time.sleep(3)  # The faulty process could use up all its refusals meanwhile.
        return x[0]

    keys = DRAWS | {"on_failure": "safe", "grain": "evaluation", "calls": 8}
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as executor:
        result = hpc_rare.probability(model, 1, executor=executor, **keys)
    assert same(result, hpc_rare.probability(lambda x: x[0], 1, **keys))


def test_a_point_that_fails_in_every_process_of_an_executor_counts():
    def model(x):
        return np.nan if x[0] < -0.5 else x[0]

    keys = DRAWS | {"on_failure": "safe", "grain": "evaluation", "calls": 12}
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as executor:
        result = hpc_rare.probability(model, 1, executor=executor, **keys)
    assert "The model crashed at" in result.warnings[0]
    assert same(result, hpc_rare.probability(model, 1, **keys))


def test_an_executor_that_cannot_work_is_refused():
    (closed := ThreadPoolExecutor(1)).shutdown()
    causes = [(4, "must be"), (ThreadPoolExecutor, "not its class"), (closed, "after shutdown")]
    causes.append((SimpleNamespace(submit=lambda *work: 7, num_workers=1), "returned 7"))
    for executor, cause in causes:
        with pytest.raises(hpc_rare.JobError, match=f"executor: .*{cause}"):
            hpc_rare.probability(lambda x: x[0], 1, executor=executor, **DRAWS)


SERVER = """
import functools, sys, umbridge
from aiohttp import web

class Sum(umbridge.Model):
    get_input_sizes = lambda self, config: [1, 1]
    get_output_sizes = lambda self, config: [config.get("outputs", 1)]
    supports_evaluate = lambda self: True

    def __call__(self, vectors, config):
        (a,), (b,) = vectors
        if b > config.get("diverges", 99):
            raise ArithmeticError
        return [[a + b, a - b][: config.get("outputs", 1)]]

web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Sum("sum")], int(sys.argv[1]))
"""


def test_a_um_bridge_server_is_a_model(tmp_path, monkeypatch):
    pytest.importorskip("umbridge")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = {"url": f"http://127.0.0.1:{port}", "name": "sum"}

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def estimate(inputs=2, config=(), **keys):
        bridge = server | {"config": dict(config)}
        return hpc_rare.probability(None, inputs, umbridge=bridge, **DRAWS | keys)

    with subprocess.Popen([sys.executable, "-c", SERVER, str(port)]) as process:
        try:
            wait_until(is_listening)
            assert same(estimate(), hpc_rare.probability(lambda x: x[0] + x[1], 2, **DRAWS))
            difference = hpc_rare.probability(lambda x: x[0] - x[1], 2, **DRAWS)
            assert same(estimate(config={"outputs": 2}, formula="y1"), difference)
            assert estimate(config={"diverges": 1}, on_failure="safe").failed_calls > 0
            with pytest.raises(hpc_rare.JobError, match="takes 2 values, and the job has 3"):
                estimate(3)
        finally:
            process.kill()
    with pytest.raises(hpc_rare.JobError, match="no UM-Bridge server answers"):
        estimate()


def test_a_driver_written_for_dakota_is_a_model(project):
    project.write(
        "driver.sh",
        """
        #!/bin/sh
        awk '$2 == "a" { a = $1 } $2 == "b" { b = $1 } $2 == "variables" { n = $1 }
             $2 ~ /^ASV/ { asked = asked $2 }
             END { if (n == 2 && asked == "ASV_1:sumASV_2:gap")
                       printf "%.17g gap\\n%.17g sum\\n[ 1 1 ]\\n", a - b, a + b }' "$1" > "$2"
        """,
    )
    project.job('command = "./driver.sh"\ninterface = "dakota"\nresponses = ["sum", "gap"]')
    keys = WALKS | {"formula": "sum", "out": None}
    assert answer(hpc_rare.run(project / "job.toml", **keys)) == small_reference()


@pytest.mark.parametrize(
    ("command", "files"),
    [
        ("./driver.sh", '"$DAKOTA_PARAMETERS_FILE" > "$DAKOTA_RESULTS_FILE"'),
        ("./driver.sh -o {RESULTS} --in={PARAMETERS}", '"${3#--in=}" > "$2" && [ $# = 3 ]'),
    ],
)
def test_dakotas_other_ways_of_naming_its_files(project, command, files):
    project.write("driver.sh", f"#!/bin/sh\nawk '$2 == \"a\" {{ print $1 }}' {files}\n")
    project.job(f'command = "{command}"\ninterface = "dakota"')
    keys = WALKS | {"above": 0.5, "walks": 10, "batch_size": 10, "modes": "trust"}
    by_python = hpc_rare.probability(lambda x: x[0], 2, **keys)
    assert answer(hpc_rare.run(project / "job.toml", out=None, **keys)) == answer(by_python)


@pytest.mark.parametrize(
    "text",
    ["1.5\n-2\n", "\ufeff 1.5D+00 f1\r\n-2e0 f2\r\n", "-2 B 1.5 A", "1.5 a -2 b [1 2] [[3]]"],
)
def test_results_files_as_drivers_write_them(text):
    assert {k: v.value for k, v in read_results(text, ["a", "b"]).items()} == {"a": 1.5, "b": -2}


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("FAIL", Crash),
        ("1.5", Crash),
        ("1,5 2", Crash),
        ("1 2 3", SetupError),
        ("1 b 2", SetupError),
    ],
)
def test_results_files_that_give_no_outputs(text, kind):
    with pytest.raises(kind):
        read_results(text, ["a", "b"])
