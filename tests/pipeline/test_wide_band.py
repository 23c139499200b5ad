"""Spectral windows and Measurement Sets of the same times are solved as one band."""

import weakref

import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.pipeline import sub_bands, wide_band
from tests.kills import kill_calibration
from tests.ms_builder import write_ms
from tests.nights import TEC_RAD_HZ, Night
from tests.observations import rms, warned

pytestmark = pytest.mark.slow

SOLVES = {
    "smooth": {"mode": "scalar-phase", "smooth": "8MHz", "interval": 2},
    "blocks": {"mode": "diagonal", "smooth": "12MHz", "channels": 5, "interval": 4},
    "tec": {"mode": "tec", "interval": 1},
    "margins": {"mode": "scalar-phase", "smooth": "auto", "smooth_time": "11s", "interval": 1},
    "plain": {"mode": "diagonal", "channels": 6, "interval": 4},
    "all": {"mode": "full", "channels": "all", "interval": 4},
}


def observed(folder, slots=12):
    night = Night(folder, slots)
    tec = night.random(0.01) + night.random(0.001) * night.time
    night.flag[:] = night.rng.random((*night.flag.shape[:2], 1)) < 0.05
    return night.observe(np.exp(1j * TEC_RAD_HZ * tec / night.freq_hz), 1.0)


@pytest.fixture
def short_windows(monkeypatch):
    monkeypatch.setattr(sub_bands, "_WINDOW_SAMPLES", 1)


def assert_alike(night, other):
    """Sums are taken in another order, and single precision lets the fits stop a sweep apart."""
    assert rms(night.column() - other.column()) < 0.03 * other.error()
    assert np.abs(night.jones() - other.jones()).max() < 5e-3


@pytest.mark.parametrize("solve", SOLVES)
def test_several_sets_give_the_result_of_one(tmp_path, solve, short_windows):
    one, many = observed(tmp_path / "one").write(), observed(tmp_path / "many").write(sets=4)
    one.calibrate(**SOLVES[solve])
    sagecal_cli.calibrate(many.paths[::-1], **many.options(**SOLVES[solve]))
    assert_alike(many, one)


@pytest.mark.parametrize("solve", ["smooth", "tec", "all"])
@pytest.mark.parametrize("sets", [1, 2])
def test_spectral_windows_give_the_result_of_one(tmp_path, solve, sets):
    one, many = observed(tmp_path / "one", 4).write(), observed(tmp_path / "many", 4)
    one.calibrate(**SOLVES[solve])
    many.write(sets, windows=3).calibrate(**SOLVES[solve])
    assert_alike(many, one)


def test_sets_that_are_closed_between_uses_and_saved_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(wide_band, "MOST_OPEN_SETS", 2)
    one, many = observed(tmp_path / "one", 4).write(), observed(tmp_path / "many", 4).write(3)
    one.calibrate(**SOLVES["smooth"])
    many.calibrate(solutions=None, **SOLVES["smooth"])
    assert rms(many.column() - one.column()) < 1e-3
    saved = [sagecal_cli.read_solutions(f"{path}.solutions.h5").jones for path in many.paths]
    whole = sagecal_cli.read_solutions(one.solutions).jones
    assert np.abs(np.concatenate(saved, axis=1) - whole).max() < 1e-3


def test_a_set_that_lacks_times_or_is_flagged_borrows_from_the_others(tmp_path):
    night = observed(tmp_path, 4)
    night.flag[:, 6:12] = True
    night.write(4)
    (path, (part,)) = list(night.parts.items())[3]
    write_ms(path, [part.take(night.slot >= 2)])
    night.calibrate(**SOLVES["tec"])
    assert rms(night.model(night.jones()) - night.signal) < 0.1


def test_sets_with_other_stations_are_solved_apart(tmp_path):
    night = observed(tmp_path, 4).write(2)
    (path, (part,)) = list(night.parts.items())[1]
    write_ms(path, [part.take(part.ant2 < 9)])
    with pytest.raises(sagecal_cli.InputError, match="one file needs the same stations"):
        night.calibrate(**SOLVES["smooth"])
    assert warned(night.calibrate(solutions=None, **SOLVES["smooth"]), "is solved apart from")


def test_threads_and_memory_do_not_change_the_result(tmp_path, short_windows, monkeypatch):
    night = observed(tmp_path).write(3)
    night.calibrate(threads=1, **SOLVES["margins"])
    residual, jones = night.column(), night.jones()
    monkeypatch.setattr(wide_band, "_MOST_HELD_BYTES", 1)
    night.calibrate(threads=3, **SOLVES["margins"])
    assert np.array_equal(night.column(), residual) and np.array_equal(night.jones(), jones)


