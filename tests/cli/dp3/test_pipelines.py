"""The constraints, and solves in the words that Rapthor, facetselfcal and LiLF use for them."""

import numpy as np
import pytest

import sagecal_cli
from tests.cli.dp3.lines import SOLVE, printed, refusal, run
from tests.observations import rms

SMOOTH = "d.smoothnessconstraint=3e6"


@pytest.mark.parametrize(
    ("keys", "flags"),
    [
        (SMOOTH, "--channels 1 --smooth 3MHz --solutions"),
        (f"{SMOOTH} d.smoothnessreffrequency=54e6", "--smooth-at 54MHz --solutions"),
        (
            f"{SMOOTH} d.smoothnessreffrequency=54e6 d.smoothnessspectralexponent=-2",
            "--smooth-at 54MHz --smooth-exponent 2.0",
        ),
        (f"{SMOOTH} d.smoothnessreffrequency=0. d.smoothnessrefdistance=2e3", "distance 2000m"),
        (f"{SMOOTH} d.smoothness_dd_factors=[1,0.5,1]", "3MHz --smooth-factor North=0.5 --sol"),
        (
            f"{SMOOTH} d.antenna_smoothness_factors=[ST*:0.5,[ST000,ST00[2-7]]:1]",
            "3MHz --smooth-factor ST001=0.5 --sol",
        ),
        ("d.antennaconstraint=[[ST000,ST001],[ST002,ST004,XX]]", "ST001 --tie ST002,ST004 --sol"),
        ("d.coreconstraint=1e5", "--tie 'ST*'"),
        (f"d.mode=tecandphase {SMOOTH}", "--mode tec-phase --interval 1 --reference ST000 --sol"),
        ("d.mode=tec+delay d.phasereference=false", "--mode tec-delay --interval 1 --solutions"),
        ("d.mode=rotation+diagonal", "--mode rotation-diagonal --interval 1 --channels 1 --sol"),
        ("d.mode=faradayrotation", "--mode faraday --interval 1 --solutions"),
    ],
)
def test_constraints_become_flags(job, keys, flags):
    assert flags in printed(f"{SOLVE} {keys}")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ("d.antennaconstraint=[ST000,ST001]", "a group has only one station"),
        (f"{SMOOTH} d.smoothness_dd_factors=[1,1]", "there are 3 directions"),
        (f"{SMOOTH} d.antenna_smoothness_factors=[ST000]", "Write STATIONS:X"),
        ("d.mode=rotation+diagonal d.rotationdiagonalmode=scalarphase", "d.rotationdiagonalmode="),
    ],
)
def test_constraints_that_cannot_be_met_are_refused(job, keys, said):
    assert said in refusal(f"{SOLVE} {keys}")


def ran(line):
    result = run(line)
    assert result.exit_code == 0, result.output
    return result


def share_left(job, *files):
    options = {"sky": job.sky, "smearing": "none", "operation": "subtract"}
    sagecal_cli.predict(job.ms, solutions=files, **options)
    return rms(job["RESIDUAL_DATA"]) / rms(job["DATA"])


@pytest.mark.slow
def test_rapthors_chain_runs_and_starts_from_its_last_solutions(job):
    line = (
        "msin=obs.ms msout= msin.starttime=01Mar2024/20:43:51 msin.ntimes=20 avg.type=bdaaverager "
        "steps=[avg,solve1,solve2,solve3,null] avg.timebase=2e4 applycal.correction=phase000 "
        "solve1.sourcedb=sky.skymodel solve1.directions=[[Centre],[North],[West]] "
        "solve1.applycal.normalization.correction=amplitude000 solve4.type=ddecal "
        "solve1.antennaconstraint=[[ST000,ST001]] solve2.antennaconstraint=[] "
    )
    for number, mode, slots in ((1, "scalarphase", 2), (2, "scalarphase", 5), (3, "diagonal", 10)):
        keys = (
            f"type=ddecal mode={mode} solint={slots} nchan=1 h5parm={number}.h5 stepsize=0.02 "
            "smoothnessconstraint=3e6 smoothness_dd_factors=[1,0.4,1] keepmodel=true "
            "solutions_per_direction=[1,1,1] initialsolutions.missingantennabehavior=unit "
        ) + "reusemodel=[solve1.*]" * (number > 1)
        line += "".join(f"solve{number}.{key} " for key in keys.split())
    data = job["DATA"]
    ran(line)
    fast = sagecal_cli.read_solutions("1.h5").jones
    assert np.array_equal(fast[:, :, 0], fast[:, :, 1]) and np.array_equal(job["DATA"], data)
    # What is left is the leakage, of a tenth of each gain, which no step solves for.
    left = share_left(job, "1.h5", "2.h5", "3.h5")
    assert left < 0.22 < share_left(job, "1.h5")

    (job.folder / "1.h5").rename("last.h5")
    again = "solve1.initialsolutions.h5parm=last.h5 solve1.initialsolutions.soltab=[phase000]"
    assert "initial" in ran(line + again).stdout
    assert share_left(job, "1.h5", "2.h5", "3.h5") == pytest.approx(left, rel=0.01)


@pytest.mark.slow
def test_a_model_column_is_solved_for_tec_and_corrupted_with_it(job):
    ran(
        "msin=obs.ms msout=. msout.datacolumn=MODEL_DATA steps=[p] p.type=predict "
        "p.sourcedb=sky.skymodel"
    )
    phase_rad = np.random.default_rng(1).uniform(-2, 2, 8)
    turn = np.exp(1j * (phase_rad[job["ANTENNA1"]] - phase_rad[job["ANTENNA2"]]))
    job["DATA"] = job["MODEL_DATA"] * turn[:, None, None]
    ran(
        "msin=obs.ms msout=. msin.weightcolumn=WEIGHT_SPECTRUM msout.storagemanager=dysco "
        "steps=[ddecal] ddecal.modeldatacolumns=[MODEL_DATA] ddecal.mode=tecandphase "
        "ddecal.solint=10 ddecal.approximatetec=True ddecal.h5parm=obs.ms/tec.h5"
    )
    ran(
        "msin=obs.ms msin.datacolumn=MODEL_DATA msout=. msout.datacolumn=OUT steps=[ac0,ac1,count] "
        + " ".join(
            f"ac{n}.type=correct ac{n}.parmdb=obs.ms/tec.h5 ac{n}.correction={table} "
            f"ac{n}.invert=False ac{n}.missingantennabehavior=unit"
            for n, table in enumerate(("phase000", "tec000"))
        )
    )
    # There is no noise, so only the solver's tolerance is left.
    assert rms(job["OUT"] - job["DATA"]) < 5e-3 * rms(job["DATA"])
