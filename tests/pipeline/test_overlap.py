"""Several work units solved at once. Real jobs do that only with larger pieces than these."""

import itertools
import threading

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.core.events import ignore
from sagecal_cli.pipeline import calibration, resources
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.driver import Writer
from sagecal_cli.pipeline.work_unit import Pieces
from sagecal_cli.solvers.sums import build


@pytest.fixture(autouse=True)
def small_pieces_overlap(monkeypatch):
    monkeypatch.setattr(resources, "LEAST_BYTES_TO_OVERLAP", 0)


def outputs(obs, column="RESIDUAL_DATA", **options):
    (band,) = obs.calibrate(interval=5, residual_column=column, **options)["observations"]
    return obs[column], obs["CORRECTED_DATA"], sagecal_cli.read_solutions(band["solutions"]).jones


@pytest.mark.parametrize("options", [{}, {"channels": 2}, {"cross_fit": 2}], ids=str)
def test_columns_and_gains_are_those_of_one_thread(obs, options):
    expected = outputs(obs, threads=1, **options)
    np.testing.assert_equal(outputs(obs, threads=3, **options), expected)


def test_job_in_place_that_is_stopped_with_units_under_way_resumes(obs):
    expected = outputs(obs, threads=1)

    def stop(event):
        if isinstance(event, sagecal_cli.Progress) and event.done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        outputs(obs, "DATA", threads=3, listener=stop)
    np.testing.assert_equal(outputs(obs, "DATA", threads=3), expected)


def test_each_further_unit_counts_towards_the_memory(obs):
    def planned(**options):
        return obs.calibrate(interval=5, threads=3, dry_run=True, **options)["memory_bytes"]

    three = planned()
    two = planned(memory=three - 1)
    one = planned(memory=two - 1)
    assert three - two == two - one > 1e6


def test_each_set_is_planned_once(obs, tmp_path, monkeypatch):
    plan, planned = Calibration.plan, []
    monkeypatch.setattr(Calibration, "plan", lambda *its: planned.append(its[1].path) or plan(*its))
    paths = [obs.ms, obs.copy(tmp_path / "other").ms]
    sagecal_cli.calibrate(paths, sky=obs.sky, interval=10)
    assert planned == paths


def test_units_under_way_are_limited_only_by_threads_and_memory():
    need = resources.Memory(working_bytes=10**7, piece_bytes=10**7, unit_count=1000)
    with resources.using_threads(64, ignore):
        counts = [need.units_at_once(resources.Site(ignore, size)) for size in (10**10, 10**9)]
    assert counts == [64, 50]


def test_writer_leaves_the_subtraction_and_the_tally_to_other_threads(obs, monkeypatch):
    threads = []

    def note(name):
        original = getattr(CalibrationBand, name)

        def noted(*arguments):
            threads.append(threading.current_thread())
            return original(*arguments)

        monkeypatch.setattr(CalibrationBand, name, noted)

    note("output")
    note("condense")
    outputs(obs, threads=3)
    assert len(threads) == 2 * 6
    assert threading.current_thread() not in threads


@pytest.fixture
def readers(monkeypatch):
    """Cut a cell into six pieces, which are held. The list has the thread of each reading."""
    monkeypatch.setattr(calibration, "PIECE_BYTES", 300_000)
    monkeypatch.setattr(calibration, "_MANY_PIECES", 7)
    threads, read = [], Pieces.read

    def noted(*arguments, **changes):
        threads.append(threading.current_thread())
        return read(*arguments, **changes)

    monkeypatch.setattr(Pieces, "read", noted)
    return threads


@pytest.mark.parametrize(
    "options", [{}, {"noise": "student"}, {"smooth": "1MHz"}, {"flag_outliers": True}], ids=str
)
def test_a_lone_unit_reads_ahead_and_gives_the_result_of_one_thread(
    obs, tmp_path, readers, options
):
    def found(own, threads):
        summary = own.calibrate(interval="all", threads=threads, **options)
        gains = sagecal_cli.read_solutions(summary["observations"][0]["solutions"]).jones
        return own["RESIDUAL_DATA"], own["CORRECTED_DATA"], own["FLAG"], gains

    expected = found(obs.copy(tmp_path / "one"), 1)
    assert not readers
    np.testing.assert_equal(found(obs, 2), expected)
    assert len(readers) == 6  # Each of the six pieces is read once.
    assert threading.current_thread() not in readers


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    "options", [{}, {"noise": "student"}, {"residual_column": "DATA"}], ids=str
)
def test_a_lone_cell_of_many_quick_pieces_is_read_twice_with_the_same_result(
    obs, tmp_path, readers, monkeypatch, threads, options
):
    held = obs.copy(tmp_path / "held")
    held.calibrate(interval="all", threads=threads, **options)
    monkeypatch.setattr(calibration, "_MANY_PIECES", 6)
    readers.clear()
    obs.calibrate(interval="all", threads=threads, **options)
    assert len(readers) == 2 * 6  # However often the weights change.
    for column in ("CORRECTED_DATA", options.get("residual_column", "RESIDUAL_DATA")):
        np.testing.assert_array_equal(obs[column], held[column])


def test_pieces_that_go_through_casacore_are_read_only_once(obs, readers, monkeypatch):
    monkeypatch.setattr(calibration, "_MANY_PIECES", 6)
    monkeypatch.setenv("SAGECAL_IO", "casacore")
    obs.calibrate(interval="all", threads=2)
    assert len(readers) == 6


def test_a_lone_unit_reads_ahead_only_if_it_has_the_memory(obs, readers):
    options = {"interval": "all", "threads": 2}
    enough = obs.calibrate(dry_run=True, **options)["memory_bytes"]
    assert obs.calibrate(memory=enough - 1, **options)["memory_bytes"] < enough - 300_000
    assert not readers


def test_a_lone_unit_that_is_stopped_while_it_writes_in_place_resumes(obs, readers, monkeypatch):
    options, put, count = {"interval": "all", "threads": 2}, Writer.put, itertools.count()
    obs.calibrate(**options)

    def stop_at_the_third(*arguments):
        if next(count) == 2:
            raise KeyboardInterrupt
        put(*arguments)

    monkeypatch.setattr(Writer, "put", stop_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(residual_column="DATA", **options)
    assert not [each for each in threading.enumerate() if each.name.startswith("call")]
    obs.calibrate(residual_column="DATA", **options)
    np.testing.assert_array_equal(obs["DATA"], obs["RESIDUAL_DATA"])


def test_no_thread_goes_on_reading_after_an_interrupted_solve(obs, readers, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(build, "_add", interrupt)
    with pytest.raises(KeyboardInterrupt) as stopped:
        obs.calibrate(interval="all", threads=2)
    assert stopped.traceback  # It keeps the solver's frames, and what they were reading from.
    assert readers
    assert not any(each.is_alive() for each in readers)
