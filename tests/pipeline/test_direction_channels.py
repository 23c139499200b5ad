"""Each direction has cells of its own width in frequency."""

import numpy as np
import pytest

from sagecal_cli import InputError
from tests.nights import Night


def stepped(folder, widths, **storage):
    """Return a night of 12 channels, whose two directions' gains jump after so many channels."""
    night = Night(folder, channels=12)
    values = 1 + 0.2 * night.rng.normal(size=(*night.shape[1:], 2)) @ [1, 1j]
    gains = [values[np.arange(12) // width, :, k] for k, width in enumerate(widths)]
    return night.observe(np.stack(gains, axis=-1)).write(**storage)


@pytest.mark.parametrize(
    ("widths", "options", "windows"),
    [
        ((3, 12), {"direction_channels": "Bright=3"}, 1),
        ((6, 4), {"channels": 4, "direction_channels": "Bright=6", "mode": "full"}, 1),
        ((2, 12), {"direction_channels": ["Faint=all", "*=4MHz"]}, 2),
        ((1, 12), {"channels": 1, "direction_channels": "F*=0", "subintervals": "Bright=2"}, 1),
    ],
)
def test_a_direction_has_one_gain_in_each_of_its_cells(tmp_path, widths, options, windows):
    night = stepped(tmp_path, widths, windows=windows)
    night.calibrate(**{"mode": "scalar"} | options)
    cells = np.mean(12 / np.array(widths) * [1 + ("subintervals" in options), 1])
    assert night.error() < 1.2 * night.best_error(cells * (8 if "mode" in options else 2))
    if windows == 1:
        jumps = np.abs(np.diff(night.jones(), axis=1)).max(axis=(0, 2, 4, 5)) > 1e-5
        assert (jumps == (np.arange(1, 12)[:, None] % widths == 0)).all()


def test_smoothness_runs_over_a_directions_own_cells(tmp_path):
    night = Night(tmp_path, channels=12)
    night.observe(1 + night.complex_curve(0.05, night.band * [1, 0])).write()
    night.calibrate(mode="scalar", smooth="6MHz", smooth_at="130MHz", direction_channels="Faint=4")
    assert night.error() < night.best_error(12 + 3)
    assert [len(np.unique(night.jones()[0, :, 3, k, 0, 0].round(5))) for k in (0, 1)] == [12, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction_channels": "Brihgt=2"}, 'Did you mean "Bright"'),
        ({"channels": "4MHz"}, "all in the same way"),
        ({"mode": "tec"}, "Leave out --direction-channels"),
        ({"consensus": 2}, "Leave out --consensus"),
    ],
)
def test_what_cannot_be_solved_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        stepped(tmp_path, (3, 12)).calibrate(**{"direction_channels": "Bright=3"} | options)
