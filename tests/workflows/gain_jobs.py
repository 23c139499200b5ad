"""Small Measurement Sets with gains that fit them, for the tests of predict and apply."""

import dataclasses

import numpy as np

from sagecal_cli.io.solutions.files import write_solutions
from tests import ms_builder
from tests.io.solutions.examples import GOLDEN, random_gains

STATIONS = ("S0", "S1", "S2", "S3")
#: Float32 data, and sums of a few products of numbers near 1.
FLOAT32 = 2e-5


def fitting_gains(directions=("A", "B")):
    """Gains for `ms_builder.make_rows`: 3 intervals of 2 slots by 2 blocks of 2 channels."""
    return dataclasses.replace(
        random_gains(3, 2, STATIONS, directions),
        time_s=ms_builder.START_S + 5 + 20 * np.arange(3),
        freq_hz=np.array([150.5e6, 152.5e6]),
        direction_rad=np.array([[2.3, 0.8], [2.01, 0.8]]),
    )


def save(path, gains):
    write_solutions(path, gains, bandwidth_hz=4e6, interval_s=20.0)
    return path


def corrupted(vis, rows, gains, direction):
    """Return J_p · vis · J_q^H with the gains of the nearest cell."""
    time = np.abs(rows.time_s[:, None] - gains.time_s).argmin(axis=1)[:, None]
    freq = np.abs(rows.freq_hz[:, None] - gains.freq_hz).argmin(axis=1)
    left, right = (gains.jones[time, freq, a[:, None], direction] for a in (rows.ant1, rows.ant2))
    matrices = vis.reshape(*vis.shape[:2], 2, 2)
    return (left @ matrices @ right.conj().swapaxes(-1, -2)).reshape(vis.shape).astype(np.complex64)


def column(path, name, rows):
    return ms_builder.read_back(path, name, [rows])[0]


def golden_ms(folder, name):
    """Write the samples of a file of golden vectors. Return the path, the rows and the vectors."""
    data = np.load(GOLDEN / f"{name}.npz")
    order = np.lexsort([data["time"], data["antenna2"], data["antenna1"]])
    rows = ms_builder.make_rows(
        stations=7,
        slots=12,
        slot_s=float(data["interval"]),
        time_s=data["time"][order],
        uvw_m=data["uvw"][order],
        freq_hz=data["freqs"],
        width_hz=data["widths"],
    )
    # The peers know no horizon, and stations at the Earth's centre have none.
    storage = ms_builder.Storage(
        phase_centres_rad=(tuple(data["phase_centre"]),), position_m=np.zeros((7, 3))
    )
    path = ms_builder.write_ms(folder / "golden.ms", [rows], storage)
    return path, rows, {key: data[key][order] for key in data if key.startswith("vis")}


def error(ours, theirs):
    return np.abs(ours - theirs).max() / np.abs(theirs).max()
