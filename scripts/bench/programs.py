"""The calibrators: how each is found, what it needs, and what it says of its own convergence."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from casacore import tables

import sagecal_cli
from bench.cases import Case
from bench.trials import TrialError


@dataclass(frozen=True)
class Program:
    """A calibrator. It runs in a folder that holds obs.ms and whatever ``prepare`` adds.

    ``arguments`` may name {sky}, {interval} and {threads}. ``complaint`` takes the folder and the
    program's output, and returns what the program says about not having converged.
    """

    executable: str
    variable: str  #: of the environment, which names the executable if it is not on PATH
    version: Callable[[str], str]
    arguments: str
    prepare: Callable[[Case, Path], None] = lambda case, folder: None
    complaint: Callable[[Path, str], str] = lambda folder, output: ""
    residual_column: str = "RESIDUAL_DATA"
    compiles: bool = False  #: whether its first run fills a cache of machine code
    variables: dict[str, str] = field(default_factory=lambda: {"OPENBLAS_NUM_THREADS": "1"})

    def find(self) -> str | None:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
        found = shutil.which(os.environ.get(self.variable, self.executable), path=path)
        return found and str(Path(found).absolute())


def read_summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "summary.json").read_text())


def _version(*command: object) -> str:
    words = [str(word) for word in command]
    output = subprocess.run(words, capture_output=True, text=True, timeout=60).stdout
    match = re.search(r"\d+\.\d+[.\w]*", output)
    return match[0] if match else ""


def _package_version(program: str, package: str) -> str:
    """For programs that do not tell their own."""
    script = f"import importlib.metadata as m; print(m.version('{package}'))"
    return _version(_python_of(program), "-c", script)


def _python_of(program: object) -> str:
    """A peer often has an environment of its own. QuartiCal's also holds Tigger."""
    python = Path(str(program)).resolve().with_name("python")
    return str(python) if python.exists() else sys.executable


def _convert(*command: object) -> None:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True)
    if done.returncode:
        raise TrialError(f"got no catalogue: {' '.join(done.stderr.split())[-300:]}")


def _convert_sky(case: Case, output: Path) -> None:
    _convert(sys.executable, "-m", "sagecal_cli", "sky", "convert", case.sky, output)


def _prepare_sagecal(case: Case, folder: Path) -> None:
    """SAGECal cannot add its output column."""
    _convert_sky(case, folder / "sky.lsm")
    with tables.table(str(folder / "obs.ms"), readonly=False, ack=False) as table:
        cell = table.getcell("DATA", 0)
        column = tables.makearrcoldesc("CORRECTED_DATA", 0j, valuetype="complex", shape=cell.shape)
        table.addcols(column, {"TYPE": "TiledColumnStMan", "NAME": "BenchmarkOutput"})


def _write_tigger(case: Case, folder: Path) -> None:
    """Write points and Gaussians with one spectral term, and each direction as a tagged cluster."""
    sky = sagecal_cli.read_sky(case.sky)
    sources = sky.sources
    lines = ["#format: name ra_rad dec_rad i q u v spi emaj_rad emin_rad pa_rad freq0 tags..."]
    for number, direction in enumerate(sky.directions):
        for s in direction.sources:
            values = (
                *(sources.ra_rad[s], sources.dec_rad[s], *sources.stokes_jy[s]),
                sources.spectral_terms[s, :1].sum(),
                *(sources.major_rad[s], sources.minor_rad[s], sources.orientation_rad[s]),
                sources.ref_freq_hz[s] or 1e8,
            )
            lines.append(f's{s} {" ".join(map(str, values))} dE cluster="d{number}"')
    (folder / "sky.txt").write_text("\n".join([*lines, ""]))
    script = "import sys, Tigger; Tigger.load(sys.argv[1]).save(sys.argv[2])"
    _convert(
        _python_of(QUARTICAL.find()), "-c", script, folder / "sky.txt", folder / "sky.lsm.html"
    )


