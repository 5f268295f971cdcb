"""The most evaluations a second that the master takes, with a model that costs no time.

python -m benchmarks.saturation

The master has one core, and every worker is on a second. A dozen processes spend that core on
taking turns, and so are slower than the master. In the case "one rank", a single rank therefore
stands for 64 workers. Each evaluation is still an MPI message each way, a call of the model and a
record in the journal.
"""

import collections
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import hpc_rare
from hpc_rare.runtime.master import Master
from hpc_rare.runtime.pool import WorkerPool

CASES = {"one rank": (2, None), "12 ranks": (13, None), "12 processes": (None, 12)}
"""The MPI ranks, the master among them, or else the worker processes."""
STANDS_FOR = 64


def stand_for_many() -> None:
    """Send every worker's messages to rank 1, which answers them in order."""
    from hpc_rare.runtime import mpi

    start, post, receive = WorkerPool.__init__, mpi._post, mpi._receive
    senders = collections.deque()

    def post_to_one(control, message, rank):
        senders.append(rank)
        return post(control, message, 1)

    def receive_from_one(*arguments):
        received = receive(*arguments)
        return received and (senders.popleft(), received[1])

    if mpi.MPI.COMM_WORLD.rank == 0:
        mpi._post, mpi._receive = post_to_one, receive_from_one
        WorkerPool.__init__ = lambda pool, model, hosts: start(pool, model, hosts * STANDS_FOR)


def measure(case: str, out: str) -> None:
    first, second = sorted(os.sched_getaffinity(0))[:2]
    os.sched_setaffinity(0, {second})
    loop = Master.run

    def timed(master, keeper):
        os.sched_setaffinity(0, {first})
        wall, cpu = time.perf_counter(), time.process_time()
        loop(master, keeper)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(
            f"{case}: {master.calls / wall:,.0f} a second, {master.calls / cpu:,.0f} a CPU second"
        )

    Master.run = timed
    if case == "one rank":
        stand_for_many()
    keys = {"walks": 12_000, "grain": "evaluation", "workers": CASES[case][1], "seed": 1}
    hpc_rare.probability(lambda x: x[0] + x[1], 2, above=5, out=out, **keys)


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(*sys.argv[1:])
        sys.exit()
    for case, (ranks, _) in CASES.items():
        launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] if ranks else []
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "benchmarks.saturation", case, f"{folder}/run"]
            subprocess.run([*launcher, *command], check=True)
