"""A million walks, start-up times, and every job in jobs/ beside what `check` forecast for it.

The jobs need CalculiX, LAMMPS, ngspice and OpenSeesPy.
"""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.sweep import JOBS, measured

# The chain's own question takes LAMMPS over an hour. This milder one is known by brute force.
MILDER = {"chain": ("--set=goal.above=1.5", "--set=method.calls=3000")}


def million(out: Path) -> None:
    words = JOBS / "oscillator6.toml", "--set=method.walks=1000000"
    forecast = json.loads(measured("check", *words, "--json", "--probability=1e-8").stdout)
    run = measured("run", *words, "--workers=2", f"--out={out}", "--json")
    result, report = json.loads(run.stdout), measured("report", out)
    print(
        f"a million walks: {result['estimate']:.4g} in {result['interval']}, {run.seconds:.0f} s, "
        f"{run.megabytes:.0f} MB (forecast {forecast['memory_bytes'] / 1e6:.0f}); "
        f"report {report.seconds:.1f} s, plot {measured('plot', out).seconds:.0f} s"
    )


def start(out: Path) -> None:
    """A worker rank has loaded this much when it takes its first task."""
    modules = "hpc_rare.cli.run", "hpc_rare.runtime.mpi", "hpc_rare.walks.batch"
    worker = "-c", f"import mpi4py.MPI, {', '.join(modules)}"
    for name, run in (("--help", ("-m", "hpc_rare", "--help")), ("a worker's start", worker)):
        print(f"{name}: {min(measured(program=run).seconds for _ in range(5)):.2f} s")


def rough_probability(name: str, result: dict) -> float:
    """Ten times too large, or twice for a common event."""
    if result["quantity"] != "probability":
        return 1e-28 if name == "spike" else 1e-6
    return result["estimate"] * (10 if result["estimate"] < 0.01 else 2)


def jobs(out: Path) -> None:
    for job in sorted(JOBS.glob("*.toml")):
        words = job, "--json", *MILDER.get(job.stem, ())
        run = measured("run", *words, "--workers=2", f"--out={out / job.stem}")
        result = json.loads(run.stdout)
        rough = rough_probability(job.stem, result)
        forecast = json.loads(measured("check", *words, f"--probability={rough}").stdout)
        disk = sum(path.stat().st_size for path in (out / job.stem).rglob("*.*"))
        print(
            f"{job.stem}: {result['estimate']:.4g} in {result['interval']} by {result['method']}, "
            f"{result['calls']:,} calls, {run.seconds:.0f} s; "
            f"forecast over actual: calls {forecast['calls'] / result['calls']:.2f}, "
            f"disk {forecast['disk_bytes'] / disk:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    every = {case.__name__: case for case in (million, start, jobs)}
    if not set(sys.argv[1:]) <= set(every):
        sys.exit(f"{__doc__} Name any of: {', '.join(every)}")
    for name in sys.argv[1:] or every:
        with tempfile.TemporaryDirectory() as folder:
            every[name](Path(folder))
