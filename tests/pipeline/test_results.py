"""How a calibration's gains reach their file: as tables, from a spool, and from several sets."""

import contextlib
import dataclasses
import errno
import os
import resource

import h5py
import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.core.events import ignore
from sagecal_cli.io.catalogues.read import load_sky_model
from sagecal_cli.io.ms.resume import read_entries
from sagecal_cli.io.solutions.files import recorded_job
from sagecal_cli.io.solutions.spool import Spool
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.schema import read_settings
from sagecal_cli.pipeline import one_file, saving
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.driver import open_set, plan_sets, work_through
from sagecal_cli.pipeline.resources import Site
from tests.observations import INTERVAL, observe, stop_after


def with_tables(monkeypatch, whole_band):
    """Give every unit a table of the real part of XX, in each block or in its first."""
    solve = CalibrationBand.solve

    def solve_with_tables(band, pieces):
        solved = solve(band, pieces)
        xx = solved.records.jones[..., 0, :1].real
        table = xx.reshape(len(pieces.unit.intervals), -1, *xx.shape[1:]).swapaxes(1, 2)
        tables = {"tec": table[:, :, :1]} if whole_band else {"rotation": table}
        return dataclasses.replace(solved, tables=tables)

    monkeypatch.setattr(CalibrationBand, "solve", solve_with_tables)


@pytest.mark.parametrize(("name", "freq_count"), [("tec000", 1), ("rotation000", 4)])
def test_tables_take_the_place_of_matrices_and_outlast_a_kill(obs, monkeypatch, name, freq_count):
    with_tables(monkeypatch, name == "tec000")
    obs.calibrate(channels=1, solutions=obs.folder / "plain.txt")
    expected = sagecal_cli.read_solutions(obs.folder / "plain.txt").jones[:, :freq_count, ..., 0, 0]
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(channels=1, listener=stop_after(4))
    assert obs.calibrate(channels=1)["observations"][0]["resumed"]
    with h5py.File(obs.folder / "obs.ms.solutions.h5") as file:
        assert [key for key in file["sol000"] if key.endswith("000")] == [name]
        assert file["sol000"][name]["val"].attrs["AXES"] == b"time,ant,dir,freq"
        # Text has ten digits.
        np.testing.assert_allclose(
            file["sol000"][name]["val"], np.moveaxis(expected.real, 1, 3), atol=1e-9
        )


def test_windows_that_are_solved_apart_keep_their_own_tec(obs, monkeypatch):
    with_tables(monkeypatch, whole_band=True)
    obs.add_window(20e6)
    obs.calibrate()
    with h5py.File(obs.folder / "obs.ms.solutions.h5") as file:
        tec = file["sol000/tec000/val"][()]
    assert tec.shape[-1] == 2 and np.isfinite(tec).all()


@pytest.mark.parametrize("mode", ["scalar", "full"])
def test_spooled_gains_are_those_held_in_memory(obs, monkeypatch, mode):
    options = {"mode": mode, "channels": 2, "subintervals": "North=2"}
    obs.calibrate(**options)
    expected, files = obs.gains().jones, set(obs.folder.iterdir())
    monkeypatch.setattr(saving, "_MOST_HELD_BYTES", 3000)
    monkeypatch.setattr("sagecal_cli.io.solutions.h5parm_write._SLAB_ELEMENTS", 1)
    obs.calibrate(**options)
    np.testing.assert_array_equal(obs.gains().jones, expected)
    assert set(obs.folder.iterdir()) == files


def test_spool_without_room_names_the_solutions(tmp_path):
    spool, limits = Spool(tmp_path / "gains.h5"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(sagecal_cli.SagecalError, match=f"gains.h5.*{os.strerror(errno.EFBIG)}"):
            spool.add(np.zeros(100))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(("mode", "count"), [("scalar", 1), ("diagonal", 2)])
def test_log_holds_only_the_elements_that_the_mode_has(obs, mode, count):
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(mode=mode, listener=stop_after(1))
    (log,) = obs.ms.glob("sagecal-state/*/log")
    record = next(entry for _, entry in read_entries(log) if ".jones" in entry)
    assert record[".jones"].shape == (1, 1, 12, 3, count)


def calibrate_into_one_file(sets, path, **options):
    options |= {"sky": sets[0].sky, "interval": INTERVAL, "solutions": path}
    settings, site = (
        read_settings("calibrate", CalibrateSettings, options, ignore),
        Site(ignore, 2**32),
    )
    job = Calibration.of(settings, load_sky_model(settings.sky, settings.model, ignore), ignore)
    plans = plan_sets(job, [each.ms for each in sets], site)
    one_file.check_together(job, [band for plan in plans for band in plan.bands])
    with contextlib.ExitStack() as stack:
        writers = [stack.enter_context(open_set(site, job, plan)) for plan in plans]
        for writer in writers:
            for band in writer.bands:
                work_through(band, band.units, writer.read, writer, site)
        return one_file.finish_together(writers)


@pytest.mark.parametrize("later", [False, True])
def test_one_file_gives_each_set_its_own_gains(obs, tmp_path, later):
    other = observe(tmp_path / "other", seed=5, **{} if later else {"frequency": "170MHz"})
    other["TIME"] = other["TIME"] + 3600 * later
    sets, path = [other, obs], tmp_path / "both.h5"
    finished = calibrate_into_one_file(sets, path, channels=3)
    assert [each.path for each in finished] == [other.ms, obs.ms]
    assert recorded_job(path)["ms"] == "obs.ms, obs.ms"
    for each in sets:
        sagecal_cli.predict(
            each.ms, sky=obs.sky, solutions=path, operation="subtract", output_column="AGAIN"
        )
        # Float32 rounding of some 20 Jy.
        np.testing.assert_allclose(each["AGAIN"], each["RESIDUAL_DATA"], atol=1e-4)


def test_sets_that_overlap_or_have_other_stations_get_no_common_file(obs, tmp_path):
    other = obs.copy(tmp_path / "other")
    with pytest.raises(sagecal_cli.InputError, match="overlap in time and in frequency"):
        calibrate_into_one_file([obs, other], tmp_path / "both.h5")
    with tables.table(str(other.ms / "ANTENNA"), readonly=False, ack=False) as table:
        table.putcell("NAME", 0, "NEW")
    with pytest.raises(sagecal_cli.InputError, match=r"only one has .*NEW"):
        calibrate_into_one_file([obs, other], tmp_path / "both.h5")
    assert not obs.has("RESIDUAL_DATA")
