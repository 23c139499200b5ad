"""The ionosphere of ``simulate``, and what calibrations make of it."""

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.workflows.demo import CATALOGUE, UNDER_AN_IONOSPHERE
from tests.observations import warned


def observe(folder, name="obs.ms", **changes):
    (sky := folder / "sky.skymodel").write_text(CATALOGUE)
    small = {"station_count": 16, "duration": 20, "phase_scatter": 0, "faint_flux": 0.001}
    return sagecal_cli.simulate(folder / name, sky=sky, **UNDER_AN_IONOSPHERE | small | changes)


def test_phases_go_as_one_over_frequency_in_every_sub_band_and_vanish_at_the_centre(tmp_path):
    weak = {"diffractive_scale": "100km", "channel_count": 1}
    low, high = (
        observe(tmp_path, f"{mhz}.ms", frequency=f"{mhz}MHz", **weak).gains for mhz in (100, 200)
    )
    one, other = (np.angle(gains.jones[..., 0, 0]) for gains in (low, high))
    np.testing.assert_allclose(one, 2 * other, atol=1e-9)
    by_direction = dict(zip(low.direction_names, one.std(axis=(0, 1, 2)), strict=True))
    assert by_direction["Centre"] < by_direction["West"] / 5


@pytest.mark.parametrize("scale_km", [3, 12])
def test_a_solve_learns_about_the_scale_that_was_simulated(tmp_path, scale_km):
    night = observe(tmp_path, diffractive_scale=f"{scale_km}km")
    options = {"sky": tmp_path / "sky.skymodel", "smearing": "none"}
    (band,) = sagecal_cli.calibrate(night.ms, mode="ionosphere", **options)["observations"]
    assert band["residual_over_noise"] < 1.05
    learned_m = band["ionosphere"]["windows"][0]["diffractive_scale_m"]
    assert 0.6 < learned_m / (1000 * scale_km) < 1.6


def test_a_plain_solve_names_the_mode_that_follows_it(tmp_path):
    night, sky = observe(tmp_path, diffractive_scale="12km"), tmp_path / "sky.skymodel"
    assert warned(sagecal_cli.calibrate(night.ms, sky=sky, smearing="none"), "--mode ionosphere")
