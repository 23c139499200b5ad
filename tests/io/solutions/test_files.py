import errno
import json
import os
import resource

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.io.solutions.describe import describe_solutions
from sagecal_cli.io.solutions.files import (
    is_solutions,
    read_solutions,
    write_solutions,
)
from tests.io.solutions.examples import GOLDEN, random_gains

BOTH_FORMATS = pytest.mark.parametrize("name", ["gains.h5", "gains.txt"])
NAMES = st.lists(
    st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=140),
    min_size=1,
    max_size=3,
    unique=True,
)


def save(path, gains, **options):
    write_solutions(path, gains, **({"bandwidth_hz": 2e6, "interval_s": 60.0} | options))
    return path


def assert_same(read, gains):
    # Text has ten significant digits, and H5parm holds station positions as float32.
    np.testing.assert_allclose(read.jones, gains.jones, atol=2e-9, equal_nan=True)
    np.testing.assert_allclose(read.stations.position_m, gains.stations.position_m, rtol=1e-7)
    for name in ("time_s", "freq_hz", "direction_rad", "direction_names"):
        np.testing.assert_array_equal(getattr(read, name), getattr(gains, name))
    assert read.stations.names == gains.stations.names


@BOTH_FORMATS
@settings(derandomize=True, deadline=None, max_examples=15)
@given(times=st.integers(1, 3), freqs=st.integers(1, 4), stations=NAMES, directions=NAMES)
def test_gains_come_back_whole(tmp_path_factory, name, times, freqs, stations, directions):
    gains = random_gains(times, freqs, stations, directions)
    gains.jones[0, 0, 0, 0] = np.nan
    gains.jones[-1, -1, :, -1] *= -0.0
    read = read_solutions(save(tmp_path_factory.mktemp("whole") / name, gains))
    assert_same(read, gains)
    assert (read.interval_s, read.bandwidth_hz) == (60.0, 2e6)


@BOTH_FORMATS
def test_subintervals_come_back_after_a_gap_and_in_a_short_last_interval(tmp_path, name):
    gains = random_gains(times=11)
    gains.jones[:, :, :, 0] = gains.jones[np.arange(11) // 4 * 4, :, :, 0]
    gains.time_s[4:] += 240.0
    path = save(tmp_path / name, gains, interval_s=240.0, subintervals=(1, 4))
    assert_same(read_solutions(path), gains)
    assert read_solutions(path).subintervals == (1, 4)


def test_gains_that_vary_within_a_chunk_are_not_lost(tmp_path):
    gains = random_gains(times=4)
    path = save(tmp_path / "gains.txt", gains, interval_s=120.0, subintervals=(1, 2))
    assert_same(read_solutions(path), gains)


@BOTH_FORMATS
def test_the_format_is_told_by_content(tmp_path, name):
    gains = random_gains()
    renamed = save(tmp_path / name, gains).rename(tmp_path / "anything.dat")
    assert is_solutions(renamed)
    assert_same(read_solutions(renamed), gains)


@BOTH_FORMATS
def test_every_truncation_is_refused(tmp_path, name):
    path = save(tmp_path / name, random_gains(times=2, stations=["S0"]))
    whole = path.read_bytes()
    line_ends = [index + 1 for index, byte in enumerate(whole[:-1]) if byte == 10]
    for size in [*range(0, len(whole), len(whole) // 20), len(whole) - 3, *line_ends[:40]]:
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=name):
            read_solutions(path)


@BOTH_FORMATS
def test_a_newer_format_is_refused(tmp_path, name, monkeypatch):
    for writer in ("h5parm_write", "text_write"):
        monkeypatch.setattr(f"sagecal_cli.io.solutions.{writer}.FORMAT_VERSION", 2)
    with pytest.raises(InputError, match="Upgrade"):
        read_solutions(save(tmp_path / name, random_gains()))


@BOTH_FORMATS
def test_a_failed_write_keeps_the_earlier_file(tmp_path, name):
    gains = random_gains()
    path = save(tmp_path / name, gains)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size // 2, limits[1]))
    try:
        with pytest.raises(SagecalError, match=os.strerror(errno.EFBIG)):
            save(path, random_gains(seed=2))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same(read_solutions(path), gains)
    assert list(tmp_path.iterdir()) == [path]


def test_a_description_is_strict_json(tmp_path):
    gains = random_gains()
    gains.jones[:, :, 1] = np.nan
    facts = describe_solutions(save(tmp_path / "gains.h5", gains))
    assert facts["stations_without_solutions"] == ["S1"]
    assert facts["invalid_fraction"] == pytest.approx(1 / 3)
    foreign = describe_solutions(GOLDEN / "solutions.txt")
    assert (foreign["times"], foreign["stations"], foreign["first_time_mjd_s"]) == (2, 7, None)
    assert (foreign["beam"], foreign["smearing"]) == (None, None)
    json.dumps([facts, foreign], allow_nan=False)
