import subprocess
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

from sagecal_cli.cli.main import program
from tests.cli.dp3.lines import SOLVE, printed, refusal, run
from tests.observations import CONVERGED, snapshot
from tests.programs import SEARCH_PATH

APPLY = "msin=obs.ms msout=. msout.datacolumn=OUT steps=[c] c.type=applycal c.parmdb=obs.true.h5"
FULL = f"{APPLY} c.correction=fulljones c.direction=[North]"
PREDICT = "msin=obs.ms steps=[predict] predict.sourcedb=sky.skymodel"
SECOND = "steps=[d,e] e.type=ddecal e.reusemodel=[d.*] e.h5parm=e.h5"


def test_the_defaults_are_dp3s(job):
    assert printed(SOLVE) == (
        "sagecal-cli calibrate obs.ms --sky sky.skymodel --smearing none --mode diagonal "
        "--interval 1 --channels 1 --solutions g.h5 --noise gaussian --weights weight "
        "--residual-column none --corrected-column none\n"
    )


@pytest.mark.parametrize(
    ("keys", "flags"),
    [
        ("d.mode=ScalarComplexGain d.solint=0 d.nchan=0", "scalar --interval all --channels all"),
        ("d.uvlambdamin=100 d.uvmmax=80e3", "--uv-min 100 --uv-max 80000m"),
        ("d.directions=[[West,North],[Centre]]", "--patches West,North --patches Centre"),
        ("d.solint=8 d.solutions_per_direction=[2,4,2]", "--interval 4 --subintervals North=2"),
        (
            "d.solint=8 d.solutions_per_direction=[8,8,8] d.antenna_averaging_factors=[ST*:4]",
            "--interval 4 --channels",
        ),
        ("d.modeldatacolumns=[TRUE] d.sourcedb=", "obs.ms --model-column TRUE --mode"),
        ("d.correctfreqsmearing=T d.correcttimesmearing=1", "--smearing both"),
        ("d.usebeammodel=True d.beammode=array_factor", "--beam array --applied-beam ignore"),
        ("d.subtract=true", "--residual-column DATA"),
        ("msin.datacolumn=TRUE numthreads=3", "--threads 3"),
        ("msin.starttime=01Mar2024/20:45:51 msin.ntimes=5", "--times 2:7"),
        ("msin.baseline=ST00[0-4]&", "--baselines 'ST00[0-4]&'"),
    ],
)
def test_keys_of_a_solve_become_flags(job, keys, flags):
    assert flags in printed(f"{SOLVE} {keys}")


@pytest.mark.parametrize(("keys", "is_lossy"), [("", True), (".databitrate=0", False)])
def test_a_new_set_is_compressed_only_if_its_data_would_be(job, keys, is_lossy):
    more = f"msout.storagemanager{keys}" * bool(keys)
    line = f"{PREDICT} msout=new.ms msout.overwrite=True msout.storagemanager=Dysco {more}"
    assert ("--output-ms new.ms --compress" in printed(line)) == is_lossy


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (f"{SOLVE} steps=[aoflagger,d]", 'step aoflagger is of type "aoflagger"'),
        (f"{SOLVE} steps=[]", "nothing is solved"),
        (f"{SOLVE} d.solnt=3", 'd.solnt=3: this key is not known. Did you mean "solint"?'),
        (f"{SOLVE} D.solint=3", "D.solint=3: this key is not known"),
        (f"{SOLVE} d.mode=tecscreen", "d.mode=tecscreen: this mode has no equivalent"),
        (f"{SOLVE} d.idg.images=[a.fits]", "d.idg.images=[a.fits]: this has no equivalent"),
        (f"{SOLVE} d.directions=[[Nort]]", "d.directions=[[Nort]]: "),
        (f"{SOLVE} d.solint=4 d.solutions_per_direction=[3]", "each must divide solint"),
        (f"{SOLVE} msin.weightcolumn=OTHER", "msin.weightcolumn=OTHER: "),
        (f"{SOLVE} msin.startchan=1", "msin.startchan=1: "),
        (f"{SOLVE} msin.starttimeslot=20", "leaves no time slot"),
        (f"{SOLVE} {SECOND}", "Give that step keepmodel=true"),
        (f"{SOLVE} {SECOND} d.keepmodel=true e.h5parm=g.h5", "a file of its own"),
        (f"{SOLVE} {SECOND} d.keepmodel=true e.h5parm=nowhere/e.h5", "nowhere"),
        (f"{SOLVE} other.solint=3 checkparset=1", "other.solint=3: unused"),
        (f"{APPLY} c.correction=fulljones", "c.direction: obs.true.h5 has several"),
        (f"{APPLY} c.correction=phase001", 'Did you mean "phase000"?'),
        (f"{FULL} c.updateweights=true", "c.updateweights=true: "),
        (f"{FULL} c.interpolation=linear", "c.interpolation=linear: "),
        (f"{PREDICT}", "Give msout=."),
        (f"{PREDICT} msout=sky.skymodel msout.overwrite=true", "is never overwritten"),
    ],
)
def test_what_has_no_equivalent_is_refused_by_name_before_anything_is_written(job, line, said):
    before = snapshot(job.folder)
    assert said in refusal(line)
    assert snapshot(job.folder) == before


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ("d.maxiter=9 d.stepsize=0.1", "Not used: d.maxiter, d.stepsize. They only tune"),
        ("d.beammode=full", "Not used: d.beammode. With the other keys"),
        ("other.solint=3", "Warning: Not used: other.solint. Their steps"),
        ("d.solnt=3 checkparset=-1", "Warning: Not used: d.solnt. They are not known"),
        ("steps=[avg,d,null] avg.type=bdaaverager avg.timebase=2e4", "Step avg is left out"),
        ("d.uvmrange=[] d.savefacets=False d.wmmin=0.", ""),
    ],
)
def test_keys_without_effect_are_noted_and_change_nothing(job, keys, said):
    line = SOLVE.replace("msout=. ", "") if "null" in keys else SOLVE
    result = run(f"{line} {keys} --dry-run")
    assert said in result.stderr if said else not result.stderr
    assert result.stdout == printed(SOLVE)


