"""Convergence on simulations that share no code with this package.

The score is the error of what was subtracted over that of the maximum-likelihood answer, so 1 is
converged. On ``tiny`` it scatters by about 0.05.
"""

import json
import re
import shutil
import sys

import pytest

import sagecal_cli
from tests.programs import run_program

pytestmark = pytest.mark.slow


class Yardstick:
    def __init__(self, shared, scratch):
        self.tools, self.scratch = shared / "yardstick", scratch

    def run(self, tool, *words):
        return run_program(sys.executable, self.tools / tool, *words, cwd=self.scratch)

    def case(self, folder, name, *changes):
        made = self.scratch / "-".join([name, *changes])
        if not made.exists():
            self.run(
                "make_case.py", name, made, "--seed", 11, *(["--set", *changes] * bool(changes))
            )
        return shutil.copytree(made, folder / name)

    def score(self, case, column="RESIDUAL_DATA"):
        return float(re.search(r"error/floor (\S+)", self.run("score.py", case, column))[1])


@pytest.fixture(scope="module")
def yardstick(shared, tmp_path_factory):
    return Yardstick(shared, tmp_path_factory.mktemp("yardstick"))


def calibrate(case, **options):
    interval = json.loads((case / "case.json").read_text())["solint"]
    defaults = {"sky": case / "sky.skymodel", "interval": interval, "solutions": case / "out.h5"}
    return sagecal_cli.calibrate(case / "obs.ms", **defaults | options)


@pytest.mark.parametrize(
    ("name", "options", "limit"),
    [
        ("wild times=30", {}, 1.03),
        ("polarised times=30", {}, 1.03),
        ("paper times=720", {}, 1.03),
        ("order times=30", {"select": "aic"}, 1.1),
        ("tiny", {"step": "lm"}, 1.1),
        ("tiny", {"algorithm": "em"}, 1.1),
        ("tiny", {"algorithm": "joint"}, 1.1),
    ],
)
def test_converges_with_default_counts(yardstick, tmp_path, name, options, limit):
    case = yardstick.case(tmp_path, *name.split())
    assert calibrate(case, **options)["status"] == "ok"
    assert yardstick.score(case) <= limit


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
        yardstick.run("mishaps.py", mishap, case)
    monkeypatch.chdir(case)
    assert calibrate(case, **sky)["status"] == "ok"
    assert yardstick.score(case) <= 1.2


def test_dp3_subtracts_a_polarised_sky_with_our_gains(yardstick, tmp_path):
    case = yardstick.case(tmp_path, "tiny", "polarised=1", "channels=1")
    calibrate(case)
    step = "type=h5parmpredict sourcedb=sky.skymodel operation=subtract applycal.parmdb=out.h5"
    step += " applycal.correction=fulljones applycal.soltab=[amplitude000,phase000]"
    step += " correctfreqsmearing=true"
    words = ["msin=obs.ms", "msout=.", "msout.datacolumn=BY_DP3", "steps=[p]"]
    run_program("DP3.py", *words, *(f"p.{word}" for word in step.split()), cwd=case)
    assert yardstick.score(case, "BY_DP3") <= 1.1
