"""The beams of the MWA and of OSKAR's stations, beside hyperbeam and EveryBeam."""

import pickle

import erfa
import h5py
import numpy as np
import pytest
from casacore import tables

from sagecal_cli import InputError
from sagecal_cli.io.ms.metadata import open_optics
from sagecal_cli.model.beams.screened import ScreenedBeam
from sagecal_cli.sky.coordinates import celestial_to_itrf, horizon_axes, unit_vectors
from tests.model.beams.dishes import CENTRE_RAD, Dishes, misfit, put
from tests.ms_builder import put_rows

DELAYS = [0, 1, 2, 3, 2, 3, 4, 5, 4, 5, 6, 7, 6, 7, 8, 9], [3, 2, 1, 0] * 4


@pytest.fixture
def array(tmp_path):
    options = {"frequency": "150MHz", "channel_width": "5MHz", "duration": 3}
    return Dishes(tmp_path / "array", spread=3, **options)


def add_table(ms, name, rows):
    kinds = {"i": "int", "f": "double", "b": "boolean"}
    columns = [
        tables.makearrcoldesc(key, 0, ndim=cell.ndim, valuetype=kinds[cell.dtype.kind])
        for key, cell in rows[0].items()
    ]
    tables.table(str(ms / name), tables.maketabdesc(columns), ack=False).close()
    put_rows(ms / name, rows)
    with tables.table(str(ms), readonly=False, ack=False) as main:
        main.putkeyword(name, f"Table: {ms / name}")


@pytest.fixture
def mwa(array):
    """Its tiles are pointed anew before the last slot."""
    pytest.importorskip("mwa_hyperbeam")
    edges_s = array.time_s[[0, 2, 2]] + [-1800, -1800, 1800]
    rows = [{"DELAYS": np.int32(DELAYS[n]), "INTERVAL": edges_s[n : n + 2]} for n in (1, 0)]
    add_table(array.ms, "MWA_TILE_POINTING", rows)
    return array


def through_hyperbeam(array, jones_of):
    """``jones_of`` gives (source, 2, 2) from the sky's north and east to X and Y."""
    longitude, latitude, _ = erfa.gc2gd(1, array.position_m.mean(axis=0))
    jones = []
    for slot, rotation in enumerate(celestial_to_itrf(array.time_s)):
        east, dec = erfa.c2s(unit_vectors(array.ra, array.dec) @ rotation.T)
        azimuth, elevation = erfa.hd2ae(longitude - east, dec, latitude)
        tile = DELAYS[slot == 2], [1.0] * 16
        jones.append(
            [jones_of((azimuth, np.pi / 2 - elevation, f, *tile), latitude) for f in array.freq_hz]
        )
    return array.through(np.moveaxis(jones, 2, 0)[:, :, None])


def test_the_analytic_mwa_beam_agrees_with_hyperbeam(mwa):
    from mwa_hyperbeam import AnalyticBeam

    def jones_of(given, latitude):
        # In the manner of the RTS, hyperbeam itself projects the dipoles on the sky's axes, with
        # the north-south one first. That beam has another array factor, which is divided out.
        ours, theirs = (
            AnalyticBeam(rts_behaviour=rts).calc_jones_array(*given, latitude, True)
            for rts in (False, True)
        )
        factor = ours[:, 1] / np.cos(given[0])
        dipoles = theirs.reshape(-1, 2, 2)[:, ::-1]
        scale = np.sqrt(np.abs(np.linalg.det(dipoles)) / np.cos(given[1]))
        return dipoles * (factor / scale)[:, None, None]

    assert misfit(mwa.predict(beam_model="mwa"), through_hyperbeam(mwa, jones_of)) < 1e-5


