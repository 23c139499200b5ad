import os
import shutil
import subprocess

import numpy as np
import pytest
from casacore import tables
from click.testing import CliRunner

from sagecal_cli.cli.main import program
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Notice, Progress
from sagecal_cli.io.solutions.files import read_solutions
from sagecal_cli.workflows import simulate as workflow
from sagecal_cli.workflows.simulate import simulate
from tests.workflows.simulation.skies import (
    ATEAM,
    FIELD,
    PERFECT,
    SMALL,
    column,
    corrupted,
    fringes,
    write_sky,
)

# Phases are float32 after reduction, which leaves about 1e-6 of the 14 Jy in the sky.
TOLERANCE_JY = 1e-4


@pytest.fixture
def run(tmp_path):
    def simulated(name="x.ms", sources=FIELD, **options):
        return simulate(tmp_path / name, sky=write_sky(tmp_path, sources), **SMALL | options)

    return simulated


@pytest.mark.parametrize("cells", [{}, {"gain_interval": 4, "gain_channels": "400kHz"}])
def test_data_are_the_catalogue_through_the_saved_gains(run, cells):
    result = run(noise_rms=0, smearing="none", drift_time="1min", drift_bandwidth="1MHz", **cells)
    gains = read_solutions(result.gains_path)
    assert gains.jones.shape[:2] == ((2, 2) if cells else (6, 3))
    expected = 0
    for index, (ra, dec, i, q, u, v) in enumerate(FIELD.values()):
        brightness = np.array([[i + q, u + 1j * v], [u - 1j * v, i - q]])
        phase = fringes(result, *np.radians([ra, dec]))[..., None, None]
        expected = expected + corrupted(result, gains, index, phase * brightness)
    np.testing.assert_allclose(column(result.ms, "DATA"), expected, atol=TOLERANCE_JY)


def test_noise_outliers_and_flags_come_in_the_amounts_asked_for(run):
    result = run(duration=200, noise_rms=0.5, outliers=0.1, flagged=0.2, true_column="TRUE")
    noise = column(result.ms, "DATA") - column(result.ms, "TRUE")
    hit = abs(noise).max(axis=2) > 5
    # 9000 samples: the shares scatter by 0.004, and the rms by 0.4% and 1.2%.
    assert hit.mean() == pytest.approx(0.1, abs=0.015)
    assert column(result.ms, "FLAG").mean() == pytest.approx(0.2, abs=0.015)
    assert noise[~hit].real.std() == pytest.approx(0.5, rel=0.02)
    assert noise[hit].imag.std() == pytest.approx(50, rel=0.05)


def test_a_seed_gives_the_same_data_in_any_pieces_and_threads(run, monkeypatch):
    options = {"outliers": 0.1, "flagged": 0.1, "faint_count": 3, "seed": 4}
    whole = run("whole.ms", threads=1, **options)
    monkeypatch.setattr(workflow, "PIECE_BYTES", 6000)
    events = []
    cut = run("cut.ms", threads=2, listener=events.append, **options)
    assert sum(isinstance(event, Progress) for event in events) > 6
    for name in ("TIME", "ANTENNA1", "ANTENNA2", "FLAG", "UVW"):
        np.testing.assert_array_equal(column(whole.ms, name), column(cut.ms, name))
    np.testing.assert_allclose(column(whole.ms, "DATA"), column(cut.ms, "DATA"), atol=TOLERANCE_JY)
    other = run("other.ms", **options | {"seed": 5})
    assert abs(column(other.ms, "DATA") - column(whole.ms, "DATA")).mean() > 1


