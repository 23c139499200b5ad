"""A consensus gives the same bytes wherever its sub-bands are."""

import signal

import pytest

import sagecal_cli
from tests.pipeline.cluster.clusters import running_cluster
from tests.sub_bands import observe_sub_bands

pytestmark = pytest.mark.slow

pytest.importorskip("distributed")
OPTIONS = {"consensus": 2, "residual_column": "DATA", "measure_suppression": True}


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    return observe_sub_bands(tmp_path_factory.mktemp("spread") / "bands")


def outcome(pristine, folder, **options):
    bands = pristine.copy(folder)
    summary = bands.calibrate(**OPTIONS | options)
    figures = [(band["cells"], band["suppression"]) for band in summary["observations"]]
    return bands.written("DATA"), figures


@pytest.fixture(scope="module")
def expected(pristine, tmp_path_factory):
    return outcome(pristine, tmp_path_factory.mktemp("here") / "bands")


def test_local_workers_give_the_same_result(pristine, tmp_path, expected):
    assert outcome(pristine, tmp_path / "bands", workers=2) == expected


def test_scheduler_gives_the_same_result_also_when_a_worker_is_killed(pristine, tmp_path, expected):
    with running_cluster(tmp_path) as cluster:
        scheduler = cluster.scheduler_file
        assert outcome(pristine, tmp_path / "whole", scheduler=scheduler) == expected

        def kill(event):
            # The first interval is overwritten by then, and the second's sums are on the worker.
            if isinstance(event, sagecal_cli.Notice) and "interval 1: penalty" in event.text:
                cluster.workers[0].kill()

        assert (
            outcome(pristine, tmp_path / "broken", scheduler=scheduler, listener=kill) == expected
        )
        assert cluster.workers[0].poll() == -signal.SIGKILL
