"""Convergence on simulations that share no code with this package.

The score is the error of what was subtracted over that of the maximum-likelihood answer, so 1 is
converged. On ``tiny`` it scatters by about 0.05.
"""

import dataclasses
import json
import runpy
import shutil

import numba
import pytest

import sagecal_cli
from tests.programs import run_program

pytestmark = pytest.mark.slow


class Yardstick:
    def __init__(self, shared, scratch):
        self.scratch = scratch
        self.maker, self.mishaps, self.scorer = (
            runpy.run_path(str(shared / "yardstick" / f"{tool}.py"))
            for tool in ("make_case", "mishaps", "score")
        )
        # Its parallel form takes longer to compile than these cases take to sum.
        names = self.maker["make"].__globals__
        names["coherencies"] = numba.njit(names["coherencies"].py_func)

    def case(self, folder, name, **changes):
        made = self.scratch / "-".join([name, *map(str, changes.values())])
        if not made.exists():
            case = dataclasses.replace(self.maker["CASES"][name], **changes)
            self.maker["make"](case, made, seed=11)
        return shutil.copytree(made, folder / name)

    def spoil(self, case, mishap):
        observation = self.mishaps["Observation"](case)
        self.mishaps["MISHAPS"][mishap](observation)
        observation.save()

    def score(self, case, column="RESIDUAL_DATA"):
        return self.scorer["score"](case, column)


@pytest.fixture(scope="module")
def yardstick(shared, tmp_path_factory):
    return Yardstick(shared, tmp_path_factory.mktemp("yardstick"))


def calibrate(case, **options):
    interval = json.loads((case / "case.json").read_text())["solint"]
    defaults = {"sky": case / "sky.skymodel", "interval": interval, "solutions": case / "out.h5"}
    return sagecal_cli.calibrate(case / "obs.ms", **defaults | options)


@pytest.mark.parametrize(
    ("name", "changes", "options", "limit"),
    [
        ("wild", {"times": 30, "sources": 3}, {}, 1.03),
        ("polarised", {"times": 30, "sources": 5}, {}, 1.03),
        ("paper", {"times": 360}, {}, 1.03),
        ("order", {"times": 30}, {"select": "aic"}, 1.1),
        ("tiny", {}, {"step": "lm"}, 1.1),
        ("tiny", {}, {"algorithm": "em"}, 1.1),
        ("tiny", {}, {"algorithm": "joint"}, 1.1),
    ],
)
def test_converges_with_default_counts(yardstick, tmp_path, name, changes, options, limit):
    case = yardstick.case(tmp_path, name, **changes)
    assert calibrate(case, **options)["status"] == "ok"
    assert yardstick.score(case) <= limit


@pytest.mark.parametrize("mode", ["full", "diagonal", "scalar-phase"])
def test_smooth_gains_are_found_however_far_their_phases_are(yardstick, tmp_path, mode):
    case = yardstick.case(tmp_path, "wild", times=30, sources=3)
    plain, smooth = (
        calibrate(case, mode=mode, smooth=width)["observations"][0]["residual_over_noise"]
        for width in (None, "200kHz")
    )
    assert smooth < 1.02 * plain


@pytest.mark.parametrize(
    "mishaps",
    [
        "nan_unflagged nan_flagged zero_weights scaled_down missing_rows crlf no_output_column",
        "station_flagged channels_flagged swapped_antennas autocorrelations unsorted_rows",
        "interval_flagged time_gap bom tabs scaled_up",
        "short_last_interval minus_zero_dec",
    ],
)
@pytest.mark.parametrize("sky", [{}, {"sky": "sky.lsm", "clusters": "sky.cluster"}])
def test_mishaps_in_combination_cost_nothing(yardstick, tmp_path, monkeypatch, mishaps, sky):
    case = yardstick.case(tmp_path, "tiny")
    for mishap in mishaps.split():
        yardstick.spoil(case, mishap)
    monkeypatch.chdir(case)
    assert calibrate(case, **sky)["status"] == "ok"
    assert yardstick.score(case) <= 1.2


def test_dp3_subtracts_a_polarised_sky_with_our_gains(yardstick, tmp_path):
    case = yardstick.case(tmp_path, "tiny", polarised=True, channels=1)
    calibrate(case)
    step = "type=h5parmpredict sourcedb=sky.skymodel operation=subtract applycal.parmdb=out.h5"
    step += " applycal.correction=fulljones applycal.soltab=[amplitude000,phase000]"
    step += " correctfreqsmearing=true"
    words = ["msin=obs.ms", "msout=.", "msout.datacolumn=BY_DP3", "steps=[p]"]
    run_program("DP3.py", *words, *(f"p.{word}" for word in step.split()), cwd=case)
    assert yardstick.score(case, "BY_DP3") <= 1.1
