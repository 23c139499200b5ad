"""Receiver noise, interference and flags."""

import numpy as np

from sagecal_cli.core.observation import Observation
from sagecal_cli.options.simulate import DisturbanceSettings
from sagecal_cli.workflows.simulation.streams import Stream

_OUTLIER_FACTOR = 100


class NoiseSource:
    """Draws for consecutive ranges of the file's rows, alike however the file is divided."""

    def __init__(
        self, observation: Observation, settings: DisturbanceSettings, rms: float, seed: int
    ) -> None:
        # Other sub-bands and other times get other noise from the same seed.
        keys = round(observation.freq_hz[0]), round(abs(observation.slot_time_s[0]) * 1000)
        self._noise, self._outliers, self._flags = (
            stream.generator(seed, *keys)
            for stream in (Stream.NOISE, Stream.OUTLIERS, Stream.FLAGS)
        )
        self._channel_count = len(observation.freq_hz)
        self._settings = settings
        self._rms = np.float32(rms)

    def draw(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the noise and the flags, (row, chan, 4), of the next rows, given in any order.

        Interference and flags strike all four correlations of a sample.
        """
        shape, order = (len(rows), self._channel_count), rows - rows.min()
        noise = self._noise.standard_normal((*shape, 8), np.float32)
        noise *= self._rms
        if self._settings.outliers:
            noise[self._outliers.random(shape) < self._settings.outliers] *= _OUTLIER_FACTOR
        flag = self._flags.random(shape) < self._settings.flagged
        return noise.view(np.complex64)[order], np.repeat(flag[order, :, None], 4, axis=2)
