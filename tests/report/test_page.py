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


def test_the_command_shown_spells_its_recipe_out(obs):
    summary = obs.calibrate()
    summary["settings"] |= {"recipe": "chain", "uv_min": 80}
    assert page.settings_table(Run(summary))[1].endswith("--interval 10 --uv-min 80")


def test_small_phases_get_a_narrow_scale(obs):
    contents = contents_of(calibrated(obs))
    phase_deg = np.zeros(contents.gains[0].diagonal.shape)
    phase_deg[:, :, 5] = np.array([5, -20, 100])[:, None, None]
    cut = dataclasses.replace(contents.gains[0], diagonal=np.exp(1j * np.radians(phase_deg + 170)))
    maps = page.GainMaps(dataclasses.replace(contents, gains=[cut]))
    assert maps.phase_limit_deg.tolist() == [10, 30, 180]
    shown_deg = (maps.levels(cut)[:, 0, 1, 5, 0] / 253 * 2 - 1) * maps.phase_limit_deg
    assert shown_deg == pytest.approx([5, -20, 100], rel=0.01)  # One byte holds each.


def test_the_ionosphere_is_listed_once_for_each_window(obs):
    summary = obs.calibrate()
    found = {"start_mjd_s": 86400 * 60000, "diffractive_scale_m": 7e3, "layer_time_s": 80}
    found |= {"layer": {"height_m": 3e5}, "slow_rms": 0.1, "coherence": {"A": 0.99, "B": 0.9}}
    calm = found | {"diffractive_scale_m": None, "layer": None, "coherence": {}}
    band = summary["observations"][0] | {"ionosphere": {"windows": [found, calm]}}
    first, second = page.layer_table(Run(summary | {"observations": [band, band]})).rows
    assert first[:-1] == ["2023-02-25 00:00:00", "7 km", "300 km", "80 s", "10%", "0.900 (B)"]
    assert second[1] == "none was found"
