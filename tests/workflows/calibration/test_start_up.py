"""What makes a job start sooner changes neither its result nor its memory."""

import threading

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.core import heap
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.selection import RowIndex
from sagecal_cli.workflows.calibration import warm_up
from tests.observations import INTERVAL


@pytest.fixture
def touched(monkeypatch):
    """Let small jobs warm up too, and list the sizes that they ask to be touched."""
    sizes, touch = [], warm_up._touch
    monkeypatch.setattr(warm_up, "_LEAST_BYTES", 0)
    monkeypatch.setattr(heap, "reusable_bytes", 2**29)
    monkeypatch.setattr(warm_up, "_touch", lambda *given: (sizes.append(given[0]), touch(*given)))
    return sizes


def test_warming_up_takes_a_spare_thread_and_less_than_the_planned_memory(obs, touched):
    obs.calibrate(threads=1)
    expected = obs["RESIDUAL_DATA"]
    assert not touched
    summary = obs.calibrate(threads=2)
    (size,) = touched
    assert 0 < size < summary["memory_bytes"] - 400e6
    np.testing.assert_array_equal(obs["RESIDUAL_DATA"], expected)


def test_nothing_is_touched_where_malloc_would_give_it_back(obs, touched, monkeypatch):
    monkeypatch.setattr(heap, "reusable_bytes", 0)
    obs.calibrate(threads=2)
    assert not any(touched)


def test_no_thread_outlives_a_job_that_is_stopped_as_it_warms_up(obs, monkeypatch):
    def stop(ledger):
        raise KeyboardInterrupt

    threads = []

    def touch(size_bytes, is_over):
        threads.append(threading.current_thread())
        is_over.wait(60)

    monkeypatch.setattr(warm_up, "_LEAST_BYTES", 0)
    monkeypatch.setattr(warm_up, "_touch", touch)
    monkeypatch.setattr(Ledger, "__enter__", stop)
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(threads=2)
    assert [thread.is_alive() for thread in threads] == [False]


def test_rows_are_scanned_anew_only_where_a_set_has_had_to_wait(obs, tmp_path, monkeypatch):
    read, scans = RowIndex._slice, []
    monkeypatch.setattr(RowIndex, "_slice", lambda *given: scans.append(given[1]) or read(*given))
    obs.calibrate()
    assert scans.count("TIME") == 1
    scans.clear()
    sagecal_cli.calibrate([obs.ms, obs.copy(tmp_path / "other").ms], sky=obs.sky, interval=INTERVAL)
    assert scans.count("TIME") == 4
