"""How the cells and stations of a band are coupled, and how a direction's track lies on them."""

from dataclasses import dataclass, replace

import numpy as np

from sagecal_cli.gains.curves import Curves
from sagecal_cli.gains.model import GainModel
from sagecal_cli.gains.priors.smoothness import Axis, spline_axis
from sagecal_cli.gains.priors.ties import Ties
from sagecal_cli.gains.tracks import track_for
from sagecal_cli.gains.tracks.curved import Tables, Track, TrackFrame
from sagecal_cli.options.ionosphere import IonosphereSettings
from sagecal_cli.solvers.coupled.design import Lanes

TIME, FREQ = 2, 3
# Widths that are learned begin at this many cells, and are tried in steps of this factor.
_FIRST_CELLS, _WIDTH_STEP = 6.0, 2**0.5


@dataclass(frozen=True, eq=False)
class Smoothness:
    """A width along one axis, in seconds or Hz. None is to be learned.

    Attributes
    ----------
    factors : (ant, dir); multiply the width.
    most : the largest that may be learned.
    positions : of the blocks, on an axis along which the width is constant.
    """

    width: float | None
    factors: np.ndarray
    most: float = np.inf
    positions: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Ionosphere:
    """What the prior of a layer needs: the scales that were ``given``, and the lines of sight.

    ``sky_rad`` (1 + dir, 2) has the phase centre, and then the directions.
    """

    given: IonosphereSettings
    station_m: np.ndarray
    sky_rad: np.ndarray
    smooth_s: float | None
    smooth_hz: float | None


@dataclass(frozen=True, eq=False)
class Coupling:
    """``owner`` (ant,) is the first of the stations that share each one's solution.

    ``blocks`` (dir, block) is equal for the blocks in which a direction has one gain.
    """

    model: GainModel
    owner: np.ndarray
    time: Smoothness | None
    freq: Smoothness | None
    subintervals: tuple[int, ...]
    frozen: tuple[bool, ...]
    ionosphere: Ionosphere | None = None
    blocks: np.ndarray | None = None

    @property
    def axes(self) -> tuple[bool, bool]:
        """Whether a cell's gains depend on the cells beside it in time, and in frequency."""
        has_layer = self.model.has_layer
        return bool(self.time or has_layer), bool(self.freq or has_layer or self.model.laws)


class DirectionTrack:
    """A direction's track, between the cells of a window and its own, which may be fewer.

    Attributes
    ----------
    to_learn : for each axis whose width is to be learned, the multiples of `first_widths` to try.
    """

    def __init__(
        self, coupling: Coupling, lanes: Lanes, k: int, first: np.ndarray, polarisation: int
    ) -> None:
        grid, parts, count = lanes.grid, lanes.part_count, coupling.subintervals[k]
        is_frozen = coupling.frozen[k]
        self._stations = Ties(np.arange(len(first)) if is_frozen else coupling.owner, 0)
        self._times = Ties(np.arange(lanes.time_count) * count // parts, TIME)
        apart = np.arange(lanes.block_count)
        self._blocks = Ties(
            apart if is_frozen or coupling.blocks is None else coupling.blocks[k], FREQ
        )
        self.to_learn: dict[int, np.ndarray] = {}
        self.first_widths: dict[int, float] = {}
        gains = self._firsts(first)
        self.track, self.reach = Track(gains), dict[int, tuple[np.ndarray, np.ndarray]]()
        if is_frozen:
            return
        offset_s = ((np.arange(count) + 0.5) / count - 0.5) * grid.length_s[lanes.intervals, None]
        time_s = (grid.time_s[lanes.intervals, None] + offset_s).ravel()
        time, time_width = self._axis(TIME, coupling.time, time_s, k)
        freq_hz, across = self._blocks.means(grid.freq_hz), coupling.freq
        if across and across.positions is not None:
            across = replace(across, positions=self._blocks.means(across.positions))
        freq, freq_width = self._axis(FREQ, across, freq_hz, k)
        curves, widens = Curves(time, freq), bool(time or freq) and not self.to_learn
        frame = TrackFrame(curves, freq_hz, time_width, freq_width, polarisation, widens)
        self._model, self._frame = coupling.model, frame
        self.restart(first)
        if coupling.model.laws:
            self.reach[FREQ] = grid.freq_hz, np.full(len(gains), np.inf)

    def restart(self, first: np.ndarray) -> None:
        """Begin a direction that is not frozen from some gains in the window's cells."""
        self.track = track_for(self._model, self._firsts(first), self._frame)

    def _firsts(self, values: np.ndarray) -> np.ndarray:
        return self._blocks.firsts(self._times.firsts(self._stations.firsts(values))).copy()

    def _axis(
        self, axis: int, smoothness: Smoothness | None, centres: np.ndarray, k: int
    ) -> tuple[Axis | None, np.ndarray]:
        """Return the modes along an axis, and the width of each group of stations."""
        if smoothness is None or len(centres) < 2:
            return None, np.ones(len(self._stations.sizes))
        spacing = float(np.median(np.diff(centres)))
        centres = centres if smoothness.positions is None else smoothness.positions
        width = smoothness.width or min(_FIRST_CELLS * spacing, smoothness.most)
        widths = width * self._stations.firsts(smoothness.factors[:, k])
        if smoothness.width is None:
            most = min(4 * np.ptp(centres), smoothness.most)
            tried = np.exp(np.arange(np.log(spacing / 2), np.log(most) + 1e-9, np.log(_WIDTH_STEP)))
            self.to_learn[axis], self.first_widths[axis] = tried / width, width
        self.reach[axis] = centres, widths
        return spline_axis(centres, spacing, smoothness.width and widths.min()), widths

    def learned_width(self, axis: int) -> float | None:
        multiple = self.track.widths().get(axis)
        return multiple and multiple * self.first_widths[axis]

    def own(self, values: np.ndarray) -> np.ndarray:
        """Add up (ant, element, part, block) over what is tied."""
        return self._blocks.summed(self._times.summed(self._stations.summed(values)))

    def spread(self, values: np.ndarray) -> np.ndarray:
        return self._stations.spread(self._times.spread(self._blocks.spread(values)))

    def finished(self, h: np.ndarray) -> tuple[np.ndarray, Tables, np.ndarray]:
        """Return the gains and the tables in the window's cells, and where they are determined.

        They are so where a station has data, between such cells along a smooth axis, and for one
        width beyond.
        """
        gains, tables = self.track.finished(h)
        known = np.asarray(h.any(axis=1, keepdims=True))
        for axis, (centres, widths) in self.reach.items():
            at = centres.reshape(-1, *[1] * (FREQ - axis))
            reach = (widths * self.track.widths().get(axis, 1)).reshape(-1, 1, 1, 1)
            low = np.where(known, at, np.inf).min(axis, keepdims=True)
            high = np.where(known, at, -np.inf).max(axis, keepdims=True)
            known = (low - at <= reach) & (at - high <= reach) & (low <= high)
        return (
            self.spread(gains),
            {k: self.spread(v) for k, v in tables.items()},
            self.spread(known),
        )
