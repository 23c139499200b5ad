"""A *screen*: gains toward any direction, from a file that ``--mode ionosphere`` has saved.

    gain = the gain that all directions share × exp(i · K · tec / ν)

The tec is that of the direction's own line of sight through the layer. A *calibrator* is a
direction that was solved for. Its slow gains belong to it alone, so only a direction that stands
for it takes its whole gain instead.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Notice, info, listing, warning
from sagecal_cli.gains.corrupt import matrices_of
from sagecal_cli.gains.curves import phasor
from sagecal_cli.gains.known import Elements, joint_sets
from sagecal_cli.gains.laws import RADIANS_PER_UNIT
from sagecal_cli.gains.lookup import nearest
from sagecal_cli.io.solutions.opened import Opened
from sagecal_cli.io.solutions.parts_read import PartsFile, has_parts
from sagecal_cli.io.solutions.stored import StoredGains
from sagecal_cli.sky.coordinates import unit_vectors

# Programs place a patch in ways that differ by this much, which is 260 m in a layer 300 km up.
_SAME_PLACE_RAD = np.radians(0.05)
# A direction is far if it is this many times further from every calibrator than they are apart.
_FAR_SPACINGS = 2.0


def open_parts(path: Path) -> PartsFile:
    if not has_parts(path):
        raise InputError(
            f"{path}: it holds no layer to make a screen of.\nGive the H5parm as calibrate --mode "
            "ionosphere saved it. Text, converted files and screens have only the gains."
        )
    return PartsFile(path)


def _chords(one_rad: np.ndarray, other_rad: np.ndarray) -> np.ndarray:
    cosines = unit_vectors(*one_rad.T) @ unit_vectors(*other_rad.T).T
    return np.asarray(np.sqrt((2 - 2 * cosines).clip(0)))


def calibrators_at(solved: StoredGains, direction_rad: np.ndarray) -> np.ndarray:
    """Return the calibrator that lies at each position, or −1. Names are not looked at."""
    apart_rad = _chords(direction_rad, solved.direction_rad)
    return np.where(apart_rad.min(axis=1) < _SAME_PLACE_RAD, apart_rad.argmin(axis=1), -1)


@dataclass(frozen=True, eq=False)
class Screen:
    """An `Opened` file of gains toward the directions of ``stored``, on the grid of ``solved``.

    Attributes
    ----------
    calibrator : (dir,); the direction of ``solved`` whose whole gain each takes, or −1.
    without_tec : bool (dir,); whether the layer is left out, for each source to get its own.
    """

    solved: Opened
    parts: PartsFile
    stored: StoredGains
    calibrator: np.ndarray
    without_tec: np.ndarray

    @classmethod
    def toward(
        cls,
        solved: Opened,
        parts: PartsFile,
        names: Sequence[str],
        direction_rad: np.ndarray,
        calibrator: np.ndarray,
    ) -> "Screen":
        stored = dataclasses.replace(
            solved.stored,
            direction_names=tuple(names),
            direction_rad=direction_rad,
            subintervals=(1,) * len(names),
        )
        return cls(solved, parts, stored, calibrator, np.zeros(len(names), bool))

    def tec(self, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        """Return (time, freq or 1, ant, dir), as the layer has it."""
        own_rad = self.solved.stored.direction_rad[self.calibrator]
        at_rad = np.where(self.calibrator[:, None] < 0, self.stored.direction_rad, own_rad)
        return self.parts.tec(time_s, freq_hz, unit_vectors(*at_rad.T))

    def elements(self, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        """Return the nearest gains, (time, freq, ant, dir, 1 or 2)."""
        freq_hz = self.stored.freq_hz[nearest(self.stored.freq_hz, freq_hz)]
        size, angle = (self.parts.values(kind, time_s, freq_hz) for kind in ("amplitude", "phase"))
        per_tec = RADIANS_PER_UNIT["tec"](freq_hz).astype(np.float32)[:, None, None]
        turn = phasor(self.tec(time_s, freq_hz) * per_tec)[..., None]
        gains = size * np.exp(1j * angle) * np.where(self.without_tec[:, None], 1, turn)
        if len(taking := np.flatnonzero(self.calibrator >= 0)):
            own, source = self.solved.at(time_s, freq_hz), self.calibrator[taking]
            whole = own.values[:, :, :, source][own.row_set[:, None], own.chan_set]
            names = self.solved.stored.direction_names
            whole *= np.array([[self.parts.divided_by.get(names[k], 1)] for k in source])
            whole *= np.where(self.without_tec[taking, None], turn[:, :, :, taking].conj(), 1)
            # Where a calibrator was dropped, or has set, its neighbours still have a screen.
            is_dropped = ~whole.any(axis=-1, keepdims=True)
            gains[:, :, :, taking] = np.where(is_dropped, gains[:, :, :, taking], whole)
        return np.asarray(gains)

    def at(self, time_s: np.ndarray, freq_hz: np.ndarray) -> Elements:
        times, freqs = nearest(self.stored.time_s, time_s), nearest(self.stored.freq_hz, freq_hz)
        (rows, row_set), (chans, chan_set) = (joint_sets([n], len(n)) for n in (times, freqs))
        return Elements(self.elements(time_s[rows], freq_hz[chans]), row_set, chan_set)

    def matrices(
        self, time_s: np.ndarray, freq_hz: np.ndarray, directions: np.ndarray
    ) -> np.ndarray:
        return matrices_of(self.elements(time_s, freq_hz).take(directions, axis=3))

    def notices(self, source: str) -> Iterator[Notice]:
        """Yield what makes this screen less than it seems."""
        windows = self.parts.windows
        if calm := sum(not window["layer"] for window in windows):
            share = f" in {calm} of {len(windows)} windows" * (calm < len(windows))
            text = (
                f"{source}: no ionosphere was found{share}, so there the screen has only the gain "
                "that all directions share."
            )
            yield warning("screen-without-layer", text, file=source, count=calm, total=len(windows))
        elif far := self._far_directions():
            text = (
                f"{source} has no calibrator near {listing(far)}, so the screen is a guess there. "
                "Check that both are of the same field, or calibrate more directions."
            )
            yield warning("screen-far-from-calibrators", text, file=source, directions=far)
        if self.parts.divided_by:
            text = f"{source} was saved with --normalise. A screen has the amplitudes as solved."
            yield info("screen-not-normalised", text, file=source)

    def _far_directions(self) -> list[str]:
        # The phase centre is as good as a calibrator, since tec is counted from there.
        centres_rad = np.unique([each["phase_centre_rad"] for each in self.parts.windows], axis=0)
        known_rad = np.vstack([self.solved.stored.direction_rad, centres_rad])
        spacing_rad = np.median(np.sort(_chords(known_rad, known_rad), axis=1)[:, 1])
        apart_rad = _chords(self.stored.direction_rad, known_rad).min(axis=1)
        is_far = apart_rad > _FAR_SPACINGS * max(spacing_rad, _SAME_PLACE_RAD)
        return list(dict.fromkeys(self.stored.direction_names[k] for k in np.flatnonzero(is_far)))
