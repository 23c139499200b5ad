"""``solutions screen`` and ``predict --screen``: gains where there is no calibrator."""

import dataclasses
import shutil

import h5py
import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.gains.priors.layer import Layer, Rays
from sagecal_cli.io.solutions import parts_read
from sagecal_cli.model.beams.screened import ScreenedBeam
from sagecal_cli.workflows.convert import convert_solutions
from tests.layers import (
    BETWEEN,
    CALIBRATORS,
    STATION_M,
    WINDOWS,
    LayerNight,
    datasets,
    gain_error,
    place,
)
from tests.ms_builder import START_S, Storage, write_ms
from tests.nights import CENTRE_RAD, TEC_RAD_HZ, diagonal
from tests.observations import rms
from tests.programs import run_program


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    night = LayerNight(tmp_path_factory.mktemp("screen"))
    night.clock = np.ones_like(night.clock)
    night.observed().calibrate(**WINDOWS)
    return night


def screen_of(night, folder, places=BETWEEN, **options):
    """Return a night of other sources whose solutions are the screen, and the codes of notices."""
    other = LayerNight(folder, sky=places)
    other.clock = night.clock
    given = {"toward": other.sky, "output": other.solutions} | options
    other.result = sagecal_cli.screen(night.solutions, **given)
    return other, [notice["code"] for notice in other.result["notices"]]


def square(ra_rad, dec_rad, half_deg=0.25):
    ra, dec = np.degrees([ra_rad, dec_rad])
    corners = [
        (ra + x * half_deg, dec + y * half_deg) for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))
    ]
    return f"polygon({', '.join(f'{x}, {y}' for x, y in corners)})"


def test_carry_is_the_conditional_mean_of_the_layer():
    sky_rad = np.array([CENTRE_RAD, *(row[:2] for row in (CALIBRATORS | BETWEEN).values())])
    every, layer = Rays.at(START_S, STATION_M, sky_rad, 2), Layer(elongation=1.5, angle_rad=1)
    covariance, known = every.covariance(layer), 5 * len(STATION_M)
    tec = np.random.default_rng(0).multivariate_normal(0 * covariance[0], covariance, 4)
    inverse = np.linalg.pinv(covariance[:known, :known], 1e-12)
    expected = (tec[:, :known] @ inverse @ covariance[:known, known:]).reshape(4, 2, -1)
    tec = tec[:, :known].reshape(4, 5, -1).swapaxes(1, 2)
    rays, error = Rays(STATION_M, every.toward[:6], 2), np.full(tec.shape[1:], 1e-6)
    found = rays.carry(layer, tec, error, every.toward[6:])
    np.testing.assert_allclose(found, expected.swapaxes(1, 2), atol=1e-5)
    tec[0, 7] = np.nan  # A gap costs a station nothing at its other times.
    np.testing.assert_allclose(
        rays.carry(layer, tec, error, every.toward[6:])[1:], found[1:], atol=1e-5
    )


def test_a_screen_is_better_than_the_nearest_calibrators_true_gains(night, tmp_path):
    other, codes = screen_of(night, tmp_path)
    nearest = night.screen()[..., [4, 2]]
    assert gain_error(other.jones()[..., 0, 0], other.screen()) < gain_error(
        nearest, other.screen()
    )
    assert not codes and other.result["calibrators"] == {}
    own, parts = datasets(other.solutions, "sol000"), datasets(night.solutions)
    common = (parts["amplitude000/val"] * np.exp(1j * parts["phase000/val"])).transpose(
        0, 3, 1, 2, 4
    )
    turn = np.exp(1j * TEC_RAD_HZ * own["tec000/val"][:, None] / night.freq_hz[..., None])
    np.testing.assert_allclose(
        other.jones(), diagonal(*np.moveaxis(common * turn, 4, 0)), atol=1e-5
    )
    with h5py.File(other.solutions) as file:  # WSClean refuses a file with more.
        assert list(file) == ["sol000"]


