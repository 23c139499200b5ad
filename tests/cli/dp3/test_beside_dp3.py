"""DP3 and ``sagecal-cli dp3`` are given the same words, and must write the same."""

import shlex

import numpy as np
import pytest
from click.testing import CliRunner

import sagecal_cli
from sagecal_cli.cli.main import program
from tests.observations import get_column, rms
from tests.programs import run_program

pytestmark = pytest.mark.slow

TO_COLUMN = "msin=obs.ms msout=. msout.datacolumn=OUT numthreads=1"
FULL = "parmdb=obs.true.h5 {0}.correction=fulljones"
SOLVER = "{0}.maxiter=300 {0}.tolerance=1e-6 {0}.detectstalling=false"
# Single precision, in phases of some hundred turns.
PREDICTED = 1e-4
# Both minimise one cost, but each stops a little short of its minimum.
SOLVED = 2e-3

JOBS = {
    "predict": ("steps=[predict] predict.sourcedb=sky.skymodel", PREDICTED),
    "subtract one patch with its gains": (
        "steps=[p] p.type=predict p.sourcedb=sky.skymodel p.sources=[North] p.operation=subtract "
        f"p.correctfreqsmearing=true p.applycal.{FULL.format('p.applycal')}",
        PREDICTED,
    ),
    "h5parmpredict": (
        "steps=[h] h.type=h5parmpredict h.sourcedb=sky.skymodel h.operation=add "
        f"h.directions=[[West],[Centre]] h.applycal.{FULL.format('h.applycal')}",
        PREDICTED,
    ),
    "undo one direction's gains and put on another's": (
        f"steps=[applycal,applycal2] applycal.{FULL.format('applycal')} applycal.direction=[West] "
        f"applycal2.{FULL.format('applycal2')} applycal2.direction=[North] applycal2.invert=false",
        PREDICTED,
    ),
    "gaincal": (
        "steps=[gaincal] gaincal.sourcedb=sky.skymodel gaincal.caltype=scalarphase "
        "gaincal.solint=10 gaincal.parmdb=g.h5 gaincal.applysolution=true gaincal.maxiter=300",
        SOLVED,
    ),
    "ddecal with joined patches": (
        "steps=[d] d.type=ddecal d.sourcedb=sky.skymodel d.directions=[[North],[West,Centre]] "
        f"d.solint=10 d.nchan=2 d.h5parm=g.h5 d.subtract=true {SOLVER.format('d')}",
        SOLVED,
    ),
    "chain of three": (
        "steps=[a,b,c] a.type=ddecal a.sourcedb=sky.skymodel a.mode=scalarphase a.solint=10 "
        "a.nchan=0 a.h5parm=a.h5 a.keepmodel=true b.type=ddecal b.reusemodel=[a.*] b.solint=10 "
        "b.mode=scalar b.nchan=0 b.h5parm=b.h5 b.keepmodel=true c.type=ddecal c.reusemodel=[a.*] "
        "c.solint=20 c.nchan=0 c.h5parm=c.h5 c.subtract=true "
        + " ".join(map(SOLVER.format, "abc")),
        SOLVED,
    ),
    "correct, then solve and subtract": (
        f"steps=[applycal,d] applycal.{FULL.format('applycal')} applycal.direction=[North] "
        "d.type=ddecal d.sourcedb=sky.skymodel d.mode=scalar d.solint=10 d.nchan=0 d.h5parm=g.h5 "
        f"d.subtract=true {SOLVER.format('d')}",
        SOLVED,
    ),
}


def run_both(line, ours, theirs):
    run_program("DP3.py", *shlex.split(line), cwd=theirs.folder)
    result = CliRunner().invoke(program, ["dp3", *shlex.split(line)], catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize("name", JOBS)
def test_a_column_is_what_dp3_writes(job, tmp_path, name):
    theirs, (keys, tolerance) = job.copy(tmp_path / "theirs"), JOBS[name]
    run_both(f"{TO_COLUMN} {keys}", job, theirs)
    assert rms(theirs["OUT"] - theirs["DATA"]) > 0.1 * rms(theirs["DATA"])
    assert rms(job["OUT"] - theirs["OUT"]) < tolerance * rms(theirs["OUT"] - theirs["DATA"])


def test_tables_of_dp3s_own_file_go_into_a_new_averaged_set(job, tmp_path):
    solve = "steps=[ddecal] ddecal.sourcedb=sky.skymodel ddecal.solint=5 ddecal.h5parm=g.h5"
    run_program("DP3.py", "msin=obs.ms", "msout=.", *solve.split(), cwd=job.folder)
    theirs = job.copy(tmp_path / "theirs")
    line = (
        "msin=obs.ms msin.starttimeslot=4 msin.ntimes=12 msout=new.ms steps=[c,average] "
        "c.type=applycal c.parmdb=g.h5 c.correction=phase000 c.direction=[North] "
        "average.timestep=3 average.freqstep=2"
    )
    run_both(line, job, theirs)
    ours, wanted = (get_column(each.folder / "new.ms", "DATA") for each in (job, theirs))
    assert ours.shape == wanted.shape
    assert rms(ours - wanted) < PREDICTED * rms(wanted)


@pytest.mark.parametrize(
    ("model", "fast"),
    [
        ("steps=[d] d.sourcedb=sky.skymodel", "Centre"),
        ("steps=[d] d.sourcedb=sky.skymodel d.directions=[[West],[North],[Centre]]", "West"),
        (
            "steps=[p,d] p.type=ddecal p.sourcedb=sky.skymodel p.onlypredict=true p.keepmodel=true "
            "p.directions=[[West],[North],[Centre]] d.reusemodel=[p.*]",
            "Centre",
        ),
    ],
)
def test_a_list_of_values_refers_to_the_same_directions(job, tmp_path, model, fast):
    theirs = job.copy(tmp_path / "theirs")
    line = (
        f"msin=obs.ms msout=. {model} d.type=ddecal d.solint=20 d.nchan=0 d.mode=scalar "
        "d.solveralgorithm=directioniterative d.solutions_per_direction=[2,1,1] d.h5parm=g.h5"
    )
    run_both(line, job, theirs)
    for each in (job, theirs):
        gains = sagecal_cli.read_solutions(each.folder / "g.h5")
        changes = np.ptp(np.abs(gains.jones), axis=0).max(axis=(0, 1, 3, 4)) > 1e-4
        assert np.array(gains.direction_names)[changes].tolist() == [fast]
