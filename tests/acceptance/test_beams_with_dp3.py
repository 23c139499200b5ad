"""Gains and beams that pass between DP3 and us, on real Measurement Sets."""

import sys

import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.options.model import cube_files
from tests.model.beams.test_lofar import needs_everybeam
from tests.observations import HEADER, get_column, rms
from tests.programs import run_program

pytestmark = pytest.mark.slow


class RealSet:
    """A Measurement Set, and a catalogue of one source of 10 Jy beside its phase centre."""

    def __init__(self, folder):
        (self.ms,), self.folder = folder.glob("*.[mM][sS]"), folder
        self.sky, self.gains = folder / "sky.skymodel", folder / "gains.h5"
        ra, dec = get_column(self.ms / "FIELD", "PHASE_DIR")[0, 0] + 0.01
        place = f"{ra % (2 * np.pi):.9f}rad, {dec:.9f}rad"
        self.sky.write_text(f"{HEADER}, , A, {place}\na, POINT, A, {place}, 10, 0, 0, 0\n")

    def dp3(self, step, beam, *words, column="DP3"):
        beammode = beam.replace("array", "array_factor")
        run_program(
            "DP3.py",
            *(f"msin={self.ms}", "msout=.", f"msout.datacolumn={column}", "numthreads=1"),
            *("steps=[s]", f"s.type={step}", f"s.sourcedb={self.sky}"),
            *("s.usebeammodel=true", f"s.beammode={beammode}", *words),
            cwd=self.folder,
        )
        return self.unflagged(column)

    def run(self, job, beam, **options):
        """Return the codes of the warnings."""
        events = []
        job(self.ms, sky=self.sky, beam=beam, smearing="none", listener=events.append, **options)
        return {event.code for event in events if getattr(event, "level", "") == "warning"}

    def unflagged(self, column):
        cross = get_column(self.ms, "ANTENNA1") != get_column(self.ms, "ANTENNA2")
        return get_column(self.ms, column)[~get_column(self.ms, "FLAG") & cross[:, None, None]]


@pytest.fixture
def lofar(real_ms, monkeypatch):
    monkeypatch.setenv("EVERYBEAM_DATADIR", f"{sys.prefix}/share/everybeam")
    return lambda name: RealSet(real_ms(name))


@pytest.fixture
def source(lofar):
    """lofar_dysco, with nothing in its column SOURCE but the source."""
    data = lofar("lofar_dysco")
    data.run(sagecal_cli.predict, "array", output_column="SOURCE")
    return data


def test_gains_of_ddecal_subtract_the_source_with_the_applied_beam_ignored(source):
    solve = "msin.datacolumn=SOURCE", "s.mode=scalar", f"s.h5parm={source.gains}", "s.nchan=1"
    source.dp3("ddecal", "array", *solve, "s.maxiter=200", "s.tolerance=1e-6")
    job = {"solutions": source.gains, "operation": "subtract", "data_column": "SOURCE"}
    assert "applied-beam-unknown" in source.run(sagecal_cli.predict, "array", **job)
    assert rms(source.unflagged("RESIDUAL_DATA")) > 1
    codes = source.run(sagecal_cli.predict, "array", applied_beam="ignore", **job)
    assert not codes & {"applied-beam-unknown", "other-model"}
    assert rms(source.unflagged("RESIDUAL_DATA")) < 0.01  # DDECal's convergence.


def test_our_gains_subtract_the_source_in_dp3_with_the_applied_beam_ignored(source):
    job = {"solutions": source.gains, "data_column": "SOURCE", "applied_beam": "ignore"}
    source.run(sagecal_cli.calibrate, "array", mode="scalar", interval=1, channels=1, **job)
    assert sagecal_cli.read_solutions(source.gains).model["applied_beam"] == "ignore"
    steps = [f"s.applycal.{kind}.correction={kind}000" for kind in ("amplitude", "phase")]
    steps += ["s.applycal.steps=[amplitude,phase]", f"s.applycal.parmdb={source.gains}"]
    left = source.dp3("predict", "array", "msin.datacolumn=SOURCE", "s.operation=subtract", *steps)
    assert rms(left) < 0.01  # The two beams agree to 3e-4, of 10 Jy.
    assert "other-model" not in source.run(sagecal_cli.predict, "array", **job)
    job["applied_beam"] = "divide"
    assert "other-model" in source.run(sagecal_cli.predict, "array", **job)


