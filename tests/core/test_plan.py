import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.events import Extent
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import WindowRows, make_grid, plan_units

START_S, SLOT_S = 5e9, 2.002780
SLOTS = st.sets(st.integers(0, 200), min_size=1, max_size=40).map(lambda s: np.array(sorted(s)))
seeded = settings(derandomize=True, deadline=None, max_examples=60)


def observation(slots=range(10), freq_mhz=range(100, 108)):
    freq_hz = 1e6 * np.array(freq_mhz, float)
    return Observation(
        field_id=0,
        field_name="",
        spw_id=0,
        stations=Stations((), np.empty((0, 3))),
        phase_centre_rad=(0, 0),
        freq_hz=freq_hz,
        width_hz=np.full(len(freq_hz), 1e6),
        feed="linear",
        correlations=(True,) * 4,
        slot_time_s=START_S + SLOT_S * np.array(slots),
        slot_s=SLOT_S,
        row_count=0,
    )


@seeded
@given(SLOTS, st.integers(1, 300), st.integers(0, 99))
def test_intervals_stay_on_the_clock_despite_gaps_and_jitter(slots, length, seed):
    jittered = observation(slots + np.random.default_rng(seed).uniform(-0.15, 0.15, len(slots)))
    grid, time_s = make_grid(jittered, Extent(length), None), jittered.slot_time_s
    length = min(length, slots[-1] - slots[0] + 1)
    tick, slot = np.divmod(slots - slots[0], length)
    assert grid.slots_per_interval == length
    np.testing.assert_array_equal(grid.slot_of(time_s), slot)
    centre_s = START_S + SLOT_S * (slots[0] + tick * length + (length - 1) / 2)
    # The clock is known no better than the jitter.
    np.testing.assert_allclose(grid.time_s[grid.interval_of(time_s)], centre_s, 0, 0.16 * SLOT_S)


@pytest.mark.parametrize(
    ("interval", "length"),
    [(None, 10), (Extent(6, "s"), 3), (Extent(0.1, "s"), 1), (Extent(1e99, "s"), 10)],
)
def test_an_interval_is_a_whole_number_of_slots(interval, length):
    assert make_grid(observation(), interval, None).slots_per_interval == length


def test_short_gaps_keep_their_intervals_and_long_gaps_cost_nothing():
    assert make_grid(observation([0, 1, 6, 7]), Extent(2), None).interval_count == 4
    assert make_grid(observation([0, 1, 10**7]), Extent(2), None).interval_count == 2


@pytest.mark.parametrize(
    ("freq_mhz", "channels", "blocks", "centres_mhz"),
    [
        (range(100, 105), None, [0, 0, 0, 0, 0], [102]),
        (range(100, 105), Extent(2), [0, 0, 1, 1, 2], [100.5, 102.5, 104]),
        (range(100, 105), Extent(2.9e6, "Hz"), [0, 0, 0, 1, 1], [101, 103.5]),
        ([100, 101, 102, 150, 151], Extent(2e6, "Hz"), [0, 0, 1, 2, 2], [100.5, 102, 150.5]),
        ([100, 100, 101], Extent(1), [0, 0, 1], [100, 101]),
        ([100], Extent(1, "Hz"), [0], [100]),
    ],
)
def test_blocks(freq_mhz, channels, blocks, centres_mhz):
    band = observation(freq_mhz=freq_mhz)
    grid = make_grid(band, None, channels)
    assert grid.block_of(band.freq_hz).tolist() == blocks
    assert (grid.freq_hz / 1e6).tolist() == centres_mhz


@seeded
@given(SLOTS, st.integers(1, 50), st.integers(1, 9), st.integers(1, 2000), st.integers(0, 99))
def test_tiles_cover_every_sample_once_in_small_pieces(slots, length, channels, most, seed):
    band, rng = observation(slots), np.random.default_rng(seed)
    grid = make_grid(band, Extent(length), Extent(channels))
    coarse_s, coarse_hz = band.slot_time_s[::2], band.freq_hz.reshape(2, 4).mean(axis=1)
    windows = [
        WindowRows(0, band.freq_hz, band.slot_time_s, rng.integers(1, 30, len(slots))),
        WindowRows(1, coarse_hz, coarse_s, rng.integers(1, 30, len(coarse_s))),
    ]
    units = plan_units("x", grid, windows, most)
    covered = [np.zeros((len(w.time_s), len(w.freq_hz)), int) for w in windows]
    for unit in units:
        numbers = [piece.description_id for piece in unit.pieces]
        assert len(unit.blocks) == 1 or len(set(numbers)) == len(numbers)
        for piece in unit.pieces:
            window = windows[piece.description_id]
            covered[piece.description_id][np.ix_(piece.stamps, piece.channels)] += 1
            assert piece.row_count == window.row_count[piece.stamps].sum()
            assert piece.row_count * piece.chan_count <= most or (
                len(piece.stamps) == piece.chan_count == 1
            )
            assert set(grid.interval_of(window.time_s[piece.stamps])) == {*unit.intervals}
            assert set(grid.block_of(window.freq_hz[piece.channels])) <= set(unit.blocks)
    assert all((count == 1).all() for count in covered)
    cells = [(*unit.intervals, block) for unit in units for block in unit.blocks]
    assert cells == sorted(set(cells))
    keys = [item.key for unit in units for item in (unit, *unit.pieces)]
    assert len(set(keys)) == len(keys)