def test_the_full_mwa_beam_agrees_with_hyperbeam(mwa, tmp_path):
    from mwa_hyperbeam import FEEBeam

    # The layout of the MWA's file, with random spherical waves of the first order.
    path, random = tmp_path / "pattern.h5", np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        file["modes"] = np.array([[1, 2] * 3, [-1, -1, 0, 0, 1, 1], [1] * 6], float)
        for name in (
            f"{hand}{n + 1}_{f}" for hand in "XY" for n in range(16) for f in (145000000, 154000000)
        ):
            file[name] = random.random((2, 6)) * [[1], [90]]
    ours, beam = mwa.predict(beam_model=path), FEEBeam(str(path))

    def jones_of(given, latitude):
        # The IAU's order has the north-south dipole first.
        return beam.calc_jones_array(*given, True, latitude, True).reshape(-1, 2, 2)[:, ::-1]

    assert misfit(ours, through_hyperbeam(mwa, jones_of)) < 1e-5


def test_an_unusable_mwa_file_or_pointing_is_refused(mwa, tmp_path):
    with pytest.raises(InputError, match=r"absent\.h5: hyperbeam cannot read"):
        mwa.predict(beam_model=tmp_path / "absent.h5")
    put(mwa.ms, "MWA_TILE_POINTING", DELAYS=np.full(16, 32, np.int32))
    with pytest.raises(InputError, match="MWA_TILE_POINTING, row 0: DELAYS"):
        mwa.predict(beam_model="mwa")


@pytest.mark.parametrize(("model", "turn_rad"), [("ska-low", 0), ("oskar-cos", 0.4)])
def test_oskar_stations_agree_with_everybeam(array, model, turn_rad):
    everybeam = pytest.importorskip("everybeam")
    random, (east, north, up) = np.random.default_rng(0), horizon_axes(array.position_m[0])
    rows = []
    for station, position_m in enumerate(array.position_m):
        plane = (east + 1j * north) * np.exp(1j * station * turn_rad)
        axes = np.array([plane.real, plane.imag, up])
        rows.append({"POSITION": position_m, "COORDINATE_AXES": axes})
        rows[-1]["ELEMENT_OFFSET"] = (random.normal(scale=6, size=(12, 2)) @ axes[:2]).T
        rows[-1]["ELEMENT_FLAG"] = np.tile(np.arange(12) == station, (2, 1))
    add_table(array.ms, "PHASED_ARRAY", rows)
    with tables.table(f"{array.ms}/PHASED_ARRAY", readonly=False, ack=False) as table:
        for name in ("POSITION", "COORDINATE_AXES", "ELEMENT_OFFSET"):
            table.putcolkeyword(name, "QuantumUnits", ["m"] * 3)
            table.putcolkeyword(name, "MEASINFO", {"type": "position", "Ref": "ITRF"})
    put(array.ms, "OBSERVATION", TELESCOPE_NAME="OSKAR")
    ours = array.predict(beam_model=model)
    dipole = "oskar_dipole" if model == "ska-low" else "oskar_dipole_cos"
    telescope = everybeam.load_telescope(str(array.ms), element_response_model=dipole)
    jones = np.empty((4, 3, 5, 3, 2, 2), complex)
    for source, slot, station, chan in np.ndindex(jones.shape[:4]):
        rotation = celestial_to_itrf(array.time_s[slot])[0]
        towards = rotation @ unit_vectors(array.ra[source], array.dec[source])
        jones[source, slot, station, chan] = telescope.station_response(
            array.time_s[slot],
            station,
            array.freq_hz[chan],
            towards,
            rotation @ unit_vectors(*CENTRE_RAD),
        )
    assert misfit(ours, array.through(jones)) < 1e-5


def test_a_screen_keeps_the_jones_matrices_of_a_beam(mwa, monkeypatch):
    def no_layer(time_s, freq_hz, direction):
        return np.zeros((len(time_s), 1, 5, len(direction)), np.float32)

    def screened(*given):
        optics = open_optics(*given)
        beam = ScreenedBeam(pickle.loads(pickle.dumps(optics.beam)), no_layer, np.arange(5))
        return optics._replace(beam=beam)

    plain = mwa.predict(beam_model="mwa")
    monkeypatch.setattr("sagecal_cli.workflows.predict.open_optics", screened)
    assert misfit(mwa.predict(beam_model="mwa"), plain) < 1e-5
