"""Chooses a bounded part of an observation, spread over its times and channels.

Every baseline is read, in runs of at least two time slots, whose difference measures the noise.
"""

import dataclasses
import math
import sys
from collections.abc import Iterator

from sagecal_cli.core.events import Extent
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Piece, make_grid
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.report.contents import spread

_PIECE_SAMPLES = 250_000
#: Channels are given up before the times become fewer than this.
_LEAST_TIMES = 24
#: Steps of this share of the band never bunch, however many are taken.
_GOLDEN_STEP = (math.sqrt(5) - 1) / 2


def choose_pieces(ms: MeasurementSet, observation: Observation, most_samples: int) -> list[Piece]:
    """Return pieces with about ``most_samples`` rows times channels, or all if there are fewer.

    The least that is returned is one channel of two time slots.
    """
    chan_count = len(observation.freq_hz)
    total = observation.row_count * chan_count
    slots = 2
    if total <= most_samples:
        slots = max(2, _PIECE_SAMPLES * len(observation.slot_time_s) // total)
    grid = make_grid(observation, Extent(slots), None)
    units = ms.units(observation, grid, bytes_per_sample=1, piece_bytes=sys.maxsize)
    share = min(1.0, most_samples / total)
    channel_share = min(1.0, share * len(units) / min(len(units), _LEAST_TIMES))
    channel_share = max(1, math.floor(channel_share * chan_count)) / chan_count
    chosen = spread(len(units), round(len(units) * share / channel_share))
    return [
        part
        for number, index in enumerate(chosen)
        for piece in units[index].pieces
        for part in _narrowed(piece, channel_share, (0.5 + number * _GOLDEN_STEP) % 1)
    ]


def _narrowed(piece: Piece, share: float, position: float) -> Iterator[Piece]:
    """Yield a share of the channels, from a position between 0 and 1, in small pieces."""
    count = max(1, round(share * piece.chan_count))
    first = int(position * (piece.chan_count - count + 1))
    channels = piece.channels[first : first + count]
    step = max(1, _PIECE_SAMPLES // piece.row_count)
    for start in range(0, count, step):
        yield dataclasses.replace(piece, channels=channels[start : start + step])