def test_sub_bands_share_their_gains_but_not_their_noise(run):
    common = {"channel_width": "1MHz", "drift_bandwidth": "5MHz", "true_column": "TRUE"}
    wide = run("wide.ms", frequency="150MHz", channel_count=9, **common)
    upper = run("upper.ms", frequency="153MHz", channel_count=3, **common)
    lower = run("lower.ms", frequency="147MHz", channel_count=3, **common)
    np.testing.assert_allclose(upper.gains.jones, wide.gains.jones[:, 6:], atol=1e-12)
    assert abs(upper.gains.jones - lower.gains.jones).mean() > 0.1
    noise = [(column(r.ms, "DATA") - column(r.ms, "TRUE")).real.ravel() for r in (upper, lower)]
    assert abs(np.corrcoef(noise)[0, 1]) < 0.15  # 1080 values: chance gives 0.03.


def test_gains_drift_with_the_scatter_and_time_scale_asked_for(run):
    result = run(
        station_count=30, duration=40, channel_count=1, phase_scatter=0, gain_scatter=0.2,
        drift_time="100s", gain_scale=3,
    )  # fmt: skip
    scatter = result.gains.jones / 3 - np.eye(2)
    # 240 tracks, each a few time scales long, fix these to a few per cent.
    assert np.sqrt(np.mean(abs(scatter) ** 2)) == pytest.approx(0.2, rel=0.08)
    correlation = np.mean(scatter[10:] * scatter[:-10].conj()).real / np.mean(abs(scatter) ** 2)
    assert correlation == pytest.approx(np.exp(-0.5), abs=0.08)


def test_dipoles_fade_toward_the_horizon(run):
    day = {"array": "cs1", "station_count": None, "duration": "24h", "integration": "30min"}
    result = run(sources=ATEAM, **day, **PERFECT)
    elevation_deg = np.degrees(result.elevation_rad[:, 1])
    # At latitude 53°, Cyg A culminates at 90 − (53 − 40.8) and at 53 + 40.8 − 90 degrees.
    assert (elevation_deg.max(), elevation_deg.min()) == pytest.approx((77.8, 3.8), abs=0.5)
    amplitude = abs(result.gains.jones[:, 0, 0, 1, 0, 0])
    np.testing.assert_allclose(amplitude, np.sin(np.pi / 2 * np.sin(result.elevation_rad[:, 1])))


@pytest.mark.parametrize("attenuation", ["none", "dipole"])
def test_faint_sources_have_the_gains_of_the_nearest_direction(run, attenuation):
    options = {"noise_rms": 0, "smearing": "none", "true_column": "TRUE", "faint_column": "FAINT"}
    options |= {"faint_count": 7, "faint_flux": 1, "faint_radius": 1, "latitude": 0}
    result = run(attenuation=attenuation, **options)
    sources, expected = result.faint_sources, 0
    for ra, dec, stokes in zip(sources.ra_rad, sources.dec_rad, sources.stokes_jy, strict=True):
        offsets = (result.gains.direction_rad - [ra, dec]) * [np.cos(dec), 1]
        coherency = stokes[0] * fringes(result, ra, dec)[..., None, None] * np.eye(2)
        expected = expected + corrupted(
            result, result.gains, np.hypot(*offsets.T).argmin(), coherency
        )
    faint = column(result.ms, "FAINT")
    # A degree from its direction, a source's own attenuation differs by up to 3%.
    np.testing.assert_allclose(faint, expected, atol=0.04 if attenuation == "dipole" else 1e-4)
    assert abs(faint).max() > 0.3
    assert 0.1 <= sources.stokes_jy[:, 0].min() < sources.stokes_jy[:, 0].max() <= 1
    np.testing.assert_allclose(column(result.ms, "DATA"), column(result.ms, "TRUE") + faint)


@pytest.mark.parametrize("dec_deg", [-89, -30, 0, 48])
def test_by_default_the_sources_are_up(run, dec_deg):
    result = run(sources={"A": (211.0, dec_deg, 1, 0, 0, 0)})
    assert result.elevation_rad.min() > np.radians(30)


def test_sources_that_never_rise_are_reported(run):
    events = []
    run(sources=FIELD | {"South": (10, -80, 0.1, 0, 0, 0)}, listener=events.append)
    assert any(isinstance(event, Notice) and "South is below" in event.text for event in events)


