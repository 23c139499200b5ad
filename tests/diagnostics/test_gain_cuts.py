import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.diagnostics import gain_cuts
from tests.observations import observe
from tests.reports import calibrated, contents_of

pytest.importorskip("ducc0")


@pytest.mark.parametrize("name", ["gains.h5", "gains.txt"])
def test_cuts_hold_the_saved_diagonals(obs, name):
    path = obs.folder / name
    (in_time,) = contents_of(calibrated(obs, solutions=path, subintervals="North=2")).gains
    saved = sagecal_cli.read_solutions(path)
    np.testing.assert_array_equal(in_time.at, saved.time_s)
    # The cut is in single precision.
    np.testing.assert_allclose(in_time.diagonal[2, 1].T, saved.jones[:, 0, :, 2, 1, 1], rtol=1e-6)


def test_sub_bands_in_any_order_join_along_frequency(tmp_path):
    bands = [observe(tmp_path / f"sb{mhz}", frequency=f"{mhz}MHz") for mhz in (160, 140, 150)]
    path = tmp_path / "summary.json"
    sagecal_cli.calibrate([obs.ms for obs in bands], sky=bands[0].sky, interval=10, summary=path)
    in_time, in_frequency = contents_of(path).gains
    saved = [bands[index].gains() for index in (1, 2, 0)]
    np.testing.assert_array_equal(in_frequency.at, [gains.freq_hz[0] for gains in saved])
    assert (in_time.held_at, in_frequency.held_at) == (saved[1].freq_hz[0], saved[1].time_s[1])
    expected = [gains.jones[1, 0, :, 0, 0, 0] for gains in saved]
    np.testing.assert_allclose(in_frequency.diagonal[0, 0].T, expected, rtol=1e-6)


def test_many_solutions_are_thinned_to_the_budget(obs, monkeypatch):
    monkeypatch.setattr(gain_cuts, "MOST_GAINS", 3 * 12 * 6)
    cuts = contents_of(calibrated(obs, interval=5, channels=1, sweeps=2)).gains
    assert [(len(cut.at), cut.step_count) for cut in cuts] == [(3, 6), (3, 4)]
