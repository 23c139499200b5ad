import copy
import dataclasses

import numpy as np
import pytest

from sagecal_cli.diagnostics.gain_cuts import MOST_GAINS
from sagecal_cli.diagnostics.run import Run
from sagecal_cli.report.contents import gather
from tests.reports import calibrated, contents_of

pytestmark = pytest.mark.slow

pytest.importorskip("ducc0")
page = pytest.importorskip("sagecal_cli.report.page", reason="the plots extra is not installed")


def test_a_night_of_many_directions_and_stations_makes_a_small_page(obs):
    small = contents_of(calibrated(obs))
    summary = copy.deepcopy(small.run.summary)
    (band,) = summary["observations"]
    band["directions"] = [
        band["directions"][0] | {"name": f"D{k}", "ra_deg": 120 + k / 20} for k in range(100)
    ]
    band["stations"] = [band["stations"][0] | {"name": f"S{p}"} for p in range(512)]
    band |= {"ms": "gone.ms", "solutions": "gone.h5"}
    summary["observations"] = [
        band | {"cells": [cell | {"freq_hz": 1e8 + 2e5 * n} for cell in band["cells"]]}
        for n in range(300)
    ]
    contents = gather(Run(summary))
    steps = MOST_GAINS // (100 * 512)
    diagonal = np.random.default_rng(0).normal(size=(100, 2, 512, steps)).astype(np.complex64)
    cut = dataclasses.replace(small.gains[0], at=np.arange(steps), diagonal=diagonal)
    contents = dataclasses.replace(contents, gains=[cut], survey=small.survey)
    assert len(page.render_page(contents, page.draw_plots(contents))) < 5e6


def test_the_users_matplotlib_settings_are_neither_used_nor_changed(obs, monkeypatch):
    import matplotlib

    monkeypatch.setitem(matplotlib.rcParams, "text.usetex", True)
    assert page.draw_plots(contents_of(calibrated(obs)))["stages"].startswith(b"\x89PNG")
    assert matplotlib.rcParams["text.usetex"]
    assert matplotlib.rcParams["text.parse_math"]


def test_the_command_shown_has_only_the_options_that_were_changed(obs):
    summary = obs.calibrate(keep=["North", "West"], correct_residual=True, mode="full")
    _, command = page.settings_table(Run(summary))
    assert command == (
        f"sagecal-cli calibrate {obs.ms} --sky {obs.sky} --interval 10 --correct-residual "
        "--keep North --keep West"
    )