@pytest.mark.parametrize("beam", ["array", pytest.param("full", marks=needs_everybeam)])
def test_an_added_station_has_the_beam_that_dp3_gives_it(lofar, beam):
    data = lofar("tNDPPP-generic")
    with tables.table(f"{data.ms}/LOFAR_ANTENNA_FIELD", readonly=False, ack=False) as table:
        flags = table.getcell("ELEMENT_FLAG", 0)
        flags[::2] = True  # The fields now differ in their numbers of tiles.
        table.putcell("ELEMENT_FLAG", 0, flags)
    parts = ",".join(get_column(data.ms / "ANTENNA", "NAME")[:3])
    words = f"msin={data.ms}", "msout=added.ms", "steps=[s]", "s.type=stationadder"
    run_program("DP3.py", *words, f"s.stations={{ST001HBA:[{parts}]}}", cwd=data.folder)
    data.ms = data.folder / "added.ms"
    # DP3 makes its own UVW for the new baselines, so each model is taken relative to that without
    # a beam. Of an unpolarised source, only XX and YY have one.
    plain = data.dp3("predict", beam, "s.usebeammodel=false")
    theirs = data.dp3("predict", beam)[plain != 0] / plain[plain != 0]
    data.run(sagecal_cli.predict, "none", output_column="PLAIN")
    data.run(sagecal_cli.predict, beam)
    ours = data.unflagged("MODEL_DATA")[plain != 0] / data.unflagged("PLAIN")[plain != 0]
    # DP3 allows for aberration, which counts over the kilometres between the fields.
    assert np.abs(ours - theirs).max() < 2e-3


@needs_everybeam
def test_oskars_stations_have_the_beam_that_dp3_gives_them(real_ms, monkeypatch):
    monkeypatch.setenv("EVERYBEAM_DATADIR", f"{sys.prefix}/share/everybeam")
    folder = real_ms("tOSKAR")
    with tables.table(str(folder / "tOSKAR.in_MS"), ack=False) as table:
        table.query(limit=45 * 3).copy(str(folder / "short.ms"), deep=True).close()
    data = RealSet(folder)
    data.sky.write_text(data.sky.read_text().replace("10, 0, 0, 0", "10, 2, -1, 0.5"))
    data.run(sagecal_cli.predict, "none", output_column="PLAIN")
    for beam in ("array", "full"):
        theirs = data.dp3("predict", beam)
        data.run(sagecal_cli.predict, beam)
        assert rms(theirs - data.unflagged("PLAIN")) > 0.1
        assert np.abs(data.unflagged("MODEL_DATA") - theirs).max() < 1e-3  # 1e-4 of the source.


@pytest.fixture
def meerkat(real_ms):
    """tDish, whose data are all flagged as it comes."""
    data = RealSet(real_ms("tDish"))
    with tables.table(str(data.ms), readonly=False, ack=False) as table:
        for name in ("FLAG", "FLAG_ROW"):
            table.putcol(name, np.zeros_like(table.getcol(name)))
    return data


def test_dp3s_meerkat_beam_is_katbeams_but_for_a_factor_in_its_width(meerkat):
    """DP3 has a polynomial of Mauch et al. (2020) for the power, in (arcminutes · GHz)².

    It multiplies that variable by 1.278, the frequency in GHz at which the beam was measured.
    """
    pytest.importorskip("katbeam")
    fits = pytest.importorskip("astropy.io.fits")
    power = np.polynomial.Polynomial([1, -0.3514e-3, 0.56e-7, -0.0474e-10, 0.78e-16, 0.19e-19])
    arcmin = np.arange(-60, 61.0)
    cards = {"CTYPE1": "X", "CTYPE2": "Y", "CTYPE3": "FREQ", "CRPIX3": 1, "CRVAL3": 8.5e8}
    cards |= {f"{k}{n}": v for n in "12" for k, v in (("CRPIX", 61), ("CDELT", np.pi / 10800))}
    variable = np.multiply.outer([0.85**2, 0.87**2], arcmin**2 + arcmin[:, None] ** 2)

    def predicted(factor):
        for path in cube_files(pattern := f"{meerkat.folder}/{{corr}}{{reim}}.fits", "linear"):
            cube = np.sqrt(power(factor * variable).clip(0)) * (path.stem in ("xxre", "yyre"))
            fits.writeto(path, cube, fits.Header(cards | {"CDELT3": 2e7}), overwrite=True)
        meerkat.run(sagecal_cli.predict, "full", beam_model=pattern)
        return meerkat.unflagged("MODEL_DATA")

    theirs, published = meerkat.dp3("predict", "full"), predicted(1)
    assert np.abs(predicted(1.278) - theirs).max() < 0.01  # 1e-3 of the source.
    meerkat.run(sagecal_cli.predict, "full", beam_model="meerkat")
    ours = meerkat.unflagged("MODEL_DATA")
    # katbeam's is not round, and these channels are below its lowest frequency.
    assert rms(ours) == pytest.approx(rms(published), rel=0.02)
    assert rms(theirs) < 0.9 * rms(published)
