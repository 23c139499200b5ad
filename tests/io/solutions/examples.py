"""Small gains, observations and skies for the tests of solution files."""

from pathlib import Path

import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.sky.model import Direction, Sky, Sources

GOLDEN = Path(__file__).parents[2] / "golden"
START_S = 5.0846292e9


def stations_named(*names):
    return Stations(names, 3.8e6 + 100.0 * np.arange(3 * len(names)).reshape(-1, 3))


def random_gains(times=3, freqs=2, stations=("S0", "S1", "S2"), directions=("A", "B"), seed=1):
    """Gains with intervals of 60 s from START_S, and blocks of 1 MHz from 150 MHz."""
    shape = (times, freqs, len(stations), len(directions), 2, 2)
    rng = np.random.default_rng(seed)
    return Gains(
        jones=np.eye(2) + 0.3 * (rng.normal(size=shape) + 1j * rng.normal(size=shape)),
        time_s=START_S + 60.0 * (np.arange(times) + 0.5),
        freq_hz=150e6 + 1e6 * (np.arange(freqs) + 0.5),
        stations=stations_named(*stations),
        direction_names=tuple(directions),
        direction_rad=rng.uniform(0, 1, (len(directions), 2)),
    )


def observation_of(slots, slot_s=10.0, freq_hz=(150.5e6,), width_hz=1e6, stations=("S0", "S1")):
    """An observation whose time slots have these numbers, counted from START_S."""
    return Observation(
        field_id=0,
        field_name="field",
        spw_id=0,
        stations=stations_named(*stations),
        phase_centre_rad=(0.0, 1.0),
        freq_hz=np.array(freq_hz),
        width_hz=np.full(len(freq_hz), width_hz),
        feed="linear",
        correlations=(True,) * 4,
        slot_time_s=START_S + slot_s * (np.array(slots) + 0.5),
        slot_s=slot_s,
        row_count=len(slots),
    )


def sky_with(**chunks):
    """A sky whose directions have these names and numbers of subintervals."""
    directions = [
        Direction(name, 0.1, 0.2, np.array([0]), subintervals=count)
        for name, count in chunks.items()
    ]
    return Sky(Sources.of("source", 0.1, 0.2), tuple(directions))
