"""Whole jobs on one observation, stored in the many ways that a Measurement Set allows."""

import dataclasses
import os

import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from tests.io.ms.jobs import concatenate, refer
from tests.ms_builder import Storage, make_rows, read_back, write_ms
from tests.observations import HEADER, get_column, rms, snapshot

pytestmark = pytest.mark.slow

CENTRES_RAD = ((6.27, 0.8), (6.26, 0.81))
SKY = "a, POINT, A, 6.271rad, 0.801rad, 9, 0, 0, 0\nb, POINT, B, 0.01rad, 0.78rad, 6, 0, 0, 0\n"
NOISE_JY = 0.1
INTERVAL = 6
#: Stations at the Earth's centre have no horizon, so the sky is up at any time.
PLAIN = Storage(phase_centres_rad=CENTRES_RAD, position_m=np.zeros((7, 3)))
#: Float32 rounding of 10 Jy, and the solver's tolerance, as a share of the noise.
SAME = 1e-3 * NOISE_JY


def stored_as(**changes):
    return dataclasses.replace(PLAIN, **changes)


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    path = tmp_path_factory.mktemp("sky") / "sky.skymodel"
    path.write_text(HEADER + SKY)
    return path


def observe(folder, sky, *changes):
    """Return rows with the sky in them, through diagonal gains that differ for each of them."""
    parts = [make_rows(7, 2 * INTERVAL, seed=n, **c) for n, c in enumerate(changes or [{}])]
    path = write_ms(folder / "model.ms", parts, PLAIN)
    rng = np.random.default_rng(5)
    for part in parts:
        part.cubes["DATA"] *= NOISE_JY
    for direction in "AB":
        sagecal_cli.predict(path, sky=sky, only=[direction])
        for part, model in zip(parts, read_back(path, "MODEL_DATA", parts), strict=True):
            gain = 1 + 0.2 * rng.normal(size=(7, 2, 2)) @ [1, 1j]
            factor = gain[part.ant1, :, None] * gain[part.ant2, None, :].conj()
            part.cubes["DATA"] += model * factor.reshape(-1, 1, 4)
    return parts


def residuals(path, sky, parts, **options):
    summary = sagecal_cli.calibrate(path, sky=sky, interval=INTERVAL, **options)
    assert summary["status"] == "ok"
    return read_back(path, "RESIDUAL_DATA", parts)


def is_noise(residual):
    """The fit takes up to a tenth of the noise, and a missed source leaves 20 times as much."""
    return 0.8 < rms(residual) / (NOISE_JY * 2**0.5) < 1.1


@pytest.fixture(scope="module")
def plain(tmp_path_factory, sky):
    """Rows, and their residual and corrected data when they are stored in the usual way."""
    folder = tmp_path_factory.mktemp("plain")
    (rows,) = observe(folder, sky)
    path = write_ms(folder / "obs.ms", [rows], PLAIN)
    (residual,) = residuals(path, sky, [rows])
    assert is_noise(residual)
    return rows, residual, read_back(path, "CORRECTED_DATA", [rows])[0]


WAYS = {
    "by baseline": {"row_order": "baseline"},
    "random rows": {"row_order": "random"},
    "swapped antennas": {"swap": True},
    "descending channels": {"channel_order": "descending"},
    "random channels": {"channel_order": "random"},
    "parallel hands first": {"correlations": ("XX", "YY", "XY", "YX")},
    "jitter": {"jitter_s": 0.5},
    "negative RA": {"phase_centres_rad": ((6.27 - 2 * np.pi, 0.8),)},
    "untiled": {"tiled": False},
}
WAYS["all at once"] = {key: value for way in WAYS.values() for key, value in way.items()}


@pytest.mark.parametrize("way", WAYS)
def test_same_observation_stored_another_way_gives_the_same_columns(tmp_path, sky, plain, way):
    rows, residual, corrected = plain
    path = write_ms(tmp_path / "obs.ms", [rows], stored_as(**WAYS[way]))
    np.testing.assert_allclose(residuals(path, sky, [rows])[0], residual, atol=SAME)
    np.testing.assert_allclose(read_back(path, "CORRECTED_DATA", [rows])[0], corrected, atol=SAME)


