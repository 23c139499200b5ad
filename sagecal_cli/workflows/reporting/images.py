"""Dirty images of the field and of a few directions, from a random part of the rows."""

import dataclasses

import numpy as np

from sagecal_cli.core.chunk import Chunk, Sampling
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S, Observation
from sagecal_cli.imaging.dirty import DirtyImager, Grid, Image
from sagecal_cli.sky.coordinates import to_lmn

_FIELD_PIXELS, _CLOSEUP_PIXELS = 400, 64
_PIXELS_PER_FRINGE = 3
#: The field closes in on a small sky model, but no further than this.
_MOST_PIXELS_PER_FRINGE = 8
#: However wide the sky model is, the field keeps pixels that resolve this share of the rows.
_LEAST_RESOLVED = 0.25
#: Resolving the longest baselines too would narrow the view, for little more detail.
_MOST_RESOLVED = 0.75
_MARGIN = 1.2


class ImageRows:
    """Keeps rows until all are read, since the pixels depend on their baselines."""

    def __init__(self) -> None:
        self._kept: list[tuple[dict[str, Chunk], Observation]] = []
        self._lengths: list[np.ndarray] = [np.empty(0)]
        self._random = np.random.default_rng(0)

    def add(
        self, chunk: Chunk, vis: dict[str, np.ndarray], observation: Observation, share: float
    ) -> None:
        """Keep a share of the rows, with the visibilities of each stage."""
        drawn = self._random.random(len(chunk.weight)) < share
        rows = np.flatnonzero(drawn & chunk.weight.any(axis=(1, 2)))
        sampling, weight = _rows_of(chunk.sampling, rows), chunk.weight[rows]
        stages = {stage: Chunk(sampling, values[rows], weight) for stage, values in vis.items()}
        self._kept.append((stages, observation))
        per_metre = sampling.freq_hz[-1] / SPEED_OF_LIGHT_M_S
        self._lengths.append(np.hypot(*sampling.uvw_m.T[:2]) * per_metre)

    def field(self, centre_rad: tuple[float, float], position_rad: np.ndarray) -> dict[str, Image]:
        """Image as many of the positions, (n, 2), as fit in a view that keeps enough baselines."""
        lmn = to_lmn(position_rad[:, 0], position_rad[:, 1], centre_rad)
        offsets = np.abs(lmn[lmn[:, 2] > 0, :2]).max(axis=1)
        wanted_rad = np.minimum(_MARGIN * offsets, 1) * 2 / _FIELD_PIXELS
        possible_rad = wanted_rad[wanted_rad <= self._fringe_rad(_LEAST_RESOLVED) / 2]
        finest_rad = self._fringe_rad(_MOST_RESOLVED) / _MOST_PIXELS_PER_FRINGE
        pixel_rad = possible_rad.max(initial=finest_rad)
        return self._images(Grid(centre_rad, _FIELD_PIXELS, min(pixel_rad, 2 / _FIELD_PIXELS)))

    def closeup(self, centre_rad: tuple[float, float]) -> dict[str, Image]:
        pixel_rad = self._fringe_rad(_MOST_RESOLVED) / _PIXELS_PER_FRINGE
        return self._images(Grid(centre_rad, _CLOSEUP_PIXELS, min(pixel_rad, 1 / _CLOSEUP_PIXELS)))

    def _fringe_rad(self, quantile: float) -> float:
        lengths = np.concatenate(self._lengths)
        return 1 / max(float(np.quantile(lengths, quantile)), 1.0) if len(lengths) else 1.0

    def _images(self, grid: Grid) -> dict[str, Image]:
        """Return an image of each stage, or none if no sample suits the grid."""
        imagers = {stage: DirtyImager(grid) for stage in self._kept[0][0]}
        for stages, observation in self._kept:
            for stage, chunk in stages.items():
                imagers[stage].add(chunk, observation)
        images = {stage: imager.image() for stage, imager in imagers.items()}
        return {stage: image for stage, image in images.items() if image.sample_count}


def _rows_of(sampling: Sampling, rows: np.ndarray) -> Sampling:
    by_row = ("ant1", "ant2", "time_s", "exposure_s", "uvw_m")
    return dataclasses.replace(sampling, **{key: getattr(sampling, key)[rows] for key in by_row})
