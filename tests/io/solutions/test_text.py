import contextlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sagecal_cli.core.errors import InputError
from sagecal_cli.gains.lookup import nearest
from sagecal_cli.io.solutions.files import read_solutions, write_solutions
from tests.fuzzing import fuzzed
from tests.io.solutions.examples import GOLDEN, START_S, observation_of, random_gains, sky_with


def sagecal_file(folder, third_line, tiles, columns=1):
    """A file for two stations, in which every number is 10 · tile + column."""
    rows = [
        f"{row} " + " ".join(str(10 * tile + column) for column in range(columns))
        for tile in range(tiles)
        for row in range(16)
    ]
    path = folder / "sagecal.txt"
    path.write_text("\n".join(["# solution file created by SAGECal", "#", third_line, *rows, ""]))
    return path


def by_slot(gains, observation, direction=0):
    return gains.jones[
        nearest(gains.time_s, observation.slot_time_s), 0, 0, direction, 0, 0
    ].real.tolist()


def test_hybrid_chunks_are_read_in_cluster_order():
    observation = observation_of(range(12), 30.0, stations=tuple("abcdefg"))
    sky = sky_with(first=1, second=3, third=2)
    gains = read_solutions(GOLDEN / "solutions.txt", observation=observation, sky=sky)
    truth = np.load(GOLDEN / "solutions.npz")["jones"]
    for slot in range(12):
        tile, within = divmod(slot, 6)
        expected = truth[tile, [0, 1 + within // 2, 4 + within // 3]].swapaxes(0, 1)
        # The file has seven digits.
        np.testing.assert_allclose(gains.jones[slot, 0], expected, atol=1e-6)
    np.testing.assert_allclose(gains.time_s, observation.slot_time_s, rtol=0, atol=1e-5)


def test_the_rounded_tile_length_is_a_whole_number_of_slots(tmp_path):
    path = sagecal_file(tmp_path, "150 1 0.000167 2 1 1", tiles=600)
    observation = observation_of(range(600), slot_s=0.01)
    gains = read_solutions(path, observation=observation)
    assert by_slot(gains, observation) == list(range(0, 6000, 10))
    assert not gains.doubts


def test_the_tiles_start_afresh_after_a_gap(tmp_path):
    observation = observation_of([0, 1, 2, 7, 8, 9])
    path = sagecal_file(tmp_path, "150 1 0.333333 2 1 1", tiles=4)
    gains = read_solutions(path, observation=observation)
    assert by_slot(gains, observation) == [0, 0, 10, 20, 20, 30]
    assert not gains.doubts


@pytest.mark.parametrize(("slots", "slot_s"), [(20, 2.5), (7, 7.5), (2, 30.0)])
def test_tiles_keep_their_length_on_data_of_another_resolution(tmp_path, slots, slot_s):
    path = sagecal_file(tmp_path, "150 1 0.166667 2 1 1", tiles=5)
    gains = read_solutions(path, observation=observation_of(range(slots), slot_s))
    # The header is rounded to 0.06 ms.
    np.testing.assert_allclose(gains.time_s - START_S, [5, 15, 25, 35, 45], atol=1e-3)
    assert not gains.doubts


def test_chunks_that_do_not_divide_the_tile_are_cut_as_sagecal_solves_them(tmp_path):
    observation = observation_of(range(7))
    path = sagecal_file(tmp_path, "150 1 1.166667 2 1 3", tiles=1, columns=3)
    gains = read_solutions(path, observation=observation, sky=sky_with(A=3))
    assert by_slot(gains, observation) == [0, 0, 0, 1, 1, 1, 2]


def test_another_number_of_tiles_is_doubted_until_the_interval_is_given(tmp_path):
    path = sagecal_file(tmp_path, "150 1 0.5 2 1 1", tiles=2)
    observation = observation_of(range(12))
    assert "2 tiles of 30 s, fewer" in read_solutions(path, observation=observation).doubts[0]
    assert "more" in read_solutions(path, observation=observation, interval=12).doubts[0]
    assert not read_solutions(path, observation=observation, interval=6).doubts


def test_mini_bands_hold_their_own_channels(tmp_path):
    path = sagecal_file(tmp_path, "152.5 5 5 2 1 2 1 1", tiles=1, columns=2)
    gains = read_solutions(path)
    values = gains.jones[
        0, nearest(gains.freq_hz, 150.5e6 + 1e6 * np.arange(5)), 0, 0, 0, 0
    ].real.tolist()
    assert values == [0, 0, 0, 1, 1]


@pytest.mark.parametrize(
    ("third_line", "message"),
    [
        ("150 1 1 1 1 1", "line 12: expected the counter 0"),
        ("150 1 1 2 2 2", "line 4: expected the counter 0 and 2 numbers"),
        ("150 2 2 1 1", "polynomial"),
        ("150 1 nan 2 1 1", "line 3"),
    ],
)
def test_a_malformed_file_is_refused_with_its_line(tmp_path, third_line, message):
    with pytest.raises(InputError, match=message):
        read_solutions(sagecal_file(tmp_path, third_line, tiles=1))


def test_another_array_or_cluster_file_is_refused(tmp_path):
    path = sagecal_file(tmp_path, "150 1 1 2 1 1", tiles=1)
    with pytest.raises(InputError, match="2 stations"):
        read_solutions(path, observation=observation_of([0], stations=tuple("abc")))
    with pytest.raises(InputError, match="cluster file"):
        read_solutions(path, sky=sky_with(A=2))


def test_sagecal_sees_three_lines_and_then_finite_rows_of_the_central_block(tmp_path):
    gains = random_gains(times=4, freqs=3)
    gains.jones[1::2, :, :, 0] = gains.jones[::2, :, :, 0]
    gains.jones[:, :, 2] = np.nan
    path = tmp_path / "gains.txt"
    write_solutions(path, gains, bandwidth_hz=3e6, interval_s=120.0, subintervals=(1, 2))
    assert path.read_text().splitlines()[2] == "151.500000 3.000000 2.000000 3 2 3"
    rows = np.loadtxt(path, skiprows=3).reshape(2, 3, 8, 4)
    np.testing.assert_array_equal(rows[..., 0].reshape(2, 24), [range(24)] * 2)
    second_chunk = (rows[..., ::2, 3] + 1j * rows[..., 1::2, 3]).reshape(2, 3, 2, 2)
    # Ten significant digits are written.
    np.testing.assert_allclose(second_chunk, np.nan_to_num(gains.jones[1::2, 1, :, 1]), atol=2e-9)


@fuzzed(150)
@given(
    own=st.booleans(), place=st.integers(0, 700), junk=st.text('0123456789-e. \n#,[]"', max_size=4)
)
def test_damage_never_gives_a_traceback(tmp_path_factory, own, place, junk):
    path = sagecal_file(tmp_path_factory.getbasetemp(), "150 1 1 2 1 1", tiles=1)
    if own:
        gains = random_gains(1, 1, ["S0"], ["A"])
        write_solutions(path, gains, bandwidth_hz=1e6, interval_s=60.0)
    text = path.read_text()
    place %= len(text)
    path.write_text(text[:place] + junk + text[place + 1 :])
    with contextlib.suppress(InputError):
        assert read_solutions(path, observation=observation_of([0])).jones.ndim == 6


@pytest.mark.parametrize(
    "change",
    [
        {"chunks": [0]},
        {"mode": "ful"},
        {"time_s": [60.0, 0.0]},
        {"time_part": [-1, 1]},
        {"interval_s": -60},
        {"directions": ["A", "B"]},
    ],
    ids=str,
)
def test_a_first_line_that_makes_no_sense_is_refused(tmp_path, change):
    path = tmp_path / "gains.txt"
    write_solutions(path, random_gains(2, 1, ["S0"], ["A"]), bandwidth_hz=1e6, interval_s=60.0)
    start, rest = path.read_text().split("{", 1)
    record, rest = rest.split("\n", 1)
    path.write_text(f"{start}{json.dumps(json.loads('{' + record) | change)}\n{rest}")
    with pytest.raises(InputError, match="line 1"):
        read_solutions(path)