def test_a_window_is_let_go_before_the_next_is_solved(tmp_path, short_windows, monkeypatch):
    solve, earlier = wide_band.WideBand.solve, []

    def watched(band, pieces):
        assert not any(each() for each in earlier)
        solved = solve(band, pieces)
        earlier.append(weakref.ref(solved))
        return solved

    monkeypatch.setattr(wide_band.WideBand, "solve", watched)
    observed(tmp_path).write().calibrate(threads=1, **SOLVES["margins"])
    assert len(earlier) > 1


@pytest.mark.parametrize("solve", ["smooth", "all"])
def test_the_memory_of_the_whole_band_is_planned_and_checked(tmp_path, solve, monkeypatch):
    needs = []

    def noted(band, units, read, sink, site):
        needs.append((band.memory.least_bytes(site), band.memory.peak_bytes(site)))
        return original(band, units, read, sink, site)

    original, night = wide_band.work_through, observed(tmp_path, 4).write(4)
    monkeypatch.setattr(wide_band, "work_through", noted)
    planned = night.calibrate(dry_run=True, **SOLVES[solve])["memory_bytes"]
    night.calibrate(**SOLVES[solve])
    ((least, peak),) = needs
    assert planned == peak
    for dry_run in (True, False):
        with pytest.raises(sagecal_cli.InputError, match=r"as one band.*\n.*--memory"):
            night.calibrate(memory=least - 1, dry_run=dry_run, **SOLVES[solve])


def stop_at(count):
    seen = []

    def listener(event):
        if isinstance(event, sagecal_cli.Progress) and event.done:
            seen.append(event)
            if len(seen) == count:
                raise KeyboardInterrupt

    return listener


@pytest.mark.parametrize("column", ["RESIDUAL_DATA", "DATA"])
@pytest.mark.parametrize("solve", ["smooth", "tec", "margins", "plain"])
def test_an_interrupted_job_carries_on(tmp_path, solve, column, short_windows):
    unbroken, night = (observed(tmp_path / name).write(2) for name in ("unbroken", "broken"))
    options = SOLVES[solve] | {"residual_column": column}
    unbroken.calibrate(**options)
    for count in (1, 4):  # Between two sets of a window, and later.
        with pytest.raises(KeyboardInterrupt):
            night.calibrate(listener=stop_at(count), **options)
    assert night.calibrate(**options)["observations"][0]["resumed"]
    assert np.array_equal(night.column(column), unbroken.column(column))
    assert np.array_equal(night.jones(), unbroken.jones())


@pytest.mark.parametrize(
    ("module", "function", "count"),
    [
        ("pipeline.identity", "to_record", 2),
        ("pipeline.saving", "write_solutions", 1),
        ("workflows.calibrate", "forget_log", 2),
        ("workflows.calibrate", "forget_log", 3),
    ],
)
def test_a_job_in_place_that_is_killed_carries_on(tmp_path, module, function, count):
    unbroken, night = (observed(tmp_path / name).write(3) for name in ("unbroken", "broken"))
    options = SOLVES["smooth"] | {"residual_column": "DATA"}
    unbroken.calibrate(**options)
    kill_calibration(module, function, count, night.paths, night.options(**options))
    night.calibrate(**options)
    assert np.array_equal(night.column("DATA"), unbroken.column("DATA"))
    assert np.array_equal(night.jones(), unbroken.jones())


def test_a_job_in_place_is_undone(tmp_path):
    night = observed(tmp_path, 4).write(2)
    night.calibrate(residual_column="DATA", **SOLVES["tec"])
    for path in night.paths:
        sagecal_cli.undo(path)
    assert rms(night.column("DATA") - night.data) < 1e-5


@pytest.mark.parametrize("solve", ["plain", "smooth"])
def test_a_set_is_not_subtracted_from_again_among_other_sets(tmp_path, solve):
    night = observed(tmp_path / "night", 4).write(sets=2)
    options = night.options(**SOLVES[solve], residual_column="DATA")
    sagecal_cli.calibrate(night.paths[1], **options)
    with pytest.raises(sagecal_cli.InputError, match="together with other Measurement Sets"):
        sagecal_cli.calibrate(night.paths, **options)


def test_a_change_to_one_set_makes_the_whole_band_start_afresh(tmp_path, short_windows):
    nights = [observed(tmp_path / name, 6).write(sets=2) for name in ("stopped", "unbroken")]

    def stop(event):
        if isinstance(event, sagecal_cli.Progress) and 2 * event.done > event.total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nights[0].calibrate(**SOLVES["smooth"], threads=1, listener=stop)
    for night in nights:
        with tables.table(str(night.paths[1]), readonly=False, ack=False) as table:
            table.putcol(
                "FLAG", table.getcol("FLAG") | (table.getcol("ANTENNA1") == 1)[:, None, None]
            )
        night.calibrate(**SOLVES["smooth"], threads=1)
    np.testing.assert_array_equal(nights[0].jones(), nights[1].jones())
    np.testing.assert_array_equal(nights[0].column(), nights[1].column())