def test_a_patch_is_a_calibrator_by_its_position_and_not_by_its_name(night, tmp_path):
    places = {"Same": CALIBRATORS["C3"], "C3": BETWEEN["In"]}
    other, _ = screen_of(night, tmp_path, places)
    assert other.result["calibrators"] == {"Same": "C3"}
    np.testing.assert_allclose(other.jones()[:, :, :, 0], night.jones()[:, :, :, 3], atol=1e-12)
    other, _ = screen_of(night, tmp_path, places, layer_only=True)
    # The difference is the slow gains, of 0.05 in amplitude and in phase at each station.
    assert 0.03 < gain_error(other.jones()[..., :1, 0, 0], night.jones()[..., 3:4, 0, 0]) < 0.2


def test_a_facet_that_holds_calibrators_takes_the_brightest(night, tmp_path):
    near = place(0.0, 0.0)[:2]
    marked = (
        f"point({np.degrees(BETWEEN['Out'][0])}, {np.degrees(BETWEEN['Out'][1])}) # text={{Out}}"
    )
    lines = [
        "fk5",
        square(*BETWEEN["In"][:2], 0.05),
        square(*place(-0.0055, 0.002)[:2], 0.1),
        marked,
    ]
    (tmp_path / "facets.reg").write_text("\n".join([*lines, square(*near, 2)]))
    facets, codes = screen_of(night, tmp_path / "a", toward=tmp_path / "facets.reg", directions=2)
    assert facets.result["directions"] == ["D1", "Out", "D3"] and codes == ["option-unused"]
    assert facets.result["calibrators"] == {"D3": "C0"}
    patches, _ = screen_of(night, tmp_path / "b")
    np.testing.assert_allclose(facets.jones()[:, :, :, :2], patches.jones(), atol=1e-3)


def test_gaps_are_named_or_filled_and_tied_stations_stay_tied(tmp_path):
    night = LayerNight(tmp_path / "night")
    night.flag[(night.rows.ant1 == 0) | (night.rows.ant2 == 0)] = True
    night.observed().calibrate(tie="S7,S9", normalise=True, diffractive_scale="15km")
    other, codes = screen_of(night, tmp_path / "other")
    assert codes == ["screen-not-normalised", "screen-has-gaps"]
    assert np.isnan(other.jones()[:, :, 0]).all() and np.isfinite(other.jones()[:, :, 1:]).all()
    np.testing.assert_array_equal(other.jones()[:, :, 7], other.jones()[:, :, 9])
    other, codes = screen_of(night, tmp_path / "other", fill=True)
    assert np.isfinite(other.jones()).all() and "screen-has-gaps" not in codes


def test_sets_of_other_times_in_one_file_keep_their_own_layers(tmp_path):
    night = LayerNight(tmp_path / "night")
    night.observed(sets=2)
    (path, (part,)) = list(night.parts.items())[1]
    write_ms(
        path, [dataclasses.replace(part, time_s=part.time_s + 3600)], Storage(position_m=STATION_M)
    )
    night.calibrate(diffractive_scale="15km")
    both, _ = screen_of(night, tmp_path / "both")
    sagecal_cli.calibrate(night.paths[0], **night.options(diffractive_scale="15km"))
    alone, _ = screen_of(night, tmp_path / "alone")
    np.testing.assert_allclose(both.jones()[:, :6], alone.jones()[:, :6], atol=1e-5)


def test_known_gains_and_far_directions_are_warned_of(tmp_path):
    again = LayerNight(tmp_path / "again").observed()
    again.calibrate(
        mode="scalar", interval="all", channels=None, directions=1, solutions=tmp_path / "di.h5"
    )
    again.calibrate(known=tmp_path / "di.h5", diffractive_scale="15km")
    other, codes = screen_of(again, tmp_path / "other", BETWEEN | {"Far": place(0.1, 0)})
    assert codes == ["screen-far-from-calibrators", "screen-lacks-known-gains"]
    assert other.result["notices"][0]["values"]["directions"] == ["Far"]
    convert_solutions([tmp_path / "di.h5", other.solutions], tmp_path / "whole.h5")
    assert sagecal_cli.read_solutions(tmp_path / "whole.h5").direction_names == ("In", "Out", "Far")


