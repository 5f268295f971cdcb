"""Running the real command in real processes."""

import contextlib
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
MPIEXEC = str(Path(sys.executable).with_name("mpiexec"))

JOB = """
[inputs]
a = { distribution = "normal", mean = 0, std = 1 }
b = { distribution = "normal", mean = 0, std = 1 }

[model]
MODEL

[goal]
above = 4

[method]
walks = 600
batch_size = 200

[run]
seed = 1
"""


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def is_running(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def kill_tree(process):
    """SIGKILL a process and all its descendants, as near together as can be."""
    with contextlib.suppress(psutil.NoSuchProcess):
        family = [top := psutil.Process(process.pid), *top.children(recursive=True)]
        for member in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        wait_until(lambda: not any(is_running(member.pid) for member in family))
    process.communicate()


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


FORKS = multiprocessing.get_context("forkserver")
"""A plain command runs in a fork of a process that has done the imports, which saves a second."""
FORKS.set_forkserver_preload(["hpc_rare.cli.check", "hpc_rare.runner.execute", "tests.commands"])


def _as_the_command(words, folder, environment, logs):
    from hpc_rare.cli import main

    for number, log in enumerate(logs, 1):
        os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT), number)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = words
    main()


class Project:
    def __init__(self, folder):
        self.folder, self._started = folder, []

    def __truediv__(self, name):
        return self.folder / name

    def write(self, name, text):
        (self / name).write_text(textwrap.dedent(text).lstrip("\n"))
        if name.endswith(".sh"):
            (self / name).chmod(0o755)

    def python_job(self, body="return a + b", keys="vectorized = true"):
        lines = textwrap.indent(textwrap.dedent(body).strip(), "    ")
        self.write("model.py", f"import os, time\nimport numpy as np\ndef g(a, b):\n{lines}\n")
        self.job(f'python = "model.py:g"\n{keys}')

    def job(self, model):
        self.write("job.toml", JOB.replace("MODEL", textwrap.dedent(model)))

    def lines(self, name):
        return (self / name).read_text().splitlines() if (self / name).exists() else []

    def start(self, *words, ranks=None, env=(), program=("-m", "hpc_rare"), **options):
        launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
        process = subprocess.Popen(
            [*launcher, sys.executable, *program, *map(str, words)],
            cwd=self.folder,
            env={**os.environ, **dict(env)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )
        self._started.append(process)
        return process

    def finish(self, process, status=0, seconds=150):
        out, err = process.communicate(timeout=seconds)
        assert process.returncode == status, out + err
        return subprocess.CompletedProcess(process.args, status, out, err)

    def call(self, *words, status=0, **options):
        if options:
            return self.finish(self.start(*words, **options), status)
        with tempfile.TemporaryDirectory() as folder:
            logs = Path(folder, "out"), Path(folder, "err")
            given = list(map(str, words)), self.folder, dict(os.environ), logs
            (process := FORKS.Process(target=_as_the_command, args=given)).start()
            try:
                process.join(150)
            finally:
                process.kill()
            out, err = (log.read_text() for log in logs)
        assert process.exitcode == status, out + err
        return subprocess.CompletedProcess(words, status, out, err)

    def run(self, *words, **options):
        return strict_json(self.call("run", "job.toml", "--json", *words, **options).stdout)

    def refused(self, *words, status=2, **options):
        """The error message, which must come once and without a traceback of ours."""
        done = self.call(*words, status=status, **options)
        assert done.stderr.count("Error: ") >= 1
        assert "hpc_rare/" not in done.stderr
        return done.stderr

    def kill_leftovers(self):
        for process in self._started:
            if process.poll() is None:
                kill_tree(process)


def answer(result):
    """What must not depend on how a run was carried out."""
    fields = result if isinstance(result, dict) else result.to_dict()
    return {key: fields[key] for key in ("status", "estimate", "interval", "cov", "calls")}