def test_autocorrelations_and_junk_without_weight_change_nothing(tmp_path, sky, plain):
    rows, residual, _ = plain
    with_autos = make_rows(7, 2 * INTERVAL, autos=True)
    cross, flag = with_autos.ant1 != with_autos.ant2, rows.cubes["FLAG"]
    with_autos.uvw_m[cross] = rows.uvw_m
    with_autos.cubes["DATA"][:] = 1e4
    with_autos.cubes["DATA"][cross] = np.where(flag, 1e3, rows.cubes["DATA"])
    with_autos.cubes["WEIGHT_SPECTRUM"][cross] = np.where(flag, 0, rows.cubes["WEIGHT_SPECTRUM"])
    with_autos.cubes["FLAG"][:] = False
    (found,) = residuals(write_ms(tmp_path / "obs.ms", [with_autos], PLAIN), sky, [with_autos])
    np.testing.assert_allclose(found[cross][~flag], residual[~flag], atol=SAME)


@pytest.mark.parametrize("absent", ["rows", "gap", "end"])
def test_absent_rows_are_as_flagged_ones(tmp_path, sky, plain, absent):
    rows = plain[0]
    slot = np.arange(len(rows.ant1)) % (2 * INTERVAL)
    some = np.random.default_rng(0).random(len(slot)) > 0.1
    kept = {"rows": some, "gap": (slot < 2) | (slot > 4), "end": slot < INTERVAL + 3}[absent]
    flagged, fewer = dataclasses.replace(rows, flag_row=~kept), rows.take(kept)
    (expected,) = residuals(write_ms(tmp_path / "a.ms", [flagged], PLAIN), sky, [flagged])
    (found,) = residuals(write_ms(tmp_path / "b.ms", [fewer], PLAIN), sky, [fewer])
    np.testing.assert_allclose(found, expected[kept], atol=SAME)


@pytest.mark.parametrize(
    ("correlations", "places"),
    [(("XX", "YY"), [0, 3]), (("LL", "RR"), [0, 3]), (("XX",), [0]), (("YY",), [3])],
)
def test_one_or_two_correlations_are_fitted_and_corrected(
    tmp_path, sky, plain, correlations, places
):
    rows = plain[0]
    path = write_ms(tmp_path / "obs.ms", [rows], stored_as(correlations=correlations, swap=True))
    assert is_noise(residuals(path, sky, [rows])[0][..., places])
    sagecal_cli.predict(path, sky=sky, only=["A"])
    corrected, model = (read_back(path, c, [rows])[0] for c in ("CORRECTED_DATA", "MODEL_DATA"))
    # Gains of 0.7 on both stations double the noise.
    assert rms((corrected - model)[..., places]) < 2 * NOISE_JY * 2**0.5


def band(spw_id, first_hz, channels, **more):
    return (
        {"spw_id": spw_id, "channels": channels}
        | more
        | {"freq_hz": first_hz + 1e6 * np.arange(channels)}
    )