def _unconverged_cells(folder: Path, output: str) -> str:
    bands = read_summary(folder)["observations"]
    count = sum(band["status_counts"]["unconverged"] for band in bands)
    return f"{count} cells at the limit of sweeps" if count else ""


def _ddecal_at_limit(folder: Path, output: str) -> str:
    """DDECal reports one iteration more than its limit for a solve that did not converge."""
    limit = re.search(r"max iter:\s*(\d+)", output)
    taken = re.search(r"Iterations taken: \[(.*)\]", output)
    if not (limit and taken):
        return ""
    over = [int(count.split("|")[0]) > int(limit[1]) for count in taken[1].split(",")]
    return f"{sum(over)} of {len(over)} intervals at {limit[1]} iterations" if any(over) else ""


OURS = Program(
    "sagecal-cli",
    "SAGECAL_CLI",
    lambda program: _version(program, "--version"),
    "calibrate obs.ms --sky {sky} --interval {interval} --threads {threads} --summary summary.json",
    complaint=_unconverged_cells,
    compiles=True,
    variables={},
)
DP3 = Program(
    "DP3.py",
    "DP3",
    lambda program: _version(program, "--version") or _package_version(program, "dp3"),
    "msin=obs.ms msout=. msout.datacolumn=RESIDUAL_DATA numthreads={threads} steps=[s] "
    "s.type=ddecal s.sourcedb=sky.skymodel s.h5parm=gains.h5 s.mode=fulljones s.solint={interval} "
    "s.nchan=0 s.subtract=true s.correctfreqsmearing=true s.propagatesolutions=true",
    prepare=lambda case, folder: _convert_sky(case, folder / "sky.skymodel"),
    complaint=_ddecal_at_limit,
)
SAGECAL = Program(
    "sagecal",
    "SAGECAL",
    lambda program: _version(program, "-h"),
    "-d obs.ms -s sky.lsm -c sky.lsm.cluster -F 1 -p gains.txt -t {interval} -n {threads}",
    prepare=_prepare_sagecal,
    residual_column="CORRECTED_DATA",
)
QUARTICAL = Program(
    "goquartical",
    "QUARTICAL",
    lambda program: _package_version(program, "quartical"),
    "input_ms.path=obs.ms input_ms.time_chunk={interval} input_model.recipe=sky.lsm.html@dE "
    "output.products=[residual] output.columns=[RESIDUAL_DATA] output.flags=false "
    "G.direction_dependent=true G.pinned_directions=[] G.time_interval={interval} "
    "G.freq_interval=0 dask.scheduler=threads dask.threads={threads}",
    prepare=_write_tigger,
    compiles=True,
)


@dataclass(frozen=True)
class Runner:
    """A program with some settings beyond those that define the job."""

    name: str
    program: Program
    settings: str = ""

    def command(self, case: Case, threads: int) -> list[str]:
        words = f"{self.program.arguments} {self.settings}".split()
        values = {"sky": case.sky, "interval": case.interval, "threads": threads}
        return [str(self.program.find()), *(word.format(**values) for word in words)]


_ITERATIVE = "s.solveralgorithm=directioniterative"
#: A peer's best settings are the cheapest that were found to converge on reduced cases. With 20
#: directions, DDECal's iterative solver diverges from a step size of 0.5, and its other solvers
#: take longer. SAGECal gets there by its final L-BFGS, and not by more EM sweeps. QuartiCal
#: converges in 200 iterations with 3 directions; with 20, no number that was tried was enough.
RUNNERS = {
    runner.name: runner
    for runner in (
        Runner("ours", OURS),
        Runner("ddecal", DP3),
        Runner("ddecal-iterative", DP3, _ITERATIVE),
        Runner("ddecal-best", DP3, f"{_ITERATIVE} s.stepsize=0.3 s.maxiter=100"),
        Runner("sagecal", SAGECAL),
        Runner("sagecal-best", SAGECAL, "-j 4 -e 1 -l 100"),
        Runner("quartical", QUARTICAL),
        Runner("quartical-best", QUARTICAL, "solver.iter_recipe=[200]"),
    )
}