def test_another_measurement_set_lends_its_geometry(run):
    first = run(start="2020-05-01T15:00:00", centre="08:14:00,+48:00:00", feed="circular", seed=2)
    unset = dict.fromkeys(SMALL)
    twin = run("twin.ms", array=first.ms, **unset)
    for name in ("TIME", "UVW"):
        np.testing.assert_allclose(column(twin.ms, name), column(first.ms, name), rtol=0, atol=1e-6)
    assert column(first.ms, "TIME")[0] == (58970 + 15 / 24) * 86400 + 5
    assert twin.observation.feed == "circular"
    assert twin.observation.phase_centre_rad == pytest.approx(np.radians([123.5, 48]))
    shorter = run("shorter.ms", array=first.ms, **unset | {"duration": 2, "channel_count": 1})
    assert column(shorter.ms, "DATA").shape == (30, 1, 4)


def test_an_existing_measurement_set_is_never_overwritten(run):
    first = run()
    before = column(first.ms, "DATA"), first.gains_path.read_bytes()
    with pytest.raises(InputError, match="never overwritten"):
        run(seed=1)
    np.testing.assert_array_equal(column(first.ms, "DATA"), before[0])
    assert first.gains_path.read_bytes() == before[1]


def test_an_interrupted_run_leaves_nothing(run, tmp_path):
    def interrupt(event):
        if isinstance(event, Progress):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(listener=interrupt)
    assert [path.name for path in tmp_path.iterdir()] == ["sky.skymodel"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"array": "cs2", "station_count": None}, 'Did you mean "cs1"'),
        ({"array": "cs1"}, "need --array random"),
        ({"frequency": 150}, "with its unit"),
        ({"frequency": "100kHz"}, "below 0 Hz"),
        ({"centre": "10,95"}, "RA,DEC"),
        ({"start": "tomorrow"}, "UTC date"),
        ({"true_column": "DATA"}, "cannot be a column"),
        ({"faint_column": "FLAG"}, "cannot be a column"),
        ({"faint_flux": 1}, "need --faint-count"),
        ({"station_count": 4000, "duration": 10**6, "channel_count": 999}, "would take"),
        ({"gain_interval": 1, "duration": 1000, "memory": "1MB"}, "true gains need"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(run, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(**options)
    assert [path.name for path in tmp_path.iterdir()] == ["sky.skymodel"]


def test_the_command_needs_only_a_catalogue(tmp_path):
    arguments = ["simulate", str(tmp_path / "x.ms"), "--sky", str(write_sky(tmp_path, FIELD))]
    outcome = CliRunner().invoke(program, arguments)
    assert outcome.exit_code == 0, outcome.output
    assert column(tmp_path / "x.ms", "DATA").shape == (60 * 190, 8, 4)
    assert (tmp_path / "x.true.h5").exists()


def test_dp3_predicts_the_same_data_from_the_true_gains(run, tmp_path):
    dp3 = shutil.which("DP3") or shutil.which("DP3.py")
    if not dp3:
        pytest.skip("DP3 is not installed")
    result = run(noise_rms=0, smearing="none")
    keys = {
        "msin": result.ms,
        "msout": ".",
        "msout.datacolumn": "LEFT",
        "steps": "[h5parmpredict]",
        "h5parmpredict.sourcedb": tmp_path / "sky.skymodel",
        "h5parmpredict.operation": "subtract",
        "h5parmpredict.applycal.parmdb": result.gains_path,
        "h5parmpredict.applycal.correction": "fulljones",
        "h5parmpredict.applycal.soltab": "[amplitude000,phase000]",
    }
    command = [dp3, *(f"{key}={value}" for key, value in keys.items())]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(command, check=True, capture_output=True, env=environment, cwd=tmp_path)
    with tables.table(str(result.ms), ack=False) as table:
        assert abs(table.getcol("LEFT")).max() < 10 * TOLERANCE_JY
