"""How the feeds of steered dishes turn against the sky, and a model as those feeds receive it.

With χ the parallactic angle and a the first receptor's angle, a station sees the sky through

    L = [[cos ψ, sin ψ], [−sin ψ, cos ψ]]    or    L = diag(exp(−iψ), exp(+iψ))      ψ = χ + a

for linear and circular feeds. As in CASA, χ is measured from the celestial pole of the date.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.observation import Feed, Observation
from sagecal_cli.gains.corrupt import add_model, write_as_terms
from sagecal_cli.kernels.predict import SampleLayout
from sagecal_cli.model.contract import Provider
from sagecal_cli.sky.coordinates import parallactic_angle, unit_vectors


@dataclass(frozen=True, eq=False)
class Mounts:
    """The dishes of an observation, which all follow the J2000 direction ``pointing_rad``.

    Attributes
    ----------
    position_m : float64 (ant, 3), in the ITRF.
    is_alt_az : bool (ant,); any other mount is taken to keep its angle to the sky.
    receptor_rad : float64 (ant,); the angle of the first receptor on the dish.
    """

    pointing_rad: tuple[float, float]
    position_m: np.ndarray
    is_alt_az: np.ndarray
    receptor_rad: np.ndarray

    def dish_angle_rad(
        self, time_s: np.ndarray | float, stations: slice = slice(None)
    ) -> np.ndarray:
        """Return χ as (time, ant), or 0 for a dish that does not turn."""
        towards = unit_vectors(*self.pointing_rad)
        angle_rad = parallactic_angle(towards, time_s, self.position_m[stations])
        return angle_rad * self.is_alt_az[stations]


#: Reads the mounts, which only a model with something to turn needs. None if they turn nothing.
MountsOf = Callable[[], Mounts | None]


def feed_rotation(angle_rad: np.ndarray, feed: Feed) -> np.ndarray:
    """Return L as complex128 (..., 2, 2)."""
    cos, sin = np.cos(angle_rad), np.sin(angle_rad)
    if feed == "linear":
        elements = [cos, sin, -sin, cos]
    else:
        elements = [cos - 1j * sin, 0 * cos, 0 * cos, cos + 1j * sin]
    return np.stack(elements, axis=-1, dtype=complex).reshape(*cos.shape, 2, 2)


class WithTurnedFeeds:
    """The directions of ``plain``, of which those in ``turned`` become L_p C L_q^H."""

    def __init__(
        self, plain: Provider, turned: np.ndarray, mounts: Mounts, observation: Observation
    ) -> None:
        self._plain, self._mounts, self._feed = plain, mounts, observation.feed
        self._turned, self.held_bytes = set(turned.tolist()), plain.held_bytes
        own = plain.terms
        paulis = [
            np.arange(4) if k in self._turned else own.pauli[own.direction == k]
            for k in range(own.direction_count)
        ]
        direction = np.repeat(np.arange(len(paulis), dtype=np.int32), [*map(len, paulis)])
        self.terms = Terms(direction, np.concatenate(paulis, dtype=np.int32))

    def fill(self, layout: SampleLayout, models: Sequence[np.ndarray], out: np.ndarray) -> None:
        sampling, own = layout.sampling, self._plain.terms
        self._plain.fill(layout, models, out[: len(own)])
        angle_rad = self._mounts.dish_angle_rad(layout.slot_time_s) + self._mounts.receptor_rad
        jones = feed_rotation(angle_rad, self._feed)[:, None, :, None]
        gains = ChunkGains(jones, layout.slot, np.zeros(sampling.shape[1], np.int32))
        # Terms only move towards the end, so from the last direction back none is overwritten.
        for k in reversed(range(own.direction_count)):
            old, new = (slice(*t.direction.searchsorted([k, k + 1])) for t in (own, self.terms))
            if k in self._turned:
                terms = Terms(own.direction[old] - np.int32(k), own.pauli[old])
                vis = add_model(None, sampling, out[old], terms, gains, np.ones(1))
                write_as_terms(vis, sampling, out[new])
            elif old != new:
                out[new] = out[old]

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        return max(self._plain.memory_bytes(row_count, chan_count), 64 * row_count * chan_count)
