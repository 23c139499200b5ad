"""The choices of cells, samples and directions, on a set that is averaged by baseline."""

from dataclasses import replace

import numpy as np
import pytest

import sagecal_cli
from tests.ms_builder import START_S, Storage, make_rows, read_back, write_ms
from tests.observations import Observed, get_column, rms

pytestmark = pytest.mark.slow

STATIONS = 7
#: The noise-free data are of some 10 Jy, and are fitted until single precision stops the fit.
EXACT_JY = 2e-3
CATALOGUE = """format = Name, Type, Patch, Ra, Dec, I
a, POINT, Bright, 2.01rad, 0.81rad, 12
b, POINT, Faint, 1.99rad, 0.79rad, 2
c, POINT, Other, 2.02rad, 0.78rad, 2
"""


class Averaged:
    """Stations 0 and 1 have 12 slots by 4 channels, and the other baselines 4 by 2."""

    def __init__(self, folder):
        fine = make_rows(STATIONS, slots=12)
        coarse = make_rows(STATIONS, slots=4, channels=2, slot_s=30.0, seed=1, spw_id=1)
        coarse = replace(coarse, time_s=coarse.time_s + 10, width_hz=np.full(2, 2e6))
        coarse.freq_hz = np.array([150.5e6, 152.5e6])
        self.parts = [fine.take(fine.ant1 < 2), coarse.take(coarse.ant1 >= 2)]
        self.folder, self.sky, self.ms = folder, folder / "sky.txt", folder / "obs.ms"
        self.sky.write_text(CATALOGUE)
        model = write_ms(folder / "model.ms", self.parts, Storage(averaged=True))
        rng, self.signal = np.random.default_rng(3), {}
        for name in ("Bright", "Faint", "Other"):
            sagecal_cli.predict(model, sky=self.sky, only=name, output_column=name)
            gains = np.exp(0.2 * rng.normal(size=STATIONS) + 0.3j * rng.normal(size=STATIONS))
            self.signal[name] = []
            for part, vis in zip(self.parts, read_back(model, name, self.parts), strict=True):
                part.cubes[name] = vis
                factor = gains[part.ant1] * gains[part.ant2].conj()
                self.signal[name].append((factor[:, None, None] * vis).astype(np.complex64))

    def write(self, *names, change=lambda part, vis: vis):
        for n, part in enumerate(self.parts):
            vis = change(part, sum(self.signal[name][n] for name in names))
            part.cubes["DATA"] = vis.astype(np.complex64)
        write_ms(self.ms, self.parts, Storage(averaged=True))

    def calibrate(self, **options):
        given = {"sky": self.sky, "mode": "scalar", "noise": "gaussian", "interval": "all"}
        return sagecal_cli.calibrate(self.ms, **given | options)

    def residual(self):
        return read_back(self.ms, "RESIDUAL_DATA", self.parts)

    def gains(self):
        return sagecal_cli.read_solutions(self.folder / "obs.ms.solutions.h5")


@pytest.fixture
def bda(tmp_path):
    return Averaged(tmp_path)


def is_late(time_s):
    return time_s > START_S + 55


def test_all_is_one_cell_and_only_leaves_the_others_out(bda):
    bda.write("Bright", "Faint")
    summary = bda.calibrate(channels="all", only=["B*", "Faint"])
    assert [band["status_counts"]["solved"] for band in summary["observations"]] == [1]
    assert list(bda.gains().direction_names) == ["Bright", "Faint"]
    assert max(map(rms, bda.residual())) < EXACT_JY


def test_each_scan_has_its_own_gains(bda):
    bda.write("Bright", change=lambda part, vis: vis * (1 + is_late(part.time_s))[:, None, None])
    obs = Observed(bda.folder)
    obs["SCAN_NUMBER"] = is_late(obs["TIME"]).astype(np.int32)
    (band,) = bda.calibrate(interval="scan", only="Bright")["observations"]
    assert band["status_counts"]["solved"] == 2 and max(map(rms, bda.residual())) < EXACT_JY


def test_subtract_leaves_the_other_directions_in_the_data(bda):
    bda.write("Bright", "Faint", "Other")
    bda.calibrate(subtract=["Bright", "O*"])
    for left, faint in zip(bda.residual(), bda.signal["Faint"], strict=True):
        assert rms(left - faint) < EXACT_JY


def test_joined_patches_share_their_gains(bda):
    bda.write("Bright", change=lambda part, _: 2 * (part.cubes["Faint"] + part.cubes["Other"]))
    bda.calibrate(patches=["Both=Faint,Other"])
    assert list(bda.gains().direction_names) == ["Both"]
    assert max(map(rms, bda.residual())) < EXACT_JY


def out_of_range(part):
    length_m = np.hypot(*part.uvw_m[:, :2].T)
    return (length_m < 150) | (length_m > 600)


@pytest.mark.parametrize(
    ("options", "is_spoilt"),
    [
        ({"uv_min": "150m", "uv_max": "0.6km"}, out_of_range),
        ({"baselines": "!S0&S1;!S3&S4"}, lambda p: np.isin(10 * p.ant1 + p.ant2, [1, 34])),
    ],
)
def test_rows_that_are_cut_stay_out_of_the_fit_and_are_subtracted_from(bda, options, is_spoilt):
    bda.write("Bright", change=lambda part, vis: vis + 50 * is_spoilt(part)[:, None, None])
    bda.calibrate(only="Bright", **options)
    for part, left in zip(bda.parts, bda.residual(), strict=True):
        assert is_spoilt(part).any()
        assert rms(left - 50 * is_spoilt(part)[:, None, None]) < EXACT_JY


def test_times_fit_and_write_only_their_rows(bda):
    bda.write("Bright", change=lambda part, vis: vis + 50 * ~is_late(part.time_s)[:, None, None])
    bda.calibrate(only="Bright", times="1min:", output_ms=bda.folder / "late.ms")
    time_s = get_column(bda.folder / "late.ms", "TIME")
    assert is_late(time_s).all() and len(time_s) == sum(len(p.time_s) for p in bda.parts) // 2
    assert max(map(rms, read_back(bda.folder / "late.ms", "DATA", bda.parts))) < EXACT_JY


def test_auto_subintervals_follow_a_bright_direction(bda):
    bda.write("Bright", "Faint")
    summary = bda.calibrate(only=["Bright", "Faint"], subintervals="auto")
    (chosen,) = (n for n in summary["notices"] if n["code"] == "subintervals-chosen")
    assert chosen["values"]["subintervals"] == {"Bright": 12 // 2, "Faint": 1}
    assert max(map(rms, bda.residual())) < EXACT_JY


def test_columns_take_their_positions(bda):
    bda.write("Bright", "Faint")
    columns = {"model_column": ["Bright", "Faint"], "column_position": ["Bright=2.01rad,0.81rad"]}
    bda.calibrate(sky=None, **columns)
    np.testing.assert_allclose(bda.gains().direction_rad, [[2.01, 0.81], [2.0, 0.8]], atol=1e-6)
    assert max(map(rms, bda.residual())) < EXACT_JY
