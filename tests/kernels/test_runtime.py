import threading
import time

import numpy as np
import pytest

from sagecal_cli.kernels import runtime

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def three_threads():
    before = runtime.thread_count()
    runtime.set_threads(3)
    yield
    runtime.set_threads(before)


def test_every_item_is_done_once_and_idle_threads_help():
    done, meeting = [], threading.Barrier(3, timeout=30)

    def work(start, stop):
        if start < 12:
            meeting.wait()  # Only three threads at once get past it.
        done.extend(range(start, stop))

    runtime.in_parallel(work, 50, 4)
    assert sorted(done) == list(range(50))


def test_a_helpers_error_reaches_the_caller():
    caller, meeting = threading.get_ident(), threading.Barrier(2, timeout=30)

    def work(start, stop):
        meeting.wait()
        if threading.get_ident() != caller:
            raise KeyError(start)

    with pytest.raises(KeyError):
        runtime.in_parallel(work, 2, 1)


@pytest.mark.parametrize("at_once", [1, 3])
def test_overlapping_calls_finish_in_order_and_few_are_under_way(at_once):
    results = []
    with runtime.overlapping(at_once) as overlap:
        for number in range(7):
            results += overlap.submit(lambda n: time.sleep(0.01 * (n % 2)) or n, number)
            assert len(results) == max(number + 2 - at_once, 0)
        results += overlap.rest()
    assert results == list(range(7))


def test_a_call_right_after_another_gets_every_thread():
    meeting = threading.Barrier(3, timeout=30)
    for _ in range(300):
        runtime.in_parallel(lambda *_: meeting.wait(), 3, 1)
    assert not meeting.broken


@pytest.mark.parametrize("at_once", [1, 2])
def test_calls_in_order_keep_only_so_far_ahead(at_once):
    begun = []
    for number, result in enumerate(
        runtime.in_order(lambda n: begun.append(n) or n, range(9), at_once)
    ):
        assert result == number
        assert max(begun) < number + at_once
    assert sorted(begun) == list(range(9))


def test_calls_that_fill_the_threads_get_no_helpers():
    meeting = threading.Barrier(3, timeout=30)

    def call():
        threads = set()

        def work(start, stop):
            threads.add(threading.get_ident())
            time.sleep(0.001)

        meeting.wait()
        runtime.in_parallel(work, 20, 1)
        meeting.wait()
        return threads

    with runtime.overlapping(3) as overlap:
        results = [threads for _ in range(3) for threads in overlap.submit(call)]
        assert [len(threads) for threads in [*results, *overlap.rest()]] == [1, 1, 1]


def test_closing_abandons_the_calls_that_are_running():
    begun = threading.Event()

    def endless():
        begun.set()
        for _ in range(30_000):
            runtime.stop_if_abandoned()
            time.sleep(0.001)
        begun.clear()

    with runtime.overlapping(2) as overlap:
        assert overlap.submit(begun.wait, 30) + overlap.submit(endless) == [True]
    assert begun.is_set()


def test_mapped_calls_keep_their_order_and_the_callers_floating_point_settings():
    def note(item):
        time.sleep(0.01)
        return item, np.geterr()["divide"], threading.get_ident()

    with np.errstate(divide="ignore"):
        items, settings, threads = zip(*runtime.parallel_map(note, iter(range(12))), strict=True)
    assert (items, set(settings)) == (tuple(range(12)), {"ignore"})
    assert len(set(threads)) > 1