def scans(field_id):
    """Two fields take turns, three slots at a time, so that they share every interval."""
    slot = np.arange(21 * 2 * INTERVAL) % (2 * INTERVAL)
    return {"field_id": field_id, "time_s": 5e9 + 10.0 * (slot + 3 * (slot // 3 + field_id))}


LAYOUTS = {
    "windows of two sizes": [band(0, 150e6, 6), band(1, 156e6, 3)],
    "overlapping windows": [band(0, 150e6, 6), band(1, 152e6, 3)],
    "fields in turn": [scans(0), scans(1)],
    "fields at once": [{"field_id": 0}, {"field_id": 1}],
    "fields and windows": [
        band(spw_id, 150e6 + 9e6 * spw_id, 5 - spw_id, **scans(field_id))
        for field_id in (0, 1)
        for spw_id in (0, 1)
    ],
}


@pytest.mark.parametrize("solutions", ["gains.h5", "gains.txt"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_field_and_window_is_solved_and_its_gains_are_read_back(
    tmp_path, sky, layout, solutions
):
    parts = observe(tmp_path, sky, *LAYOUTS[layout])
    path, saved = write_ms(tmp_path / "obs.ms", parts, PLAIN), tmp_path / solutions
    found = residuals(path, sky, parts, solutions=saved)
    sagecal_cli.predict(path, sky=sky, solutions=saved, operation="subtract", output_column="AGAIN")
    for residual, again in zip(found, read_back(path, "AGAIN", parts), strict=True):
        assert is_noise(residual)
        np.testing.assert_allclose(again, residual, atol=SAME)


def test_concatenation_gives_the_residual_of_the_whole(tmp_path, sky, plain):
    rows, residual, _ = plain
    early = rows.time_s < rows.time_s[4]
    halves = [write_ms(tmp_path / f"{n}.ms", [rows.take(early == n)], PLAIN) for n in (1, 0)]
    path = concatenate(tmp_path / "obs.ms", halves)
    sagecal_cli.calibrate(path, sky=sky, interval=INTERVAL)
    for half, chosen in zip(halves, (early, ~early), strict=True):
        (found,) = read_back(half, "RESIDUAL_DATA", [rows])
        np.testing.assert_allclose(found, residual[chosen], atol=SAME)


@pytest.mark.parametrize("column", ["RESIDUAL_DATA", "DATA"])
def test_sub_bands_joined_by_msconcat_are_written_in_the_joint_table(tmp_path, sky, plain, column):
    rows, parts = plain[0], tmp_path / "parts"
    parts.mkdir()
    names = [str(write_ms(parts / f"{n}.ms", [rows], PLAIN)) for n in range(2)]
    tables.msconcat(names, str(tmp_path / "obs.ms"))
    # What is left of a link after a killed job's folder is copied.
    (tmp_path / "obs.ms" / "sagecal-state" / "parts").mkdir(parents=True)
    before = snapshot(parts)
    sagecal_cli.calibrate(tmp_path / "obs.ms", sky=sky, interval=INTERVAL, residual_column=column)
    assert snapshot(parts) == before
    found = get_column(tmp_path / "obs.ms", column)
    sagecal_cli.calibrate(names[0], sky=sky, interval=INTERVAL)
    residual = get_column(names[0], "RESIDUAL_DATA")
    np.testing.assert_allclose(found, np.concatenate([residual] * 2), atol=SAME)
    assert not (tmp_path / "obs.ms" / "sagecal-state").exists()


def test_reference_writes_only_its_own_rows(tmp_path, sky, plain):
    rows, residual, _ = plain
    parent, early = (
        write_ms(tmp_path / "all.ms", [rows], PLAIN),
        rows.time_s < rows.time_s[INTERVAL],
    )
    path = refer(tmp_path / "obs.ms", parent, f"TIME < {rows.time_s[INTERVAL] - 1}")
    (found,) = residuals(path, sky, [rows])
    np.testing.assert_allclose(found, residual[early], atol=SAME)
    assert not read_back(parent, "RESIDUAL_DATA", [rows])[0][~early].any()


def test_read_only_data_give_solutions_and_refuse_columns(tmp_path, monkeypatch, sky, plain):
    rows, residual, _ = plain
    path, saved = write_ms(tmp_path / "obs.ms", [rows], PLAIN), tmp_path / "gains.h5"
    before, access = snapshot(path), os.access
    with monkeypatch.context() as patch:
        # File modes do not bind the superuser, who may be running the tests.
        patch.setattr(
            os,
            "access",
            lambda p, mode: access(p, mode) and not (mode & os.W_OK and str(path) in str(p)),
        )
        options = {"sky": sky, "interval": INTERVAL, "solutions": saved}
        with pytest.raises(sagecal_cli.InputError, match="read-only"):
            sagecal_cli.calibrate(path, **options)
        sagecal_cli.calibrate(path, residual_column="none", corrected_column="none", **options)
    assert snapshot(path) == before
    sagecal_cli.predict(path, sky=sky, solutions=saved, operation="subtract")
    np.testing.assert_allclose(read_back(path, "RESIDUAL_DATA", [rows])[0], residual, atol=SAME)