def test_a_parset_solves_and_subtracts_without_the_word_dp3(job):
    keys = f"{SOLVE} d.mode=fulljones d.solint=10 d.nchan=0 d.subtract=true"
    (job.folder / "job.parset").write_text(keys.replace(" ", "\n"))
    result = CliRunner().invoke(program, ["job.parset", "msout.datacolumn=RESIDUAL_DATA"])
    assert result.exit_code == 0 and "The native equivalent is:\nsagecal-cli cal" in result.stdout
    # Eight stations have half as many baselines for each unknown as CONVERGED assumes.
    assert job.error() < 1.25 * CONVERGED


def test_corrections_before_a_solve_that_writes_no_data_go_on_the_model(job):
    one = "msin=obs.ms msout=. steps=[gaincal] gaincal.sourcedb=sky.skymodel gaincal.solint=10"
    assert run(f"{one} gaincal.caltype=scalarphase gaincal.parmdb=one.h5").exit_code == 0
    line = f"{SOLVE} steps=[applycal,d,null] applycal.parmdb=one.h5 applycal.correction=phase000"
    copying, solving = printed(f"{line} applycal.updateweights=true").splitlines()
    assert "solutions convert one.h5 dp3-gains-1.h5 --soltab sol000/phase000" in copying
    assert "--known dp3-gains-1.h5" in solving
    before = snapshot(job.ms)
    assert run(f"{line} d.solint=10").exit_code == 0
    assert snapshot(job.ms) == before and not list(job.folder.glob("dp3-*"))


def test_solves_of_one_model_are_one_chain(job):
    config, command = printed(f"{SOLVE} {SECOND} d.keepmodel=true e.solint=10").split("\nEND\n")
    steps = tomllib.loads(config.partition("\n")[2])["step"]
    assert [(step["interval"], step["solutions"]) for step in steps] == [(1, "g.h5"), (10, "e.h5")]
    assert command.count("sagecal-cli") == 1 and "--config dp3-chain-1.toml" in command


def test_a_chain_in_place_is_known_again_though_its_file_is_temporary(job):
    line = f"{SOLVE} {SECOND} d.keepmodel=true d.solint=10 e.solint=20 e.subtract=true"
    assert run(line).exit_code == 0
    assert "already run" in refusal(line)


@pytest.mark.slow
def test_the_printed_commands_do_what_the_run_does(job, tmp_path, monkeypatch):
    copy = job.copy(tmp_path / "copy")
    line = (
        f"{SOLVE} {SECOND} d.keepmodel=true d.mode=scalarphase d.solint=5 d.nchan=0 e.solint=10 "
        "e.subtract=true msout.datacolumn=OUT"
    )
    monkeypatch.setenv("PATH", SEARCH_PATH)
    subprocess.run(["bash", "-ec", printed(line)], cwd=copy.folder, check=True)
    assert run(line).exit_code == 0
    assert np.array_equal(job["OUT"], copy["OUT"])


def test_a_subtraction_in_place_is_repeated_only_with_redo(job):
    line = f"{PREDICT} msout=. msin.datacolumn=TRUE predict.operation=subtract --allow-loss"
    before = job["TRUE"]
    assert run(line).exit_code == 0
    once = job["TRUE"]
    assert "--redo" in refusal(line) and np.array_equal(job["TRUE"], once)
    assert run(f"{line} --redo").exit_code == 0
    assert np.allclose(once - job["TRUE"], before - once, atol=1e-4)  # Single precision at 30 Jy.


def test_no_step_is_skipped_or_fails_for_what_an_earlier_one_did(job):
    step = "{0}.type=predict {0}.sourcedb=sky.skymodel {0}.operation=subtract "
    line, raw = "msin=obs.ms msout=. " + step.format("p") + step.format("q"), job["DATA"]
    assert "Two steps do the same" in refusal(f"{line} steps=[p,q]")
    solve = "steps=[p,d] d.type=ddecal d.modeldatacolumns=[ABSENT]"
    assert "ABSENT, which obs.ms does not have" in refusal(f"{line} {solve}")
    assert np.array_equal(job["DATA"], raw)
    assert run(f"{line} steps=[p,q] --redo").exit_code == 0


def test_words_that_do_nothing_are_named(job):
    said = run(f"{SOLVE} d.solint=2 d.solint=4 --redo --dry-run").stderr
    assert "d.solint is set again" in said and "--redo has no effect" in said