def test_what_cannot_give_a_screen_is_refused(night, tmp_path):
    good = {"toward": night.sky, "output": tmp_path / "out.h5"}
    for name in ("plain.h5", "plain.txt"):
        convert_solutions(night.solutions, tmp_path / name)
        with pytest.raises(sagecal_cli.InputError, match="holds no layer"):
            sagecal_cli.screen(tmp_path / name, **good)
    with pytest.raises(sagecal_cli.InputError, match="needs one file with a layer"):
        sagecal_cli.predict(
            night.paths, sky=night.sky, solutions=tmp_path / "plain.h5", screen=True
        )
    with h5py.File(shutil.copy(night.solutions, tmp_path / "newer.h5"), "r+") as file:
        file["sol001"].attrs["sagecal_cli_parts"] = 2
    for path, options, text in (
        (tmp_path / "newer.h5", {}, "Upgrade"),
        (tmp_path / "none.h5", {}, "could not be read"),
        (night.solutions, {"toward": None}, "Give --toward"),
        (night.solutions, {"output": tmp_path / "out.txt"}, "ends in .h5"),
        (night.solutions, {"output": night.solutions}, "overwrite the input"),
    ):
        with pytest.raises(sagecal_cli.InputError, match=text):
            sagecal_cli.screen(path, **good | options)
    assert not good["output"].exists()


def predicted(night, sky, **options):
    job = {"solutions": night.solutions, "smearing": "none", "output_column": "OUT"} | options
    assert not sagecal_cli.predict(night.paths, sky=sky, **job)["warnings"]
    return night.column("OUT")


@pytest.mark.parametrize("held_bytes", [0, 10**8])
def test_predict_gives_each_source_of_a_patch_its_own_gains(
    night, tmp_path, monkeypatch, held_bytes
):
    monkeypatch.setattr(parts_read, "_MOST_HELD_BYTES", held_bytes)
    other, _ = screen_of(night, tmp_path)
    found = predicted(night, other.sky, screen=True, patches="In,Out")
    # The kernels work in single precision.
    np.testing.assert_allclose(found, other.model(other.jones()), atol=1e-4)
    np.testing.assert_allclose(
        found, predicted(night, other.sky, solutions=other.solutions), atol=1e-4
    )


@pytest.mark.parametrize("correct", [None, "C1"])
def test_predict_leaves_calibrators_their_own_gains(night, correct):
    found = predicted(night, night.sky, screen=True, correct=correct)
    np.testing.assert_allclose(found, predicted(night, night.sky, correct=correct), atol=1e-3)


def test_a_subtraction_in_place_through_a_screen_is_undone(night, tmp_path):
    other = LayerNight(tmp_path, sky=BETWEEN).observed()
    job = {"solutions": night.solutions, "operation": "subtract", "output_column": "DATA"}
    sagecal_cli.predict(other.paths, sky=other.sky, screen=True, **job)
    assert rms(other.column("DATA") - other.data) > 0.5
    sagecal_cli.undo(other.paths)
    assert rms(other.column("DATA") - other.data) < 1e-5


def test_the_layer_multiplies_an_array_factor():
    rng, freq_hz = np.random.default_rng(0), np.array([1e8, 2e8])
    tec, factor = 0.02 * rng.normal(size=(4, 1, 6, 3)), rng.normal(size=(3, 2, 2, 5, 4))

    class Array:
        has_array_factor = True

        def array_factor(self, *_):
            return factor.astype(np.float32)

    station = np.array([5, 0, 1, 2, 3])
    beam = ScreenedBeam(Array(), lambda *_: tec, station)
    found = beam.array_factor(np.zeros((3, 3)), np.zeros(4), freq_hz)
    turn = np.exp(1j * TEC_RAD_HZ * np.einsum("tas,f->sfat", tec[:, 0, station], 1 / freq_hz))
    expected = (factor[:, :, 0] + 1j * factor[:, :, 1]) * turn
    np.testing.assert_allclose(found[:, :, 0] + 1j * found[:, :, 1], expected, atol=1e-5)


@pytest.mark.slow
def test_the_command_writes_a_screen(night, tmp_path):
    words = "solutions", "screen", night.solutions, "--toward", night.sky, "--output", "out.h5"
    run_program("sagecal-cli", *words, cwd=tmp_path)
    assert sagecal_cli.read_solutions(tmp_path / "out.h5").direction_names == tuple(CALIBRATORS)
