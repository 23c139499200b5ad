"""From a sky and model columns to the coherencies of every direction."""

from collections.abc import Sequence

import numpy as np

from sagecal_cli.beams.beam import ARRAY_FACTOR_BYTES, Beam
from sagecal_cli.core.chunk import Sampling, Terms
from sagecal_cli.core.events import Listener, Notice, ignore
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.corrupt import write_as_terms
from sagecal_cli.kernels.runtime import thread_count
from sagecal_cli.model import element, source_sum
from sagecal_cli.model.horizon import find_horizon
from sagecal_cli.model.layout import BYTES_PER_ROW, Layout
from sagecal_cli.model.shapes import ENVELOPES
from sagecal_cli.model.source_sum import SourceSum
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.sky.coordinates import unit_vectors
from sagecal_cli.sky.model import Direction, Sky

_ALL_PAULI = np.arange(4)


class Predictor:
    """Predicts one sky for one observation. Calls share no state, so threads may share it.

    Attributes
    ----------
    terms : the sky's directions in order, and then one direction for each model column.
    """

    def __init__(
        self,
        sky: Sky,
        observation: Observation,
        settings: ModelSettings,
        *,
        beam: Beam | None = None,
        listener: Listener = ignore,
    ) -> None:
        self._sky, self._observation, self._settings, self._beam = sky, observation, settings, beam
        horizon = find_horizon(observation, listener) if sky.directions else None
        self._horizon = horizon
        array_beam = beam if beam is not None and beam.has_array_factor else None

        def summed(groups: Sequence[np.ndarray]) -> SourceSum:
            return SourceSum(sky.sources, groups, observation, horizon, array_beam)

        # An element beam makes every direction a list of clumps; otherwise one sum holds all.
        groups = [np.asarray(direction.sources, int) for direction in sky.directions]
        has_element = beam is not None and beam.has_element
        self._sum = summed([] if has_element else groups)
        self._clumps = [
            [
                element.Clump(centre, summed([members]))
                for centre, members in element.find_clumps(sky.sources, group)
            ]
            for group in (groups if has_element else [])
        ]
        pauli = self._sum.pauli + [_ALL_PAULI] * (len(self._clumps) + len(settings.model_column))
        self.terms = Terms(
            np.repeat(np.arange(len(pauli), dtype=np.int32), [len(some) for some in pauli]),
            np.array([index for some in pauli for index in some], np.int32),
        )

    def horizon_notices(self, label: str) -> list[Notice]:
        """Return what the horizon takes from the sky, in the observation that ``label`` names."""
        time_s = self._observation.slot_time_s
        return list(self._horizon.notices(self._sky, time_s, label)) if self._horizon else []

    def is_below_horizon(self, directions: Sequence[Direction], time_s: np.ndarray) -> bool:
        """Return whether there are directions, and all their sources are down at all the times."""
        if self._horizon is None or not directions:
            return False
        sources = self._sky.sources
        used = np.concatenate([np.asarray(direction.sources, int) for direction in directions])
        vectors = unit_vectors(sources.ra_rad[used], sources.dec_rad[used])
        return bool(self._horizon.survey(vectors, time_s)[1].all())

    def predict(
        self, sampling: Sampling, models: Sequence[np.ndarray] = (), out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the coherencies, float32 (term, 2, chan, row); see `Terms`.

        ``models`` are the model columns' visibilities, complex64 (row, chan, 4), which get no
        smearing, horizon or beam. ``out`` is a flat float32 buffer to put the result in.
        """
        if len(models) != len(self._settings.model_column):
            raise ValueError(f"give the visibilities of {self._settings.model_column}")
        shape = (len(self.terms), 2, *sampling.shape[::-1])
        size = int(np.prod(shape))
        if out is not None and (out.dtype != np.float32 or out.strides != (4,)) and size:
            raise ValueError("the buffer must be flat, contiguous float32")
        coherency = (np.empty(size, np.float32) if out is None else out[:size]).reshape(shape)
        if not size:
            return coherency

        first_model = len(coherency) - 4 * len(models)
        if self._sky.directions:
            self._fill_sky(sampling, coherency[:first_model])
        for index, model in enumerate(models):
            write_as_terms(model, sampling, coherency[first_model + 4 * index :][:4])
        return coherency

    def _fill_sky(self, sampling: Sampling, out: np.ndarray) -> None:
        layout = Layout(sampling, self._settings.smearing, len(self._observation.stations))
        if self._beam is None or not self._clumps:
            self._sum.fill(layout, out)
            return
        for clumps, terms in zip(self._clumps, np.split(out, len(self._clumps)), strict=True):
            element.fill_through_element(clumps, self._beam, self._observation.feed, layout, terms)

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        """Return about how much memory `predict` needs beside its result."""
        source_count = sum(len(direction.sources) for direction in self._sky.directions)
        if not source_count:
            return 0
        station_count = len(self._observation.stations)
        slot_count = len(self._observation.slot_time_s)
        # Rows per slot are taken at half their average, since some slots have fewer.
        share = 2 * row_count / max(self._observation.row_count, 1)
        slot_count = min(slot_count, int(share * slot_count) + 1)
        station_slots = station_count * slot_count

        per_source = 400 + 128 * chan_count + 16 * station_slots
        if self._beam is not None:
            per_source += ARRAY_FACTOR_BYTES * chan_count * station_slots
        total = max(min(source_count * per_source, source_sum.BATCH_BYTES), per_source)
        if np.isin(self._sky.sources.shape, list(ENVELOPES)).any():
            total += source_sum.BATCH_BYTES * thread_count()
        if self._clumps:
            # Jones matrices of 64 bytes, in the few copies that normalising them takes.
            total += chan_count * (row_count * element.BYTES_PER_SAMPLE + 256 * station_slots)
        return total + row_count * BYTES_PER_ROW + source_count * source_sum.BYTES_PER_SOURCE
